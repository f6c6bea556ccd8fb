"""The program on the watch, spoken to directly, on a clock that takes no real time."""

import struct

import pytest

from heartauthd.bluetooth.bangle import messages
from heartauthd.common.keyholder import Proof
from tests.rigs.bangle_machine import Machine
from tests.rigs.wrists import Wrist


def test_no_restart_keeps_the_key_however_quick(machine, watch):
    watch.restart()
    machine.live(2)
    machine.disconnect()
    assert not machine.has_key() and "heartauth.tmp" not in watch.files()


def test_what_a_change_of_app_leaves_in_flash_is_not_the_key(machine, watch):
    watch.run('E.emit("kill")')
    stored = watch.run('require("Storage").readJSON("heartauth.tmp")')
    assert stored["state"]["keys"]["desk"] != list(struct.unpack("<8i", machine.key))


def test_two_machines_each_hold_a_key_and_lose_it_together(machine, watch):
    machine.disconnect()
    other = Machine(watch, "laptop").give_key()
    other.order(messages.Drop())
    assert not other.has_key()
    other.give_key().disconnect()
    assert machine.has_key()
    watch.take_off()
    machine.live(6)
    watch.wear(Wrist.seated())
    machine.disconnect()
    assert not other.has_key()


def test_a_key_for_an_earlier_wear_is_not_taken(watch):
    machine = Machine(watch)
    machine.connect()
    machine.order(messages.Key(machine.report.wear + 1, struct.unpack("<8i", machine.key)))
    assert not machine.has_key()


def test_a_link_without_a_passkey_gets_a_greeting_and_nothing_else(machine, watch):
    machine.disconnect()
    assert not machine.connect(authenticated=False).secure
    assert machine.order(messages.Check("n"), 2) == []


def test_it_asks_for_secure_pairing_and_keeps_the_owners_privacy(watch):
    watch.run('require("Storage").writeJSON("setting.json",{bleprivacy:1,passkey:"123456"})')
    watch.change_app()
    watch.advance(1)
    assert watch.security == {"mitm": True, "display": True, "lesc": True, "privacy": 1}


def test_an_unlock_buzzes_and_names_the_machine_and_a_press_ends_the_wear(machine, watch):
    assert not watch.buzzes
    assert machine.answers(machine.order(messages.Unlock("n"), 1), Proof.UNLOCK, "n")
    assert watch.buzzes == 1 and watch.card.startswith("Unlocked desk")
    wear = machine.report.wear
    watch.press()
    machine.live(1)
    assert machine.report.wear != wear and machine.report.ended.value == "button"
    assert not machine.has_key() and not watch.launches and not watch.card


def test_after_the_notice_the_button_is_the_owners_again(machine, watch):
    watch.run("Bangle.setLocked(false)")
    machine.order(messages.Unlock("n"), 9)
    watch.run("Bangle.setLocked(false)")
    watch.press()
    machine.live(1)
    assert watch.launches == 1 and machine.has_key()


def test_one_deliberate_press_approves_the_request_on_the_screen(machine, watch):
    said = machine.order(messages.Approve("first", "sudo", 10_000), 0.2)
    assert watch.card.startswith("Allow? sudo on desk")
    watch.press(for_s=1)  # It began too soon to be meant for this.
    said += machine.live(1.5)
    assert not any(isinstance(each, messages.Answer) for each in said)
    watch.press()
    assert machine.answers(machine.live(0.3), Proof.APPROVE, "first")
    assert watch.card.startswith("Unlocked") and not watch.launches


@pytest.mark.parametrize(
    "meanwhile",
    [
        lambda machine: machine.order(messages.Cancel("n")),
        lambda machine: machine.live(3),
        lambda machine: machine.watch.change_app(),
        lambda machine: machine.watch.run(
            'Bangle.setLCDOverlay(Graphics.createArrayBuffer(8,8,1),0,0,{id:"sms"})'
        ),
    ],
    ids=["withdrawn", "expired", "another app starts", "covered"],
)
def test_a_request_that_is_no_longer_shown_cannot_be_approved(machine, watch, meanwhile):
    machine.order(messages.Approve("n", "sudo", 4000), 1)
    meanwhile(machine)
    machine.live(1)
    watch.press()
    assert not any(isinstance(said, messages.Answer) for said in machine.live(1))


def test_text_from_the_machine_stays_text(machine, watch):
    hostile = '");load();("\0\x07\n\\é'
    machine.order(messages.Approve("n", hostile, 4000))
    shown = watch.card.replace(" ", "")
    assert shown.startswith('Allow?");load();("???\\?') and shown.isascii() and machine.has_key()


def test_it_works_with_programmable_off_and_amid_other_output(machine, watch):
    watch.run("setInterval(()=>USB.write('~HA[\"answer\"'),70)")
    assert machine.has_key()
    watch.programmable = False
    assert machine.has_key()


def test_it_sends_nothing_more_until_a_report_is_read(machine, watch):
    """A full buffer would stop the watch until the link timed out, and so end the wear."""
    machine.live(0.1)
    watch.advance(4)
    assert 0 < len(watch.take_out()) < 256
    watch.take_in(f"\x10{messages.line_of(messages.Read())}\n".encode())
    machine.live(2)
    assert max(map(len, watch.sent.split(b"\n"))) < 250 and machine.has_key()
