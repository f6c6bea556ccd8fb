"""The rules for a watch that holds a wear key, on a fake clock."""

from dataclasses import replace
from math import inf

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from heartauthd.common.keyholder import Challenge, GiveKey, Proof, WearEnd
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Ending, Overdue, Why
from tests.trust.life import DAY, DESK_DBM, HOUR, LOCKER, SUDO
from tests.trust.watch_life import BANGLE, WatchLife


@pytest.fixture
def life():
    return WatchLife().at_work()


def test_each_vouch_gives_a_fresh_key_and_each_unlock_is_a_fresh_challenge(life):
    assert [life.unlock(), life.password(), life.unlock()] == [None] * 3
    assert len({given.key for given in life.orders(GiveKey)}) == 2
    nonces = [challenge.nonce for challenge in life.orders(Challenge)]
    assert len(set(nonces)) == len(nonces) == 4 and life.buzzes == 2


def test_a_password_gives_a_key_at_once_and_none_to_a_watch_that_sees_no_life():
    life = WatchLife()
    life.live(1)
    assert life.password() is None and life.key
    life.take_off(WearEnd.NO_PULSE)
    life.live(1)
    assert life.locks == 1 and life.view.departure_reason is Ending.PULSE
    life.password()
    life.live(9)
    life.put_on()
    life.live(15)
    assert life.key is None and life.unlock() is Why.NOT_VOUCHED


@pytest.mark.parametrize("end", WearEnd)
def test_each_ending_gives_a_cause_of_its_own(life, end):
    life.take_off(end)
    life.live(1)
    assert life.view.departure_reason.name in (end.name, "PULSE") and life.locks == 1


def test_a_password_does_not_speak_for_the_next_wrist():
    life = WatchLife()
    life.live(6, -92)
    life.password()
    life.take_off()
    life.put_on()
    life.live(15)
    assert life.key is None and life.unlock() is Why.NOT_VOUCHED


def test_it_outlasts_any_absence_until_the_password_is_due(life):
    for hours in (1, 9, 60):
        locks = life.locks
        life.tell(events.Slept())
        life.away_for(hours * HOUR)
        life.live(6)
        assert life.locks > locks and life.unlock() is None
    life.away_for(3 * HOUR)
    life.live(6)
    assert life.unlock() == Overdue(72 * HOUR)
    life.link(False)
    life.password()  # Typed with the watch elsewhere, it brings no key back.
    life.wait(61)
    life.link(True)
    life.live(6)
    assert life.unlock() is Why.NOT_VOUCHED


def test_a_recorded_answer_and_one_for_another_purpose_open_nothing(life):
    assert life.unlock() is None
    earlier = life.orders(Challenge)[-1]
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
    assert life.locks == 1 and life.view.departure_reason is Ending.WRONG_ANSWER


def test_a_key_expires_with_its_own_password_however_often_the_owner_logs_in_without_it(life):
    life.link(False)
    for _ in range(30):
        life.wait(DAY)
        life.password()
    life.wait(HOUR)
    life.link(True)
    life.live(6)
    assert life.unlock() is Why.NOT_VOUCHED
    assert life.orders(GiveKey)[0].lifetime_s == pytest.approx(72 * HOUR, abs=600)


def test_nor_does_a_password_renew_the_key_of_a_watch_in_the_next_room():
    life = WatchLife(password_s=300).at_work()
    life.live(200, -80, Gait.STEPPING)
    assert life.password() is Why.ELSEWHERE
    life.live(100, -80)
    life.live(15)
    assert life.key is None and life.unlock() is Why.NOT_VOUCHED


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
    second = life.begin(Action.UNLOCK, replace(SUDO, service="polkit-1"))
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
    life.live(3, -80, Gait.STEPPING)
    life.live(3, -66)
    number = life.begin(Action.UNLOCK)
    assert life.asked
    life.live(6)
    assert life.outcome(number) is None and not life.asked


@pytest.mark.parametrize("link_s", [0, 1, 2])
def test_the_first_enter_waits_for_a_link_that_is_on_its_way(life, link_s):
    life.link(False)
    life.wait(HOUR)
    number = life.begin(Action.UNLOCK)
    assert life.answers[number] == effects.AskToWait(number)
    life.wait(link_s + 0.9)
    life.link(True)
    assert life.finish(number) is None and not life.of_kind(effects.AskForTap)


def test_it_waits_3_s_and_only_once_and_never_with_a_typed_password_or_no_key(life):
    life.link(False)
    life.wait(HOUR)
    assert life.why(typed=True) is Why.NOT_CONNECTED
    number = life.begin(Action.UNLOCK, typed=False)
    life.wait(2.9)
    assert life.answers[number] == effects.AskToWait(number)
    life.wait(0.2)
    assert life.outcome(number) is life.why() is Why.NOT_CONNECTED
    life.tell(events.Woke())
    assert life.why() is effects.AskToWait
    life.wait(4 * DAY)
    assert life.why() is Why.NOT_CONNECTED


def test_a_second_factor_takes_the_wearer_at_the_machine_and_a_press_but_no_key():
    life, require = WatchLife(), {"caller": SUDO, "action": Action.REQUIRE}
    life.live(6, -95)
    assert life.unlock(press=True, dbm=-95, **require) is Why.FAR and not life.asked
    life.live(6)
    assert life.unlock(**require) is Why.NO_PRESS
    assert life.unlock(press=True, **require) is None and life.key is None
    assert life.unlock() is Why.NOT_VOUCHED
    life.take_off()
    life.live(1)
    assert life.unlock(press=True, **require) is Ending.TAKEN_OFF


@pytest.mark.parametrize("is_worn", [True, False])
def test_a_press_to_lock_counts_also_with_no_link_and_with_no_wear(life, is_worn):
    life.configure(locks=False)
    if not is_worn:
        life.take_off()
        life.live(1)
    life.link(False)
    life.take_off(WearEnd.BUTTON)
    life.wait(60)
    life.link(True)
    life.live(2)
    life.put_on()
    life.live(2)
    assert life.locks == 1


def test_the_button_locks_whatever_the_settings_and_the_other_devices():
    life = WatchLife("strap", locks=False).at_work()
    life.take_off(WearEnd.BUTTON)
    life.put_on()
    life.live(1)
    assert life.locks == 1


def test_an_unlock_on_return_is_a_challenge_too():
    life = WatchLife(unlock_on_return=True).at_work()
    life.live(3, -80, Gait.STEPPING)
    assert life.is_locked
    life.live(12)
    assert not life.is_locked and life.buzzes == 1


def test_a_poor_signal_ends_nothing(life):
    life.sense(BANGLE, events.WearBroken(Ending.PULSE), events.Heard(lifeless_s=600))
    assert life.unlock() is None


def test_a_typed_password_is_left_to_vouch(life):
    assert life.unlock(typed=True) is Why.TYPED and not life.buzzes


class Promises(RuleBasedStateMachine):
    """No order of events unlocks, unless a password that still counts met this unbroken wear at
    the machine."""

    @initialize(on_return=st.booleans(), vouched=st.booleans())
    def start(self, on_return, vouched):
        self.life = life = WatchLife(unlock_on_return=on_return)
        self.password_at = self.vouched_at = self.near_at = -inf
        self.buzzes, self.vouching = 0, None
        carry_out = life.carry_out
        life.carry_out = lambda effect: self.check(effect) or carry_out(effect)
        self.live(2, DESK_DBM, Gait.STILL)
        if vouched:
            self.password()

    def check(self, effect):
        life = self.life
        if isinstance(effect, effects.OrderWatch) and isinstance(effect.order, GiveKey):
            assert life.now - self.password_at <= 60, "a key without a password"
            assert life.now - self.near_at <= 5, "a key for a watch that is elsewhere"
            self.vouched_at = self.password_at
        if isinstance(effect, effects.SaveLevel):
            assert effect.dbm >= DESK_DBM - 8, "the level has followed the watch away"
        is_unlock = isinstance(effect, effects.Grant) and effect.prompt != self.vouching
        if is_unlock or isinstance(effect, effects.OpenSession):
            assert life.linked and life.key and not life.view.is_paused
            assert life.now - self.vouched_at < life.settings.own.trust.password_hours * HOUR
            assert life.buzzes > self.buzzes, "an unlock that the wearer did not feel"
            self.buzzes = life.buzzes

    @rule(
        seconds=st.sampled_from([1, 8, 65]),
        dbm=st.sampled_from([DESK_DBM, DESK_DBM, -92]),
        gait=st.sampled_from([Gait.STILL, Gait.STILL, Gait.STEPPING]),
    )
    def live(self, seconds, dbm, gait):
        self.dbm = dbm
        for _ in range(seconds):
            if dbm == DESK_DBM and self.life.linked:
                self.near_at = self.life.now + 1
            self.life.live(1, dbm, gait)

    @rule()
    def password(self):
        life = self.life
        self.vouching, self.password_at = next(life.numbers) + 1, life.now
        life.password()

    @rule(on_again=st.booleans(), ending=st.sampled_from([WearEnd.TAKEN_OFF, WearEnd.BUTTON]))
    def it_comes_off(self, on_again, ending):
        life, self.vouched_at = self.life, -inf
        was_armed, locks = life.view.is_armed, life.locks
        life.take_off(ending)
        if on_again:
            life.put_on()
        self.live(1, self.dbm, Gait.STILL)
        assert life.locks > locks or not (was_armed and life.linked), "no lock"

    @rule()
    def it_is_put_on(self):
        self.life.put_on()

    @rule(up=st.booleans(), after_s=st.sampled_from([0, 5, 20, 40 * HOUR, 73 * HOUR]))
    def the_link_changes(self, up, after_s):
        self.life.link(False)
        self.life.wait(after_s)
        self.life.link(up)

    def finish(self, number):
        while not isinstance(self.life.answers.get(number), effects.Grant | effects.Refuse):
            self.live(1, self.dbm, Gait.STILL)
        return self.life.outcome(number)

    @rule(caller=st.sampled_from([LOCKER, SUDO, "passkey"]), press=st.booleans())
    def someone_asks(self, caller, press):
        life = self.life
        is_passkey = caller == "passkey"
        number = life.begin_approval(wait_s=5) if is_passkey else life.begin(Action.UNLOCK, caller)
        if press and (is_passkey or self.dbm == DESK_DBM):  # A press at an unlock moves the level.
            life.press()
        assert self.finish(number) or press or caller is LOCKER, "a grant without its press"

    @rule(on=st.booleans(), for_s=st.sampled_from([None, 10]))
    def pause(self, on, for_s):
        locks = self.life.locks
        self.life.tell(events.Paused(for_s) if on else events.Resumed())
        assert self.life.locks == locks

    @rule(password_s=st.sampled_from([30, HOUR, 100 * HOUR]))
    def the_hours_are_changed(self, password_s):
        self.life.configure(password_s=password_s)

    @rule()
    def the_daemon_starts_again(self):
        self.vouched_at, was_linked = -inf, self.life.linked
        self.life.restart()
        self.life.link(was_linked)


TestPromises = Promises.TestCase
TestPromises.settings = settings(max_examples=60, stateful_step_count=20)
