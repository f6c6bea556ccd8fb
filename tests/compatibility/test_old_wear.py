"""`trust.wear` as it was released, and through it the machine's own `Wear`."""

from math import inf

from heartauthd.trust.wear import Ending, Lockout, Powers, Purpose, Wear
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from heartauthd.common.vocabulary import State

HOUR = 3600


class Events(RuleBasedStateMachine):
    """Any order of events, beside a separate account of what the trust model allows."""

    @initialize(strong=st.booleans(), resumable=st.booleans(), vouched=st.booleans())
    def start(self, strong, resumable, vouched):
        self.wear, self.now = Wear(Lockout()), 0.0
        self.wear.powers = Powers(strong, resumable)
        self.worn = self.may_be_trusted = self.was_trusted = self.trying = False
        self.heard_at = self.password_at = self.left_at = -inf
        self.failures = self.locks_owed = 0
        if vouched:
            self.pulse()
            self.password()

    def ended(self, at, by_link):
        if self.worn and by_link and self.may_be_trusted:
            self.left_at = at
        if not by_link:
            self.left_at = -inf
        self.locks_owed += self.was_trusted
        self.worn = self.may_be_trusted = self.was_trusted = self.trying = False

    @rule(seconds=st.sampled_from([1, 5, 12, 14, HOUR, 4 * HOUR, 71 * HOUR]), heard=st.booleans())
    def time_passes(self, seconds, heard):
        self.now += seconds
        if heard:
            self.wear.heard_at = self.heard_at = self.now
        elif self.worn and self.now - self.heard_at >= 13:
            self.ended(self.heard_at + 13, by_link=True)
        self.may_be_trusted &= self.now - self.password_at < 72 * HOUR
        self.wear.tick(self.now)

    @rule()
    def pulse(self):
        self.wear.pulse(self.now)
        self.worn, self.heard_at = True, self.now

    @rule(ending=st.sampled_from([*Ending, Ending.LINK, Ending.LINK, Ending.SLEEP]))
    def end(self, ending):
        self.wear.end(self.now, ending)
        self.ended(self.now, ending in (Ending.LINK, Ending.SLEEP))

    @rule()
    def password(self):
        assert self.wear.vouch(self.now) == self.worn
        self.password_at, self.failures = self.now, 0
        if self.worn:
            self.may_be_trusted, self.trying, self.left_at = True, False, -inf

    @rule(pulse=st.booleans())
    def attempt_begins(self, pulse):
        if pulse:
            self.pulse()
        self.trying = bool(purpose := self.wear.begin_attempt(self.now))
        if purpose:
            assert self.worn and self.failures < 5
            powers, returned = self.wear.powers, self.now - self.left_at < 4 * HOUR
            assert (powers.resumable and returned) if purpose is Purpose.RESUME else powers.strong
            self.failures, self.left_at = self.failures + 1, -inf

    @rule(matched=st.booleans())
    def attempt_ends(self, matched):
        self.wear.conclude_attempt(self.now, matched)
        if matched and self.trying and self.now - self.password_at < 72 * HOUR:
            self.may_be_trusted, self.failures = True, 0
        self.trying = False

    @invariant()
    def trust_is_earned_and_each_trusted_wear_locks_once(self):
        assert (self.wear.state is State.TRUSTED) == self.may_be_trusted
        self.was_trusted |= self.may_be_trusted
        assert (
            sum(change.state is State.LOCKED for change in self.wear.changes()) == self.locks_owed
        )
        self.locks_owed = 0


TestEvents = Events.TestCase
TestEvents.settings = settings(max_examples=200, stateful_step_count=40)


def away_and_back(seconds):
    wear = Wear(Lockout())
    wear.powers = Powers(resumable=True)
    wear.pulse(0)
    wear.vouch(0)
    wear.pulse(seconds)
    return wear


def test_a_drop_of_5_s_changes_nothing_and_a_lost_link_locks_within_15_s():
    assert [change.state for change in away_and_back(5).changes()] == [State.WORN, State.TRUSTED]
    lock = away_and_back(600).changes()[2]
    assert lock.state is State.LOCKED and lock.time <= 15


def test_a_wear_resumes_within_four_hours_by_one_try():
    assert away_and_back(4 * HOUR + 20).begin_attempt(4 * HOUR + 20) is None
    wear = away_and_back(3 * HOUR)
    assert wear.begin_attempt(3 * HOUR) is Purpose.RESUME
    wear.conclude_attempt(3 * HOUR, matched=False)
    assert wear.begin_attempt(3 * HOUR) is None


def test_signal_from_just_before_a_vouch_does_not_undo_it():
    wear = Wear(Lockout())
    wear.pulse(10)
    wear.vouch(10.5)
    wear.heard(10.4)
    assert wear.state is State.TRUSTED
