"""The program on the watch, spoken to directly, on a clock that takes no real time."""

import hashlib
import secrets
import struct

import numpy as np
import pytest

from heartauthd.bluetooth.bangle import messages, program
from heartauthd.trust.device.wear_key import signature
from heartauthd.trust.reasons import Proof
from tests.rigs.wrists import Wrist
from tests.watch.conftest import store

# The digest of each version's code. A change needs a new version, or no watch would be updated.
VERSIONS = {1: "01ec454a3a04"}


class Machine:
    def __init__(self, watch, name="desk"):
        self.watch, self.name, self.said = watch, name, []
        self.key, self._reader = secrets.token_bytes(32), messages.Reader()

    def connect(self, authenticated=True):
        watch = self.watch
        watch.connected, watch.bonded, watch.authenticated = True, True, authenticated
        watch.link_changed()
        return self.order(messages.Hello(self.name, self.name), 2)[0]

    def disconnect(self):
        self.watch.disconnected()

    def order(self, order, for_s=0.1):
        """What the watch says meanwhile."""
        self.watch.take_in(f"\x10{messages.line_of(order)}\n".encode())
        return self.live(for_s)

    def live(self, seconds):
        before = len(self.said)
        for _ in range(round(seconds * 10)):
            self.watch.advance(0.1)
            for said in self._reader.feed(self.watch.take_out()):
                self.said.append(said)
                if isinstance(said, messages.Report):
                    self.watch.take_in(f"\x10{messages.line_of(messages.Read())}\n".encode())
        return self.said[before:]

    @property
    def report(self):
        return next(said for said in reversed(self.said) if isinstance(said, messages.Report))

    def give_key(self):
        self.connect()
        self.order(messages.Key(self.report.wear, struct.unpack("<8i", self.key)))
        assert self.has_key()
        return self

    def answers(self, said, proof, nonce):
        return messages.Answer(nonce, signature(self.key, proof, nonce)) in said

    def has_key(self):
        if not self.watch.connected:
            self.connect()
        nonce = secrets.token_hex(12)
        return self.answers(self.order(messages.Check(nonce)), Proof.CHECK, nonce)


@pytest.fixture
def watch(watches):
    made = watches()
    store(made, program.current().code)
    made.advance(2)
    return made


@pytest.fixture
def machine(watch):
    return Machine(watch).give_key()


def test_a_change_to_the_code_has_a_new_version():
    code = program.current()
    assert hashlib.sha256(code.code).hexdigest()[:12] == VERSIONS[code.version]


@pytest.mark.parametrize("in_range", [True, False])
@pytest.mark.parametrize("app_changes", [0, 1, 3])
def test_the_key_is_gone_six_seconds_after_the_wrist(machine, watch, in_range, app_changes):
    if not in_range:
        machine.disconnect()
    watch.take_off()
    for second in range(3):  # A change of app makes the driver send samples without skin.
        machine.live(1.9)
        if second >= 3 - app_changes:
            watch.change_app()
    machine.live(0.3)
    watch.wear(Wrist.seated())
    machine.live(5)
    assert not machine.has_key() and machine.report.wear


def test_off_the_wrist_it_stops_answering_before_the_key_is_erased(machine, watch):
    watch.take_off()
    machine.live(4.6)
    assert machine.report.wear and not machine.has_key()


@pytest.mark.parametrize(
    ("happening", "ended"),
    [
        (lambda watch: watch.set(charging=True), "charger"),
        (lambda watch: watch.wear(Wrist.noise(counts=2)), "off"),
        (lambda watch: watch.set(options={"hrmWearDetect": False}), "off"),
    ],
    ids=["charger", "table", "an app turns the test for skin off"],
)
def test_what_else_is_no_wrist(machine, watch, happening, ended):
    happening(watch)
    machine.live(3.5)
    assert (machine.report.wear, machine.report.ended) == (0, ended) and not machine.has_key()


def test_no_restart_keeps_the_key_however_quick(machine, watch):
    watch.restart()
    machine.live(2)
    machine.disconnect()
    assert not machine.has_key() and "heartauth.tmp" not in watch.files()


def test_what_a_change_of_app_leaves_in_flash_is_not_the_key(machine, watch):
    watch.run('E.emit("kill")')
    stored = watch.run('require("Storage").readJSON("heartauth.tmp")')
    assert stored["keys"]["desk"] != list(struct.unpack("<8i", machine.key))


def test_the_key_outlasts_changes_of_app_and_hours_away(machine, watch):
    wear = machine.report.wear
    for _ in range(2):
        watch.change_app()
        assert any(isinstance(said, messages.Report) and said.ppg for said in machine.live(3))
        assert machine.has_key()
    machine.disconnect()
    watch.change_app()
    watch.advance(3)
    for _ in range(12):
        watch.advance(600, every=8)
    assert machine.has_key() and machine.report.wear == wear


def test_an_app_that_keeps_it_blind_for_seconds_ends_the_wear(machine, watch):
    watch.set(load_ms=3000)
    watch.change_app()
    machine.live(6)
    assert not machine.has_key()


@pytest.mark.parametrize(("by_ms", "kept"), [(-400, True), (400, True), (-60_000, False)])
def test_setting_the_clock_never_lengthens_a_silence(machine, watch, by_ms, kept):
    watch.set_clock(by_ms)
    machine.live(2)
    assert machine.has_key() == kept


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


def test_the_sensor_and_the_power_saving_are_given_back(watch):
    assert not watch.sensing
    machine = Machine(watch).give_key()
    machine.disconnect()
    machine.live(1)
    assert watch.sensing and watch.run("Bangle.getOptions().powerSave")
    watch.take_off()
    machine.live(7)
    assert not watch.sensing


def test_an_unlock_buzzes_and_names_the_machine_and_a_press_ends_the_wear(machine, watch):
    assert not watch.buzzes
    assert machine.answers(machine.order(messages.Unlock("n"), 1), Proof.UNLOCK, "n")
    assert watch.buzzes == 1 and watch.card.startswith("Unlocked desk")
    wear = machine.report.wear
    watch.press()
    machine.live(1)
    assert machine.report.wear != wear and machine.report.ended == "button"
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


def test_no_wear_ends_on_a_real_wrist(machine, watch, corpora):
    paths = sorted((corpora / "bangle").glob("*bangle2*"))
    assert len(paths) == 8
    machine.disconnect()
    for path in paths:
        watch.wear(wrist := Wrist.recorded(path))
        watch.advance(float(np.ptp(wrist.ppg[:, 0])))
        assert machine.has_key(), path.name
        machine.disconnect()
