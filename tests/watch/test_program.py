"""The program on the watch, spoken to directly, on a clock that takes no real time."""

import base64
import hashlib
import struct

import msgspec
import pytest

from heartauthd.bluetooth.bangle import messages, program
from heartauthd.bluetooth.bangle.channel import WrongSecret
from heartauthd.common.keyholder import DropKey, GiveKey, Proof, WearEnd, Withdraw
from tests.rigs.bangle_machine import Machine
from tests.rigs.wrists import Wrist

# The digest of each version's code. A change needs a new version, or no watch would be updated.
VERSIONS = {2: "92aa9e545edc"}
COVER = 'Bangle.setLCDOverlay(Graphics.createArrayBuffer(8,8,1),0,0,{id:"sms"})'


def answers_in(said):
    return [each for each in said if isinstance(each, messages.Answer)]


def press(machine, for_s=0.1):
    machine.watch.press(for_s)
    return machine.live(1 + for_s)


def test_a_change_to_the_code_has_a_new_version():
    current = program.current()
    assert hashlib.sha256(current.code.encode()).hexdigest()[:12] == VERSIONS[current.version]


def test_nothing_on_the_air_shows_the_key_the_answer_or_the_pulse(machine, watch):
    (answer,) = answers_in(machine.challenge(Proof.UNLOCK, "a-nonce", 2))
    sent = b"".join(messages.Reader().feed(watch.sent))
    received = b"".join(map(base64.b64decode, watch.received.split(b'"')[1::2]))
    word = str(struct.unpack_from("<i", machine.key)[0]).encode()
    hidden = (word, b"a-nonce", b"desk", base64.b64encode(answer.signature), machine.secret)
    for secret in (*hidden, machine.report.samples[-12:]):
        assert secret not in sent + received + watch.sent + watch.received


def test_a_recording_of_a_link_is_of_no_use_on_it_or_on_the_next(machine, watch):
    recording = watch.received  # From the handshake to the gift of the key.
    machine.order(DropKey())
    watch.take_in(recording.split(b"\n", 2)[2])
    assert not machine.has_key()
    before = len(watch.sent)
    watch.take_in(recording)
    machine.live(1)
    assert len(messages.Reader().feed(watch.sent[before:])) <= 2  # A report, and a greeting.
    machine.connect()
    assert not machine.has_key()
    machine.order(GiveKey(machine.until(lambda: machine.report.wear), machine.key, 60))
    assert machine.has_key()


def test_a_changed_order_or_any_other_line_does_nothing(machine, watch):
    frame = machine.session.seal(msgspec.json.encode({"do": "drop"}))
    for at in range(len(frame)):
        machine.send(frame[:at] + bytes([frame[at] ^ 0x80]) + frame[at + 1 :])
        machine.send(frame[:at])
    watch.take_in(b'\x03\x10load()\nheartauth("!")\nheartauth("")\nglobal.seen=1\n')
    machine.live(1)
    assert machine.has_key() and not watch.run("global.seen")


@pytest.mark.parametrize("change", [{"secret": bytes(32)}, {"id": "00000000"}, {"id": "../x"}])
def test_a_stranger_gets_no_session(watch, change):
    stranger = Machine(watch)
    vars(stranger).update(change)
    with pytest.raises(WrongSecret):
        stranger.connect()
    stranger.live(2)
    assert len(messages.Reader().feed(watch.sent)) == 1 and not watch.streaming


def test_the_console_is_closed_from_a_cold_start_and_without_any_pairing(watch):
    watch.restart()
    watch.connected = True
    watch.link_changed()
    watch.take_in(b"\x10global.seen=1\n")
    watch.advance(2)
    assert not watch.run("global.seen") and watch.security is None


@pytest.mark.parametrize(
    "opening",
    [lambda watch: watch.set_programmable(True), lambda watch: watch.run("Bluetooth.setConsole()")],
    ids=["in the settings", "by an app"],
)
def test_opening_the_console_erases_the_keys_and_none_is_taken(machine, watch, opening):
    wear = machine.report.wear
    opening(watch)
    machine.live(8)
    assert (machine.report.wear, machine.report.ended) == (0, WearEnd.CONSOLE_OPENED)
    machine.order(GiveKey(wear, machine.key, 60))
    assert not machine.has_key()
    watch.set_programmable(False)
    machine.live(2)
    assert not machine.has_key() and machine.give_key()


def test_no_key_goes_into_flash_on_the_way_to_an_open_console(machine, watch):
    watch.run('require("Storage").writeJSON("setting.json",{blerepl:true}),E.emit("kill")')
    assert not watch.run('require("Storage").readJSON("heartauth.tmp")')["state"]["keys"]


def test_a_console_left_open_closes_only_while_a_machine_has_the_link(watch):
    machine = Machine(watch)
    watch.set_programmable(True)
    watch.advance(700, every=50)
    assert watch.programmable
    machine.connect()
    watch.advance(590, every=50)
    assert watch.programmable
    watch.advance(20, every=50)
    assert not watch.programmable and watch.settings()["blerepl"] is False


def test_a_phone_sets_the_clock_through_the_closed_console_and_no_key_lasts_longer(watch):
    machine = Machine(watch).give_key(lifetime_s=5)
    watch.take_in(b"\x10setTime(1700000000);E.setTimeZone(1.0);(s=>s&&(s.timezone=1.0))()\n")
    assert watch.run("Date.now()") == pytest.approx(1.7e12, abs=100) and machine.has_key()
    machine.live(5)
    assert not machine.has_key()


def test_no_restart_keeps_the_key_however_quick(machine, watch):
    watch.restart()
    machine.live(2)
    machine.disconnect()
    assert not machine.has_key() and "heartauth.tmp" not in watch.files()


def test_what_a_change_of_app_leaves_in_flash_is_not_the_key(machine, watch):
    watch.run('E.emit("kill")')
    stored = watch.run('require("Storage").readJSON("heartauth.tmp")')
    assert stored["state"]["keys"][machine.id]["words"] != list(struct.unpack("<8i", machine.key))


@pytest.mark.parametrize("draws", [0, 1, 20])
def test_the_key_and_the_session_outlast_an_app_that_draws_numbers_as_it_ends(machine, draws):
    machine.watch.run(f'E.on("kill",()=>{{for(let n=0;n<{draws};n++)Math.random()}}),load()')
    machine.live(4)
    assert machine.has_key()


@pytest.mark.parametrize("name", ["clearInterval", "clearTimeout"])
def test_an_app_that_clears_every_timer_stops_neither_reports_nor_the_button(machine, watch, name):
    machine.challenge(Proof.UNLOCK, for_s=1)
    watch.run(f"setInterval(()=>global.seen=1,500),{name}()")
    assert len(machine.live(2)) >= 3 and not watch.run("global.seen")
    press(machine)
    assert machine.report.ended is WearEnd.BUTTON and not watch.card


def test_a_key_is_erased_when_its_time_is_up_also_out_of_range(watch):
    machine = Machine(watch).give_key(lifetime_s=20)
    watch.change_app()
    machine.live(17)
    assert machine.has_key()
    machine.disconnect()
    machine.live(4)
    assert not watch.streaming and not machine.has_key()


def test_two_machines_each_hold_a_key_and_lose_it_together(machine, watch):
    machine.disconnect()
    other = Machine(watch, "laptop").give_key()
    other.order(DropKey())
    assert not other.has_key()
    other.give_key().disconnect()
    assert machine.has_key()
    watch.take_off()
    machine.live(6)
    watch.wear(Wrist.simulated())
    machine.disconnect()
    assert not other.has_key()


def test_a_key_for_another_wear_is_not_taken(machine):
    machine.order(DropKey())
    machine.order(GiveKey(machine.report.wear + 1, machine.key, 60))
    assert not machine.has_key()


@pytest.mark.parametrize("after_s", [0.1, 5, 8.5])
def test_an_unlock_buzzes_and_names_the_machine_and_a_press_ends_the_wear(machine, watch, after_s):
    assert not watch.buzzes
    assert machine.answers(machine.challenge(Proof.UNLOCK, for_s=after_s), Proof.UNLOCK)
    assert watch.buzzes == 1 and watch.cards[-1].startswith("Unlocked desk")
    wear = machine.report.wear
    press(machine)
    assert machine.report.wear != wear and machine.report.ended is WearEnd.BUTTON
    assert not machine.has_key() and not watch.launches and not watch.card


def test_after_the_notice_the_button_is_the_owners_again(machine, watch):
    watch.run("Bangle.setLocked(false)")
    machine.challenge(Proof.UNLOCK, for_s=10)
    watch.run("Bangle.setLocked(false)")
    press(machine)
    assert watch.launches == 1 and machine.has_key()


@pytest.mark.parametrize("proof", [Proof.APPROVE, Proof.PRESS])
@pytest.mark.parametrize("after_s", [1, 7, 8.2])
def test_a_press_that_is_meant_to_lock_approves_nothing(machine, watch, proof, after_s):
    machine.challenge(Proof.UNLOCK, for_s=0.5)
    machine.challenge(proof, "sudo", after_s)
    assert not any(card.startswith("Allow?") for card in watch.cards)
    said = press(machine) + machine.live(2)
    assert not answers_in(said) and machine.report.ended is WearEnd.BUTTON and not watch.card


def test_a_request_is_shown_once_the_notice_is_over(machine, watch):
    machine.challenge(Proof.UNLOCK, for_s=1)
    machine.challenge(Proof.APPROVE, "sudo", 10)
    assert watch.card.startswith("Allow?")
    assert machine.answers(press(machine), Proof.APPROVE, "sudo")


@pytest.mark.parametrize(
    "meanwhile",
    [
        lambda machine: machine.disconnect(),
        lambda machine: machine.send(bytes(4) + bytes(16) + b"00000000"),
        lambda machine: machine.watch.change_app(),
        lambda machine: machine.watch.run(COVER),
    ],
    ids=["lost link", "a stranger's hello", "another app starts", "covered"],
)
def test_nothing_hides_the_notice(machine, watch, meanwhile):
    machine.challenge(Proof.UNLOCK, for_s=1)
    meanwhile(machine)
    machine.live(2)
    assert watch.card.startswith("Unlocked")
    press(machine)
    machine.connect()
    endings = {said.ended for said in machine.said if isinstance(said, messages.Report)}
    assert WearEnd.BUTTON in endings and not machine.has_key()


def test_a_press_locks_also_if_it_is_long_or_comes_while_an_app_is_busy(machine, watch):
    machine.challenge(Proof.UNLOCK, for_s=1)
    watch.press(for_s=5)
    machine.live(1)
    assert machine.report.ended is WearEnd.BUTTON
    machine.live(5)
    machine.give_key().challenge(Proof.UNLOCK, for_s=1)
    press(machine, for_s=0)
    assert not machine.has_key()


def test_the_press_is_reported_until_its_machine_has_heard_it(machine, watch):
    machine.challenge(Proof.UNLOCK, for_s=1)
    machine.disconnect()
    press(machine)
    other = Machine(watch, "laptop").give_key()
    watch.set(charging=True)
    watch.change_app()
    other.live(3)
    assert other.report.ended is WearEnd.CHARGER
    for machine.reads_reports in (False, True):
        machine.disconnect()
        machine.said.clear()
        machine.connect()
        assert machine.said[1].ended is WearEnd.BUTTON
    machine.live(1)
    assert machine.report.ended is WearEnd.CHARGER


def test_a_press_that_was_heard_locks_nothing_on_a_later_link(machine):
    machine.challenge(Proof.UNLOCK, for_s=1)
    press(machine)
    machine.disconnect()
    machine.live(1)
    machine.connect()
    assert machine.report.ended is not WearEnd.BUTTON


def test_one_deliberate_press_approves_the_request_on_the_screen(machine, watch):
    machine.challenge(Proof.APPROVE, for_s=0.2, title="github.com", detail="Sign in")
    assert watch.card.startswith("Allow? github.com Sign in on desk")
    assert not answers_in(press(machine, for_s=1))  # It began too soon to be meant for this.
    assert machine.answers(press(machine), Proof.APPROVE)
    assert not watch.card and not watch.launches


def test_a_press_without_a_key_needs_a_wearer(machine, watch):
    machine.order(DropKey())
    assert answers_in(machine.challenge(Proof.APPROVE)) == [messages.Answer("n", b"")]
    assert not answers_in(machine.challenge(Proof.PRESS, for_s=1))
    assert answers_in(press(machine)) == [messages.Answer("n", b"")]
    machine.challenge(Proof.PRESS, for_s=1)
    watch.take_off()
    machine.live(7)
    assert not answers_in(press(machine) + machine.challenge(Proof.PRESS, for_s=1) + press(machine))


@pytest.mark.parametrize(
    "meanwhile",
    [
        lambda machine: machine.order(Withdraw("n")),
        lambda machine: machine.live(3),
        lambda machine: machine.watch.change_app(),
        lambda machine: machine.watch.run(COVER),
    ],
    ids=["withdrawn", "expired", "another app starts", "covered"],
)
def test_a_request_that_is_no_longer_shown_cannot_be_approved(machine, meanwhile):
    machine.challenge(Proof.APPROVE, for_s=1, wait_s=4)
    meanwhile(machine)
    machine.live(1.5)
    assert not answers_in(press(machine))


def test_text_from_the_machine_stays_text_and_a_site_keeps_its_end(machine, watch):
    machine.challenge(Proof.APPROVE, title='");load();("\0\x07\n\\é', detail="\0\n" + "x" * 900)
    assert watch.card.replace(" ", "").startswith('Allow?");load();("???\\???xxx')
    machine.challenge(Proof.APPROVE, title=f"github.com.{'a' * 200}.example.org")
    shown = watch.card.replace(" ", "")
    assert shown.startswith("Allow?...aaa") and "a.example.orgondesk" in shown and machine.has_key()


def test_it_works_amid_other_output(machine, watch):
    watch.run("setInterval(()=>Bluetooth.println('~HA[\"answer\"'),70)")
    assert machine.has_key()


def test_it_sends_nothing_more_until_a_report_is_read(machine, watch):
    """A full buffer would stop the watch until the link timed out, and so end the wear."""
    machine.live(0.1)
    watch.advance(4)
    assert 0 < len(watch.take_out()) < 256
    machine.order({"do": "read", "report": 0, "ticket": 0}, 2)
    assert max(map(len, watch.sent.split(b"\n"))) < 254 and machine.has_key()
