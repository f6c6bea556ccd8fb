"""Who may pass PAM, from where, and with what intent."""

import os
import subprocess

import pytest

from heartauthd.pam.files import with_heartauth
from tests.daemon.conftest import USER
from tests.rigs import pam
from tests.rigs.polar import H10
from tests.rigs.programs import HELPER, eventually
from tests.rigs.wearers import Wearer


def test_only_a_caller_at_the_machine_unlocks(strap_desk, bus):
    desk, logind = strap_desk, strap_desk.logind
    eventually(desk.unlocks)

    def from_session(session):
        logind.callers_session = session
        return desk.unlocks()

    assert "remote" in from_session(logind.open_session("ssh", USER, remote=True)).said
    assert "another user" in from_session(logind.open_session("c2", "bob")).said
    assert (
        "not the one on the screen"
        in from_session(logind.open_session("c3", USER, active=False)).said
    )
    greeter = logind.open_session("c4", "gdm", kind="greeter")
    assert from_session(greeter)
    assert "does not come from a login" in from_session(None).said
    assert desk.from_a_locker("unlock").startswith("0")  # It takes its keys from the screen.
    assert "no seat" in from_session(logind.open_session("serial", USER, seat="")).said
    logind.callers_slice = "bob"
    assert "another user's process" in from_session(None).said
    logind.callers_slice = None
    for session in ("c1", "c3"):
        bus.run(logind.remove, f"/org/freedesktop/login1/session/{session}")
    assert "no active session" in from_session(None).said
    assert "first login" in from_session(greeter).said
    bus.run(logind.crash)
    assert not desk.unlocks()


def test_a_locker_that_asks_unprompted_is_refused_until_its_stack_waits(strap_desk):
    desk = strap_desk
    eventually(desk.unlocks)
    assert "pam enable hyprlock" in desk.heartauth.pam_service("hyprlock")(USER).said
    assert not desk.heartauth.pam_service("kde-fingerprint", on_enter=True)(USER)
    assert desk.heartauth.pam_service("hyprlock", on_enter=True)(USER)


def test_sddm_is_told_nothing_since_a_message_can_hang_it(heartauth):
    assert "use your password" in heartauth.pam_service("lock")("root", "secret").said
    outcome = heartauth.pam_service("sddm")("root", "secret")
    assert outcome and not outcome.said


def test_a_remote_password_does_not_vouch(armband_desk):
    desk = armband_desk
    desk.wait_for("worn")
    assert desk.login(USER, "secret", rhost="192.0.2.1")
    desk.logind.callers_session = desk.logind.open_session("ssh", USER, remote=True)
    assert desk.login(USER, "secret")
    assert desk.status()["devices"][0]["state"] == "worn"


def test_sudo_needs_a_fresh_double_tap_and_walking_unlocks_nothing(strap_desk):
    desk, sudo = strap_desk, strap_desk.heartauth.pam_service("sudo")
    eventually(desk.unlocks)
    assert sudo(USER, on_prompt=desk.band.double_tap)
    assert "no double tap" in sudo(USER).said
    desk.band.walk(True)
    eventually(lambda: "moving" in desk.unlocks().said)


def test_a_second_factor_needs_the_password_and_the_owners_heart(heartauth, bluez, logind, as_root):
    band = bluez.bring(H10(Wearer.simulated("alice")))
    heartauth("enroll", "nobody")
    heartauth.start_daemon()
    login = heartauth.pam_service("login", "require")
    band.speed = 4
    eventually(lambda: login("nobody", "secret"))
    assert not login("nobody", "wrong")
    band.lose_contact()
    eventually(lambda: not login("nobody", "secret"))
    band.wear(Wearer.simulated("mallory"))
    band.drop_link()
    eventually(
        lambda: heartauth.ask(op="status", user="nobody")["data"]["devices"][0]["state"] == "worn"
    )
    assert not login("nobody", "secret")
    assert login("root", "secret")  # The way back in.


def test_a_two_step_vouch_needs_the_password_of_the_same_login(armband_desk):
    desk, folder = armband_desk, armband_desk.heartauth.home.parent / "pam.d"
    stack = (
        f"auth sufficient {pam.password_module(folder)}\n"
        "auth required pam_deny.so\n"
        "account required pam_permit.so\n"
    )
    text, vouches = with_heartauth(
        stack, None, f"{HELPER} --socket {desk.heartauth.socket}", "unlock"
    )
    assert vouches and "--two-step" in text
    (folder / "fedora").write_text(text)

    def vouches_so_far():
        return sum(entry["event"] == "vouch" for entry in desk.heartauth.ask(op="log")["data"])

    desk.wait_for("worn")
    assert not pam.authenticate(folder, "fedora", USER, "wrong", account=True)
    assert vouches_so_far() == 0
    assert pam.authenticate(folder, "fedora", USER, "secret", account=True)
    assert vouches_so_far() == 1
    assert not eventually(
        lambda: pam.authenticate(folder, "fedora", USER, account=True)
    ).asked_password
    assert vouches_so_far() == 1  # A heart success never renews itself.


@pytest.mark.parametrize(
    ("arguments", "environment"),
    [
        (["unlock"], {}),
        (["unlock"], {"PAM_USER": "root"}),
        (["--help"], {"PAM_USER": "root", "PAM_TYPE": "auth"}),
        (["vouch"], {"PAM_USER": "root", "PAM_TYPE": "open_session"}),
        (["unlock", "vouch"], {"PAM_USER": 'a"\n'}),
    ],
)
def test_the_helper_fails_closed_and_ignores_the_python_environment(
    tmp_path, arguments, environment
):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(0)")
    command = [HELPER, "--socket", tmp_path / "none.sock", *arguments]
    result = subprocess.run(
        command,
        env=os.environ | environment | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode in (2, 5)
    assert "Traceback" not in result.stderr
