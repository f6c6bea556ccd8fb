from math import inf

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from heartauthd.continuous.attendance import Attendance
from heartauthd.trust.presence import Away, Presence
from heartauthd.trust.wear import Ending, Lockout, Wear

DESK = -55


class Day(RuleBasedStateMachine):
    """Any order of events, beside a separate account of whether the wearer can be here."""

    def __init__(self):
        super().__init__()
        self.wear, self.presence, self.now = Wear(Lockout()), Presence(level=DESK), 0.0
        self.attendance = Attendance(self.wear, self.presence)
        self.stepped_at, self.near, self.least_near = -inf, 0, DESK - 8
        self.password()

    def left(self):
        self.away, self.near = True, 0

    @rule()
    def password(self):
        self.wear.pulse(self.now)
        self.wear.vouch(self.now)
        self.attendance.changes(self.now)
        self.presence.confirmed(self.now)
        self.away, self.heard_at = False, self.now

    @rule()
    def steps(self):
        before, was_here = self.attendance.departures, not self.presence.away
        self.presence.stepped(self.now)
        self.attendance.changes(self.now)
        assert self.attendance.departures > before or not (was_here and self.wear.guarded)
        self.stepped_at = self.now
        self.left()

    @rule(dbm=st.sampled_from([-40, -55, -62, -66, -88]), count=st.sampled_from([1, 2, 4, 7, 50]))
    def readings(self, dbm, count):
        for _ in range(count):
            self.now += 1
            self.wear.pulse(self.now)
            self.heard_at = self.now
            self.attendance.reading(self.now, dbm)
            self.attendance.changes(self.now)
            self.near += dbm >= self.presence.level - 8
            self.away &= self.near < 5

    @rule(seconds=st.sampled_from([1, 4, 14, 600]))
    def silence(self, seconds):
        worn, self.now = self.wear.ongoing, self.now + seconds
        if worn and self.now - self.heard_at >= 13:
            self.left()

    @rule()
    def sleep(self):
        if self.wear.ongoing:
            self.left()
        self.wear.end(self.now, Ending.SLEEP)

    @rule(tapped=st.booleans())
    def request(self, tapped):
        doubt, level = self.presence.doubt(self.now), self.presence.level
        if doubt is None:
            self.presence.unlocked(self.now)
            assert self.presence.level >= level
        elif doubt.tap_helps and tapped:
            assert self.now - self.stepped_at >= 2
            assert (self.presence.strength(self.now) or 0) >= level - 18
            self.presence.confirmed(self.now)
            self.away = False

    @invariant()
    def no_unlock_while_away(self):
        self.attendance.changes(self.now)
        assert not self.away or self.presence.doubt(self.now)


TestDay = Day.TestCase
TestDay.settings = settings(max_examples=300, stateful_step_count=30)


def hear(presence, start, readings):
    """When the wearer was here, in seconds after the start."""
    here = []
    for second, dbm in enumerate(readings):
        presence.reading(start + second, dbm)
        here += [] if presence.doubt(start + second) else [second]
    return here


def noisy(dbm, count):
    """As wide as the -43 to -60 dBm that is reported of a phone lying beside a laptop."""
    return np.random.default_rng(0).uniform(dbm - 8.5, dbm + 8.5, count)


def test_the_level_is_learned_and_a_day_of_noise_and_wifi_locks_nothing():
    presence = Presence(away=Away.UNSEEN)
    assert hear(presence, 0, noisy(-70, 20)) == []
    presence.confirmed(20)
    assert len(hear(presence, 20, noisy(-70, 20_000))) > 0.98 * 20_000
    assert presence.level == pytest.approx(-70, abs=4)
    hear(presence, 20_020, noisy(-80, 20_000))
    assert presence.departures == 0


def test_single_strong_readings_never_bring_the_wearer_back():
    presence = Presence(level=DESK)
    presence.stepped(0)
    assert hear(presence, 1, [-88, -30, -88, -35, -30] * 100) == []
    assert hear(presence, 501, [-88] * 6 + [DESK] * 9)[0] == 6 + 4


def test_a_weak_signal_locks_slowly_and_once():
    presence = Presence(level=DESK)
    assert hear(presence, 0, [DESK] * 10 + [-88] * 35)[-1] < 15
    assert presence.departures == 0
    hear(presence, 45, [-88] * 600)
    assert (presence.departures, presence.away) == (1, Away.WEAK)
    assert not presence.doubt(644).tap_helps


def test_a_password_at_a_new_desk_replaces_the_level():
    presence = Presence(level=-40, away=Away.LINK)
    presence.confirmed(0)
    assert len(hear(presence, 0, [-75] * 200)) == 200


def test_each_new_walk_locks_though_nothing_showed_the_wearer_back():
    presence = Presence()
    for now in (0, 1, 2, 600, 601):
        presence.stepped(now)
    assert presence.departures == 2


def test_the_settings_turn_walking_off_and_widen_near():
    presence = Presence(walking=False, near_db=20, level=DESK)
    presence.stepped(0)
    presence.moved(0)
    assert hear(presence, 0, [-72] * 7) == [5, 6]


def test_coming_back_without_steps_is_not_another_departure():
    presence = Presence(level=DESK)
    for second, dbm in enumerate([DESK] * 10 + [-88] * 100 + [DESK] * 10):
        presence.reading(second, dbm)
        presence.tick(second)
    assert (presence.departures, presence.away) == (1, None)
