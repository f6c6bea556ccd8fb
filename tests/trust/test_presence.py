from math import inf

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from benchmarks import strength
from heartauthd.common.settings import PresenceTable
from heartauthd.common.vocabulary import Abilities
from heartauthd.trust.device.desk_level import in_the_room
from heartauthd.trust.device.heart_sensor import HeartSensor
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.events import Bound, StrengthRead
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import Away, Ending

DESK = -55


class Day(RuleBasedStateMachine):
    """Any order of events, beside a separate account of whether the wearer can be here."""

    def __init__(self):
        super().__init__()
        self.wearable = HeartSensor(Bound("band", Abilities(), desk_dbm=DESK), Lockout(0))
        self.wear, self.presence, self.now = self.wearable.wear, self.wearable.presence, 0.0
        self.stepped_at, self.near, self.least_near = -inf, 0, DESK - 8
        self.password()

    def left(self):
        self.away, self.near = True, 0

    @rule()
    def password(self):
        self.wear.pulse(self.now)
        self.wear.vouch(self.now, self.now)
        list(self.wearable.news(self.now))
        self.presence.confirmed(self.now)
        self.away, self.heard_at, self.proven = False, self.now, True

    @rule()
    def steps(self):
        was_here = not self.presence.away
        self.presence.stepped(self.now)
        list(self.wearable.news(self.now))
        assert self.wearable.just_left or not (was_here and self.wear.is_armed)
        self.stepped_at = self.now
        self.left()

    @rule(
        dbm=st.sampled_from([-35, -55, -62, -66, -88]),
        count=st.sampled_from([1, 2, 4, 7, 50]),
        stirring=st.sampled_from([None, False, True]),
    )
    def readings(self, dbm, count, stirring):
        for _ in range(count):
            self.now += 1
            self.wear.pulse(self.now)
            self.heard_at, level, was_away = self.now, self.presence.level, self.presence.away
            if stirring is not None:
                self.presence.felt(self.now, stirring)
            list(self.wearable.sense(self.now, StrengthRead(dbm)))
            list(self.wearable.news(self.now))
            self.proven &= not was_away
            assert self.proven or self.presence.level >= level
            self.near += dbm >= self.presence.level - 8
            self.away &= self.near < 5

    @rule(seconds=st.sampled_from([1, 4, 14, 600]))
    def silence(self, seconds):
        worn, self.now = self.wear.is_ongoing, self.now + seconds
        if worn and self.now - self.heard_at >= 13:
            self.left()

    @rule()
    def sleep(self):
        if self.wear.is_ongoing:
            self.left()
        self.wear.end(self.now, Ending.SLEEP)

    @rule(tapped=st.booleans())
    def request(self, tapped):
        doubt, level = self.presence.doubt(self.now), self.presence.level
        if doubt is None:
            self.presence.unlocked(self.now)
            assert self.presence.level >= level
        elif doubt.tap_helps and tapped:
            assert self.now - self.stepped_at >= 2 or not self.away
            assert (self.presence.strength(self.now) or 0) >= in_the_room(
                level
            ) - 18 or not self.away
            self.presence.confirmed(self.now)
            self.away, self.proven = False, True

    @invariant()
    def no_unlock_while_away(self):
        list(self.wearable.news(self.now))
        assert not self.away or self.presence.doubt(self.now)


TestDay = Day.TestCase
TestDay.settings = settings(max_examples=150, stateful_step_count=30)


def hear(presence, start, readings, stirring=None):
    """When Enter would open, in seconds after the start. Four readings come each second."""
    here = []
    for number, dbm in enumerate(readings):
        now = start + number / 4
        if stirring is not None:
            presence.felt(now, stirring)
        presence.reading(now, dbm)
        presence.tick(now)
        here += [] if presence.doubt(now) else [number / 4]
    return here


def steady(dbm, seconds):
    return [dbm] * (4 * seconds)


def at_work(dbm=DESK, stirring=None, **settings):
    """From the password at 0 s, up to 100 s."""
    presence = Presence(PresenceTable(**settings), away=Away.UNSEEN)
    presence.confirmed(0)
    assert len(hear(presence, 0, steady(dbm, 100), stirring)) == 400 and presence.level == dbm
    return presence


def test_an_hour_of_noise_and_then_of_wifi_locks_nobody_who_sits_there():
    # As wide as the -43 to -60 dBm that is reported of a phone lying beside a laptop.
    noise = np.random.default_rng(0).uniform(-8.5, 8.5, 14_400)
    presence = Presence(away=Away.UNSEEN)
    assert hear(presence, -20, noise[:80] - 70) == []
    presence.confirmed(0)
    assert len(hear(presence, 0, noise - 70)) > 0.98 * len(noise)
    assert len(hear(presence, 3600, noise[:200] - 70, stirring=False)) == 200
    assert len(hear(presence, 3650, noise - 80, stirring=False)) > 0.98 * len(noise)
    assert presence.departures == 0


def test_single_strong_readings_never_bring_the_wearer_back_and_a_steady_signal_soon_does():
    presence = at_work()
    presence.stepped(100)
    assert hear(presence, 100, [-88, -88, -30, -88, -88, -88, -35, -88] * 50) == []
    assert hear(presence, 200, steady(-88, 30) + steady(DESK - 8, 9))[0] <= 30 + 5


@pytest.mark.parametrize("weak", [-88, None])
@pytest.mark.parametrize("how", [{}, {"stirring": True}, {"stirring": False, "walking": False}])
def test_leaving_without_steps_locks_once(how, weak):
    presence = at_work(**how)
    assert hear(presence, 100, steady(weak, 20), how.get("stirring"))[-1] <= 5
    assert presence.departures == 0
    hear(presence, 120, steady(weak, 600), how.get("stirring"))
    assert (presence.departures, presence.away, presence.level) == (1, Away.WEAK, DESK)
    assert presence.doubt(720).tap_helps == (weak is None)
    hear(presence, 720, steady(DESK, 60))
    assert (presence.departures, presence.away) == (1, None)


def test_whoever_has_not_moved_has_not_left_and_a_fidget_changes_nothing():
    presence = at_work(stirring=False)
    assert len(hear(presence, 100, steady(-70, 300), stirring=False)) == 1200
    assert hear(presence, 400, steady(-88, 300), stirring=False)[-1] <= 5
    assert presence.doubt(700).tap_helps and presence.level == DESK
    hear(presence, 700, steady(-88, 4), stirring=True)
    hear(presence, 704, steady(-88, 300), stirring=False)
    assert presence.departures == 0


def test_rolling_off_and_then_sitting_still_locks():
    presence = at_work(stirring=False)
    hear(presence, 100, steady(DESK, 2) + steady(-80, 3), stirring=True)
    hear(presence, 105, steady(-80, 30), stirring=False)
    assert presence.away is Away.WEAK


@pytest.mark.parametrize("stirring", [None, False, True])
def test_a_level_first_learnt_with_a_hand_on_the_laptop_is_put_right(stirring):
    presence = Presence()
    presence.confirmed(0)
    here = hear(presence, 0, steady(-30, 15) + steady(-62, 300), stirring)
    assert (presence.departures, presence.level) == (0, -62) and len(here) > 4 * 280


def test_only_a_proof_takes_the_level_far_down():
    presence = at_work(stirring=False)
    for step in range(1, 20):  # Someone shields the aerial, a little more each hour.
        hear(presence, step * 100, steady(DESK - 2 * step, 100), stirring=False)
        presence.unlocked(step * 100 + 100)
    assert presence.level >= DESK - 8
    presence.confirmed(2000)
    assert len(hear(presence, 2000, steady(-75, 200))) == 800 and presence.level == -75


def test_rolling_off_right_after_the_password_teaches_it_nothing():
    presence = Presence(level=DESK)
    presence.confirmed(0)
    hear(presence, 0, steady(DESK, 7) + steady(-75, 60))
    assert (presence.level, presence.away) == (DESK, Away.WEAK)


def test_each_new_walk_locks_though_nothing_showed_the_wearer_back():
    presence = Presence()
    for now in (0, 1, 2, 600, 601):
        presence.stepped(now)
    assert presence.departures == 2


def test_the_settings_turn_walking_off_and_widen_near():
    presence = Presence(PresenceTable(walking=False, near_db=20), level=DESK)
    presence.stepped(0)
    presence.swayed(0)
    assert hear(presence, 0, steady(-72, 2))[0] == 1


def test_with_a_carried_machine_steps_lock_once_the_signal_has_fallen_or_is_unknown():
    presence = at_work(carried=True)
    for second, dbm in enumerate([DESK] * 60 + [-80] * 7, 100):
        assert presence.departures == 0 or second >= 163
        presence.stepped(second)
        hear(presence, second, steady(dbm, 1))
    assert (presence.departures, presence.away) == (1, Away.WALKED)
    unread = Presence(PresenceTable(carried=True), level=DESK)
    unread.stepped(0)
    assert unread.departures == 1


def test_the_rules_hold_on_real_signal_strength(corpora):
    figures = strength.measure(strength.walks(True) + strength.walks(False), motion=False)
    assert figures.stays == 44 and figures.weak_locks <= 2
    assert np.mean(figures.opened_from_afar) <= 0.08
    assert figures.share("opens") >= 0.8 and figures.share("password") <= 0.05
    assert np.mean(np.array(figures.returns_s) <= 40) >= 0.85
    assert np.sum(np.array(figures.rolled_s) <= 60) >= 105  # Of 132. The aim is 80 %: one more.
