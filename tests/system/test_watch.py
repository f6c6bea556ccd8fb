"""A Bangle.js 2 behind real BlueZ: pairing with a passkey, and a wear key at a real login."""

import re

import pytest

from tests.rigs.bangle import RX, Bangle
from tests.rigs.bangle_owner import passkey_on
from tests.system.office import BY_PIP, until
from tests.system.shells import Job


@pytest.fixture(scope="module")
def watch(office):
    yield (made := office.radio.bring(Bangle(speed=1)))
    made.close()


def enrol(office, watch, passkey=None):
    """All that it says. Each question is answered as it comes."""
    job, answered = Job(office.machine, office.machine.start, "heartauth enroll alice || true"), 0

    def has_ended():
        nonlocal answered
        said = job.shown
        for question in re.findall("Go ahead|Type the six digits", said)[answered:]:
            watch.speed, answered = 1, answered + 1
            is_consent = question == "Go ahead"
            job.type("y\n" if is_consent else f"{passkey or until(lambda: passkey_on(watch))}\n")
        watch.speed = 10 if watch.authenticated else 1
        return "ended with" in said and said

    said = until(has_ended)
    watch.speed = 1
    return said


def tries(attempt):
    """A starved guest can miss the time for a passkey, or for a pulse."""
    assert any(attempt() for _ in range(4))


def test_a_wrong_passkey_pairs_nothing_and_the_right_one_opens_the_closed_console(office, watch):
    office.run(f"{BY_PIP}/heartauth setup --yes")
    tries(lambda: "was not the one" in enrol(office, watch, "000000"))
    assert until(lambda: watch.closed) and not watch.authenticated
    assert not office.machine.holds(f"grep LongTermKey /var/lib/bluetooth/*/{watch.address}/info")
    tries(lambda: "Enrolled alice" in enrol(office, watch))
    assert "Authenticated=3" in office.run(f"cat /var/lib/bluetooth/*/{watch.address}/info")


def test_one_password_and_it_logs_in_until_it_comes_off(office, watch):
    def gets_its_key():
        office.run("systemctl restart getty@tty1")
        until(lambda: not office.session(Name="alice"))
        office.wait_for("worn")
        office.give_name(1, "alice")
        vouches = office.count("vouch")
        office.give_password(1, "alice")
        if office.count("vouch") == vouches:
            return False
        until(lambda: (status := office.status())["trusted"] or status["password_needed"])
        return office.status()["devices"][0]["state"] == "trusted"

    office.heartauth("pam enable login --yes")
    tries(gets_its_key)
    office.log_in_by_heart(2, "alice")
    assert any(card.startswith("Unlocked guest") for card in watch.cards)
    watch.take_off()
    until(lambda: office.status()["devices"][0]["reason"] == "the watch has been off the wrist")
    assert not office.status()["trusted"] and office.count("locked")


def test_no_other_user_can_type_on_its_console(office, watch):
    write = "WriteValue 'aya{sv}' 1 10 0"
    assert "Write acquired" in office.call_as("bob", office.data_path(RX), write)
