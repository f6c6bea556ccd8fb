"""A Bangle.js 2 behind real BlueZ: its set-up, a real lock screen, a phone, and a passkey."""

import re

import pytest

from tests.rigs.advertising import Phone
from tests.rigs.bangle import TX, Bangle
from tests.rigs.bangle_owner import code_on
from tests.system.office import until
from tests.system.shells import Job

FIDO = "runuser -u alice -- fido2-token -L | grep heartauth"


@pytest.fixture(scope="module")
def watch(office):
    yield (made := office.radio.bring(Bangle(speed=1)))
    made.close()


def tries(attempt):
    """A starved guest can miss one of the watch's time limits."""
    assert any(attempt() for _ in range(4))


def wait(watch, seconds):
    until_s = watch.clock_s + seconds
    until(lambda: watch.clock_s >= until_s)


def test_one_command_and_the_code_on_its_screen_set_it_up(office, sway, watch):
    def start():
        job = Job(office.machine, office.machine.start, "SUDO_USER=alice heartauth start --yes")
        usual_s, watch.interval_s = watch.interval_s, 0.005  # For the upload of its program.
        if "Type the code" in job.wait_for("Type the code|ended with"):
            job.type(f"{until(lambda: code_on(watch))}\n")
        job.wait_for("resting your arm|ended with")
        watch.interval_s = usual_s
        has_worked = job.succeeds()
        print(job.shown)
        return has_worked

    tries(start)
    assert not watch.programmable and not watch.pairings


def test_one_password_at_the_lock_screen_and_then_enter_unlocks(office, sway, watch):
    def gets_its_key():
        until(lambda: office.device()["state"] in ("worn", "trusted"))
        sway.lock()
        sway.unlock_by_password()
        return office.soon(lambda: office.device()["state"] == "trusted")

    tries(gets_its_key)
    assert any(e["event"] == "vouch" and e["service"] == "swaylock" for e in office.trail())
    sway.lock()
    sway.unlock()
    until(lambda: any(card.startswith("Unlocked") for card in watch.cards))
    assert not office.characteristics(watch, "bob")[TX][1].get("Value")


def test_coming_back_takes_it_from_the_phone_with_no_password(office, sway, watch):
    vouches, phone = office.count("vouch"), Phone(watch)
    watch.walk(True)
    assert office.soon(sway.is_locked)
    phone.leave()
    until(lambda: phone.has_watch and not office.device()["connected"])
    watch.walk(False)
    wait(watch, 15)
    phone.retry_s = 60  # A guest is slow to connect.

    def is_called_away():
        watch.walk(True)
        wait(watch, 8)
        phone.come_back()
        wait(watch, 6)
        watch.walk(False)
        return office.soon(lambda: office.device()["connected"])

    tries(is_called_away)
    sway.unlock()
    assert not phone.has_watch and office.count("vouch") == vouches
    phone.switch_off()


def with_a_press(office, sway, watch, command, words):
    """Whether her command works, once she has pressed the button for the card with those words."""
    office.wait_until_trusted()
    job = Job(office.machine, sway.run, command)
    until(lambda: re.search(words, watch.card or "") or "ended with" in job.shown)
    wait(watch, 2)
    watch.press()
    has_worked = job.succeeds()
    print(job.shown)
    wait(watch, 4)  # A request that follows at once is refused.
    return has_worked


def test_it_is_a_security_key_for_ssh_and_for_its_owner_alone(office, sway, watch):
    office.heartauth("passkeys on alice")
    node = until(lambda: office.run(FIDO, check=False)).partition(":")[0]
    assert not office.machine.holds(f"runuser -u bob -- test -r {node} -o -w /dev/uhid")
    create = "ssh-keygen -q -t ed25519-sk -N '' -f /tmp/id"
    tries(lambda: with_a_press(office, sway, watch, create, "New passkey"))
    office.run("echo hello >/tmp/letter")
    sign = "ssh-keygen -Y sign -n test -f /tmp/id /tmp/letter"
    tries(lambda: with_a_press(office, sway, watch, sign, "Sign in"))
    office.run("ssh-keygen -Y check-novalidate -n test -s /tmp/letter.sig </tmp/letter")
    assert office.count("passkey-used")

    office.switch_to(2)
    until(lambda: not office.machine.holds(f"test -e {node}"))
    office.switch_to(1)
    until(lambda: office.machine.holds(FIDO))


def test_sudo_names_its_command_on_the_watch(office, sway, watch):
    office.heartauth("pam enable sudo --yes")
    sudo = "echo | sudo -S touch /root/watch"
    tries(lambda: with_a_press(office, sway, watch, sudo, "touch"))
    assert office.machine.holds("test -e /root/watch")


def test_taking_it_off_locks(office, sway, watch):
    watch.take_off()
    until(sway.is_locked)
    until(lambda: office.device()["reason"] == "the watch has been off the wrist")
    assert not office.status()["trusted"]
    assert office.run("systemctl list-units --failed --no-legend 'heartauth*'") == ""
