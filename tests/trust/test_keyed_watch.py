"""The rules for a watch that holds a wear key, on a fake clock."""

from dataclasses import replace
from math import inf

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Ending, Overdue, Proof, Why
from tests.trust.life import HOUR, LOCKER, SUDO
from tests.trust.watch_life import BANGLE, WatchLife


@pytest.fixture
def life():
    return WatchLife().at_work()


def test_each_vouch_gives_a_fresh_key_and_each_unlock_is_a_fresh_challenge(life):
    assert [life.unlock(), life.password(), life.unlock()] == [None] * 3
    assert len({given.key for given in life.of_kind(effects.GiveKey)}) == 2
    nonces = [challenge.nonce for challenge in life.of_kind(effects.Challenge)]
    assert len(set(nonces)) == len(nonces) == 4 and life.buzzes == 2


@pytest.mark.parametrize(("pulse_s", "keyed"), [(-62, False), (-58, True), (58, True), (62, False)])
def test_a_vouch_needs_a_pulse_within_a_minute(pulse_s, keyed):
    life = WatchLife()
    for second in range(-70, 71):
        life.live(1, pulse=second == pulse_s)
        if second == 0:
            assert life.ask(Action.VOUCH, SUDO).awaits_pulse == (pulse_s != -58)
    assert life.unlock() is (None if keyed else Why.NO_PULSE_AT_VOUCH)
    assert bool(life.key) == keyed and life.machine.is_armed


def test_a_password_does_not_speak_for_the_next_wrist():
    life = WatchLife()
    life.live(2, pulse=False)
    life.password()
    life.take_off()
    life.put_on()
    life.live(15)
    assert life.key is None and life.unlock() is Why.NOT_VOUCHED


def test_nor_does_the_pulse_of_the_last_wrist():
    life = WatchLife()
    life.live(2)
    life.take_off()
    life.put_on()
    life.live(2, pulse=False)
    life.sense(BANGLE, events.PulseSeen())  # In a window that was still being read.
    life.password()
    assert life.key is None


def test_it_outlasts_any_absence_until_the_password_is_due(life):
    for hours in (1, 9, 60):
        locks = life.locks
        life.tell(events.Slept())
        life.away_for(hours * HOUR)
        life.live(6, pulse=False)
        assert life.locks > locks and life.unlock() is None
    life.away_for(3 * HOUR)
    life.live(6)
    assert life.unlock() == Overdue(72 * HOUR)
    life.link(False)
    life.password()  # Typed with the watch elsewhere, it brings no key back.
    life.link(True)
    life.live(6)
    assert life.unlock() is Why.NOT_VOUCHED


def test_a_recorded_answer_and_one_for_another_purpose_open_nothing(life):
    assert life.unlock() is None
    earlier = life.of_kind(effects.Challenge)[-1]
    recorded, life.linked = life.answer(earlier.proof, earlier.nonce), False
    number = life.begin(Action.UNLOCK)
    life.tell(recorded)
    life.wait(3)
    assert life.outcome(number) is Why.NO_ANSWER

    life.linked = True
    life.live(6)
    number = life.begin(Action.UNLOCK, SUDO)
    life.tell(life.answer(Proof.UNLOCK, life.asked.nonce))
    assert life.outcome(number) and life.locks == 1 and life.key is None


def test_a_key_that_is_lost_within_the_grace_is_missed_at_once(life):
    life.key = None
    life.away_for(2)
    life.live(1)
    assert life.locks == 1 and life.machine.left_because is Ending.WRONG_ANSWER


def test_a_link_without_a_bond_gets_no_key():
    life = WatchLife()
    life.link(True, bonded=False)
    assert life.at_work().key is None and life.unlock()


def test_a_key_that_is_lost_on_its_way_costs_no_trust(life):
    life.linked = False
    life.password()
    life.away_for(20)
    life.live(6)
    assert life.unlock() is None


def test_a_press_approves_one_request_and_two_at_once_spoil_each_other(life):
    assert life.unlock(SUDO) is Why.NO_PRESS and life.asked is None
    assert life.unlock(SUDO, press=True) is None
    assert life.unlock(SUDO) is Why.NO_PRESS
    first = life.begin(Action.UNLOCK, SUDO)
    shown = life.asked
    second = life.begin(Action.UNLOCK, replace(SUDO, service="polkit-1"), needs_tap=True)
    life.tell(life.answer(shown.proof, shown.nonce))
    assert life.outcome(first) is life.outcome(second) is Why.TWO_REQUESTS and not life.asked


def test_the_wearer_cannot_be_pestered_into_a_press(life):
    for _ in range(10):
        assert life.unlock(SUDO) is Why.NO_PRESS
    assert life.unlock(SUDO, press=True) is Why.TOO_MANY_REQUESTS


def test_presence_in_doubt_takes_a_press_and_far_away_not_even_that(life):
    for dbm, answer in ((-90, effects.Refuse), (-68, effects.AskForTap)):
        life.live(3, dbm, Gait.STEPPING)
        life.live(8, dbm)
        number = life.begin(Action.UNLOCK)
        assert type(life.answers[number]) is answer
    life.press()
    assert life.outcome(number) is None and life.unlock() is None


def test_a_doubt_that_clears_by_itself_needs_no_press(life):
    life.away_for(60)
    life.live(1)
    number = life.begin(Action.UNLOCK)
    assert life.asked
    life.live(6)
    assert life.outcome(number) is None and not life.asked


def test_the_button_locks_whatever_the_settings_and_the_other_devices():
    life = WatchLife("strap", locks=False).at_work()
    life.take_off(Ending.BUTTON)
    life.put_on()
    life.live(1)
    assert life.locks == 1


def test_an_unlock_on_return_is_a_challenge_too():
    life = WatchLife(unlock_on_return=True).at_work()
    life.live(3, -80, Gait.STEPPING)
    assert life.is_locked
    life.live(12)
    assert not life.is_locked and life.buzzes == 1


def test_a_poor_signal_ends_nothing_but_a_dead_one_does(life):
    life.sense(BANGLE, events.WearBroken(Ending.PULSE), events.Heard(lifeless_s=60))
    assert life.unlock() is None
    life.sense(BANGLE, events.Heard(lifeless_s=90))
    life.live(3, pulse=False)
    assert life.locks == 1 and life.key is None and life.password() is Why.NOTHING_WORN


def test_a_typed_password_is_left_to_vouch(life):
    assert life.unlock(typed=True) is Why.TYPED and not life.buzzes


class Promises(RuleBasedStateMachine):
    """No order of events unlocks, unless a password and a pulse met in this unbroken wear."""

    @initialize(on_return=st.booleans(), vouched=st.booleans())
    def start(self, on_return, vouched):
        self.life = life = WatchLife(unlock_on_return=on_return)
        self.vouches, self.pulses, self.password_at, self.buzzes = [], [], life.now, 0
        carry_out = life.carry_out
        life.carry_out = lambda effect: self.check(effect) or carry_out(effect)
        self.live(2, True, Gait.STILL)
        if vouched:
            self.password()

    def check(self, effect):
        is_unlock = isinstance(effect, effects.Grant) and effect.prompt != self.vouching
        if is_unlock or isinstance(effect, effects.OpenSession):
            life = self.life
            assert any(abs(a - b) <= 61 for a in self.vouches for b in self.pulses)
            assert life.linked and life.key and not life.machine.ledger.paused
            assert life.now - self.password_at < life.settings.password_s
            assert life.buzzes > self.buzzes, "an unlock that the wearer did not feel"
            self.buzzes = life.buzzes

    vouching = inf

    @rule(
        seconds=st.sampled_from([1, 8, 65]),
        pulse=st.booleans(),
        gait=st.sampled_from([Gait.STILL, Gait.STILL, Gait.STEPPING]),
    )
    def live(self, seconds, pulse, gait):
        for _ in range(seconds):
            self.pulses += [self.life.now + 1] * bool(pulse and self.life.number)
            self.life.live(1, gait=gait, pulse=pulse)

    @rule()
    def password(self):
        life = self.life
        self.vouching, self.password_at = next(life.numbers) + 1, life.now
        self.vouches += [life.now] * bool(life.linked and life.number)
        life.password()

    @rule(on_again=st.booleans(), ending=st.sampled_from([Ending.TAKEN_OFF, Ending.BUTTON]))
    def it_comes_off(self, on_again, ending):
        life, self.vouches, self.pulses = self.life, [], []
        was_armed, locks = life.machine.is_armed, life.locks
        life.take_off(ending)
        if on_again:
            life.put_on()
        self.live(1, False, Gait.STILL)
        assert life.locks > locks or not (was_armed and life.linked), "no lock"

    @rule()
    def it_is_put_on(self):
        self.life.put_on()

    @rule(up=st.booleans(), after_s=st.sampled_from([0, 5, 20, 5 * HOUR, 73 * HOUR]))
    def the_link_changes(self, up, after_s):
        self.life.link(False)
        self.life.wait(after_s)
        self.life.link(up)

    @rule(caller=st.sampled_from([LOCKER, SUDO]), press=st.booleans())
    def someone_asks(self, caller, press):
        assert self.life.unlock(caller, press) or press or caller is LOCKER

    @rule(on=st.booleans(), for_s=st.sampled_from([None, 10]))
    def pause(self, on, for_s):
        locks = self.life.locks
        self.life.tell(events.Paused(on, for_s))
        assert self.life.locks == locks

    @rule(password_s=st.sampled_from([30, HOUR, 100 * HOUR]))
    def the_hours_are_changed(self, password_s):
        self.life.configure(password_s=password_s)

    @rule()
    def the_daemon_starts_again(self):
        self.vouches, was_linked = [], self.life.linked
        self.life.restart()
        self.life.link(was_linked)


TestPromises = Promises.TestCase
TestPromises.settings = settings(max_examples=60, stateful_step_count=20)
