"""An owner is not shut out or kept waiting, and what the daemon must remember is not lost."""

import signal

import pytest

from heartauthd.pam import helper
from tests.daemon.conftest import USER
from tests.rigs import disk
from tests.rigs.polar import H10
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def miss_five_times(desk):
    desk.wait_for("trusted")
    desk.let_pass(12)  # The first seconds of a trusted wear become its reference.
    desk.band.wear(Wearer.simulated("mallory"))
    desk.band.speed = 15
    while desk.status()["failures"] < 5:
        desk.heartauth.ask(op="verify", order={"user": USER}, live={})


def test_a_second_factor_has_tries_of_its_own_and_spends_one_on_each_signal(strap_desk):
    desk = strap_desk
    miss_five_times(desk)
    desk.wait_for("worn")
    desk.let_pass(20)
    desk.band.speed = 0.2
    for _ in range(8):
        assert "does not match" in desk.from_a_locker("require")
    desk.band.wear(Wearer.simulated("alice", start_s=3000))
    desk.band.speed = 15
    desk.let_pass(30)
    eventually(lambda: desk.from_a_locker("require").startswith("0"), 20)
    assert desk.status()["failures"] >= 5 and not desk.unlocks()


def test_what_a_full_disk_kept_from_being_saved_is_saved_later(desk, heartauth):
    desk = desk(H10(Wearer.simulated("alice")), through=disk.of_its_own(heartauth.home))
    heartauth.ask(op="pause", user=USER, paused=True)
    desk.events()  # It has been written.
    with disk.full(desk.daemon.pid, heartauth.home):
        heartauth.ask(op="pause", user=USER, paused=False)
        miss_five_times(desk)
        desk.events()
        said = [heartauth(command, code=None).stdout for command in ("status", "doctor")]
    desk.restart()
    assert not desk.status()["paused"] and desk.status()["failures"] >= 5
    assert all("are not being saved" in each for each in said)


def test_a_typed_password_at_sudo_is_no_refusal_and_needs_no_daemon(strap_desk):
    desk, sudo = strap_desk, strap_desk.heartauth.pam_service("sudo", on_enter=True, typed=True)
    desk.wait_for("trusted")
    eventually(lambda: sudo(USER, "secret") and "vouch" in desk.events())
    assert "unlock-refused" not in desk.events()
    desk.daemon.send_signal(signal.SIGSTOP)
    assert sudo(USER, "secret") and not sudo(USER, "wrong")
    vouches = desk.heartauth.daemon_log().count(": vouch:")
    desk.daemon.send_signal(signal.SIGCONT)
    eventually(lambda: "vouch-refused" in desk.events())  # Its caller is long gone.
    assert desk.events().count("vouch") == vouches


def test_the_helper_waits_little_for_the_daemon_once_a_password_has_been_typed(monkeypatch):
    """benchmarks/prompts.py times it."""
    monkeypatch.setattr(helper, "START_S", 1e9)
    calls = [{"action": "unlock", "typed": "password"}]
    calls += [{"action": f"vouch-{step}"} for step in ("begin", "confirm")]
    assert sum(map(helper.patience, calls)) <= 1.2
    assert helper.patience({"action": "unlock", "typed": "nothing"}) == helper.ANSWER_S
    monkeypatch.setattr(helper, "START_S", 1e-9)
    assert max(map(helper.patience, calls)) == helper.LONGEST_S


@pytest.mark.parametrize(("slowness", "wait_s"), [(1, 3), (5, 3), (10, 6), (1000, 15)])
def test_only_an_overloaded_machine_gets_longer_to_answer(monkeypatch, slowness, wait_s):
    monkeypatch.setattr(helper, "slowness", lambda: slowness)
    assert helper.patience({"action": "unlock"}) == helper.patience({"action": "require"}) == wait_s
