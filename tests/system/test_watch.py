"""A Bangle.js 2 behind real BlueZ: pairing with a passkey, and a wear key at a real lock screen."""

import re

import pytest

from tests.rigs.bangle import RX, TX, Bangle
from tests.rigs.bangle_owner import passkey_on
from tests.system.office import until
from tests.system.shells import Job


@pytest.fixture(scope="module")
def watch(office):
    yield (made := office.radio.bring(Bangle(speed=1)))
    made.close()


def answering(office, watch, command, passkey=None):
    """All that it says. The passkey is typed whenever it is asked for."""
    job, answered = Job(office.machine, office.machine.start, f"{command} || true"), 0

    def has_ended():
        nonlocal answered
        said = job.shown
        for _ in re.findall("Type the six digits", said)[answered:]:
            watch.speed, answered = 1, answered + 1
            job.type(f"{passkey or until(lambda: passkey_on(watch))}\n")
        watch.speed = 10 if watch.authenticated else 1
        return "ended with" in said and said

    said = until(has_ended)
    watch.speed = 1
    print(said)
    return said


def tries(attempt):
    """A starved guest can miss the time for a passkey, or for a pulse."""
    assert any(attempt() for _ in range(4))


def test_a_wrong_passkey_pairs_nothing_and_the_right_one_opens_the_closed_console(
    office, sway, watch
):
    enrol, start = "heartauth enroll alice --yes", "SUDO_USER=alice heartauth start --yes"
    tries(lambda: "was not the one" in answering(office, watch, enrol, "000000"))
    assert until(lambda: watch.closed) and not watch.authenticated
    assert not office.machine.holds(f"grep LongTermKey /var/lib/bluetooth/*/{watch.address}/info")
    tries(lambda: "swaylock" in answering(office, watch, start) and watch.authenticated)
    assert "Authenticated=3" in office.run(f"cat /var/lib/bluetooth/*/{watch.address}/info")


def test_one_password_at_the_lock_screen_and_then_enter_unlocks(office, sway, watch):
    def gets_its_key():
        office.wait_for("worn")
        sway.lock()
        sway.unlock_by_password()
        return office.soon(lambda: office.status()["devices"][0]["state"] == "trusted")

    tries(gets_its_key)
    sway.lock()
    sway.unlock()
    until(lambda: any(card.startswith("Unlocked guest") for card in watch.cards))


def test_no_other_user_can_reach_its_console(office, watch):
    office.check_privacy(watch, RX, TX)


def test_taking_it_off_locks(office, sway, watch):
    watch.take_off()
    until(sway.is_locked)
    until(lambda: office.status()["devices"][0]["reason"] == "the watch has been off the wrist")
    assert not office.status()["trusted"]
