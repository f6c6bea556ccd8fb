"""Where a request comes from, through the daemon. tests/system has the real polkit and tmux."""

import sqlite3
from contextlib import closing

import pytest

from heartauthd.pam.files import with_heartauth
from tests.daemon.conftest import USER
from tests.rigs import pam
from tests.rigs.programs import HELPER, eventually


@pytest.mark.parametrize("service", ["polkit-1", "sudo"])
def test_a_caller_outside_every_login_gets_no_tap_and_does_not_vouch(armband_desk, service):
    desk, ask = armband_desk, armband_desk.heartauth.pam_service(service)
    desk.wait_for("worn")
    desk.logind.callers_session = None
    assert ask(USER, "secret") and desk.status()["devices"][0]["state"] == "worn"
    desk.logind.callers_slice = USER
    assert ask(USER, "secret")
    desk.wait_for("trusted")

    desk.logind.open_session("ssh", USER, remote=True, seat="")
    said = ask(USER, on_prompt=desk.band.double_tap).said
    assert "cannot be told from your remote login" in said and "double-tap" not in said
    desk.logind.callers_slice = None
    assert "not come from a login" in ask(USER, on_prompt=desk.band.double_tap).said
    # A locker takes its keys from the screen, whoever started it.
    eventually(lambda: desk.from_a_locker("unlock").startswith("0"))


def test_a_second_factor_can_exempt_those_with_no_device_and_only_them(strap_desk):
    heartauth, daemon = strap_desk.heartauth, strap_desk.daemon
    heartauth.ask(op="pause", user=USER, paused=True)
    assert not heartauth.pam_service("login", "require")("daemon", "secret")
    folder, helper = heartauth.home.parent / "pam.d", f"{HELPER} --socket {heartauth.socket}"
    stack = f"auth required {pam.password_module(folder)}\n"
    text, _ = with_heartauth(stack, None, helper, "require", enrolled_only=True)
    (folder / "login").write_text(text)

    def passes(user, password="secret"):
        return pam.authenticate(folder, "login", user, password).granted

    assert passes("daemon") and not passes("daemon", "wrong") and not passes("nobody")
    daemon.terminate()
    daemon.wait(30)
    assert not passes("daemon")  # Nothing can say then who is enrolled.
    with closing(sqlite3.connect(heartauth.home / "heartauth.db")) as database, database:
        database.execute("UPDATE enrolments SET description = x'00'")
    heartauth.start_daemon()
    assert passes("daemon") and not passes("nobody")  # Damage does not make anyone a stranger.
