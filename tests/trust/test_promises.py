"""The threat model's promises, held against any order of events on a fake clock.

`Promises` keeps its own account of what has happened, and checks each effect against that.
"""

import pickle
from dataclasses import dataclass, replace
from math import inf

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from heartauthd.common.vocabulary import Abilities, Decision
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Ending, Purpose, Why
from tests.trust.life import DAY, DESK_DBM, HOUR, LOCKER, SUDO, Life

AFAR = replace(SUDO, rhost="192.0.2.1")
one_of = st.sampled_from


@dataclass
class Worn:
    """One wear, by this test's own account."""

    number: int
    heard_at: float
    armed: bool = False
    trusted: bool = False
    was_trusted: bool = False
    vouched: bool = False
    matched: bool = False
    by_the_heart: bool = False


class Promises(RuleBasedStateMachine):
    @initialize(
        band=one_of(["strap", "strap", "armband"]),
        watch=st.booleans(),
        vouched=st.booleans(),
        on_return=st.booleans(),
    )
    def start(self, band, watch, vouched, on_return):
        self.life = life = Life(
            band, *["watch"] * watch, unlock_on_return=on_return, pause_needs_password=True
        )
        self.band, self.wears, self.count = band, {}, 0
        self.password_at, self.trusted_from, self.resume_until = life.now, life.now, -inf
        self.tries = self.misses = 0
        self.fresh, self.gone, self.tapped_at, self.typed_at = inf, False, -inf, -inf
        self.paused_until, self.lock_held, self.locks_before = -inf, False, None
        # When a pause that held a lock back ran out, and how many locks there had been.
        self.awaited = None
        self.chances, self.days = {True: [], False: []}, {}
        carry_out = life.carry_out
        life.carry_out = lambda effect: self.check(effect) or carry_out(effect)
        self.live(2)
        if vouched:
            self.password(SUDO)

    # The test's own account.

    @property
    def paused(self):
        return self.life.now < self.paused_until

    @property
    def wear(self):
        return self.wears.get(self.band)

    @property
    def password_s(self):
        return self.life.settings.own.trust.password_hours * HOUR

    def must_lock(self):
        if not self.paused and self.locks_before is None:
            self.locks_before = self.life.locks

    def end(self, name, unobserved, at=None):
        wear = self.wears.pop(name, None)
        if name == self.band and not unobserved:
            self.resume_until = -inf
        elif wear and wear.trusted:
            self.resume_until = (at or self.life.now) + 4 * HOUR
        if wear and wear.armed and not (self.wear and self.wear.was_trusted):
            self.must_lock()

    def pass_time(self, seconds):
        """Up to the moment before the machine is told of it."""
        life, was_paused = self.life, self.paused
        life.now += seconds
        if was_paused and not self.paused:
            self.awaited = (self.paused_until, life.locks) if self.lock_held else None
            self.lock_held = False
        for name, wear in list(self.wears.items()):
            if life.now - wear.heard_at >= 13:
                self.end(name, unobserved=True, at=wear.heard_at + 13)
        self.lapse()
        life.now -= seconds

    def lapse(self):
        wear, allowed = self.wear, self.life.settings
        is_due = self.life.now - self.trusted_from >= self.password_s or allowed.block_reason
        if wear and (is_due or (wear.by_the_heart and not allowed.own.trust.heart_alone)):
            wear.trusted = wear.vouched = wear.matched = False

    def live(self, seconds, dbm=DESK_DBM, gait=Gait.STILL):
        life = self.life
        for _ in range(seconds):
            self.pass_time(1)
            if (
                life.now + 1 < self.paused_until
            ):  # Whatever a device still sends must count for nothing.
                life.live(1, dbm, gait)
                continue
            for name in life.devices:
                if name not in self.wears:
                    self.count += 1
                    self.wears[name] = Worn(self.count, 0)
                self.wears[name].heard_at = life.now + 1
            self.gone &= (dbm or -inf) < life.state.wearables[self.band].presence.level - 8
            if gait is Gait.STEPPING and self.wear.armed and not self.is_away():
                self.must_lock()
            life.live(1, dbm, gait)
            self.gone |= gait is Gait.STEPPING

    def is_away(self):
        return self.life.state.wearables[self.band].presence.away is not None

    def check_trusted_and_here(self):
        assert self.wear and self.wear.trusted, "a grant without a trusted wear"
        assert (
            self.life.now - self.wear.heard_at <= 5
            and not self.paused
            and not self.life.block_reason
        )
        assert self.life.now - self.trusted_from < self.password_s and self.tries < 5

    def check(self, effect):
        match effect:
            case effects.StartMatch(_, purpose):
                assert self.tries < 5, "more tries than stated"
                assert (
                    self.life.settings.own.trust.heart_alone and not self.life.settings.block_reason
                )
                if purpose is Purpose.RESUME:
                    assert self.life.now < self.resume_until
                else:
                    assert self.band == "strap"
                self.tries, self.resume_until = self.tries + 1, -inf
            case effects.Judge():
                assert self.misses < 5, "more tries at a second factor than stated"
            case effects.OpenSession():
                self.check_trusted_and_here()
                assert self.life.settings.own.presence.unlock_on_return and not self.gone
            case effects.Learn(_, day):
                assert self.wear.vouched
                its_day = self.days.setdefault(self.wear.number, day.number)
                assert its_day == day.number, "one wear taught on two days"

    # What can happen.

    @rule(
        seconds=one_of([1, 3, 8, 14]),
        dbm=one_of([DESK_DBM, DESK_DBM, -66, -88, None]),
        gait=one_of([Gait.STILL, Gait.STILL, Gait.STIRRING, Gait.STEPPING]),
    )
    def the_wearer_lives(self, seconds, dbm, gait):
        self.live(seconds, dbm, gait)

    @rule(seconds=one_of([1, 6, 14, 14, HOUR, 5 * HOUR, 73 * HOUR]))
    def silence(self, seconds):
        self.pass_time(seconds)
        self.life.wait(seconds)

    @rule(dbm=one_of([-88, -88, None, False]), gap_s=one_of([0, 6.5, 6.5, 11]))
    def the_wearer_rolls_off(self, dbm, gap_s):
        """The signal falls or cannot be read, on a link that may come and go."""
        self.live(14)
        if not (self.wear and self.wear.was_trusted) or self.is_away():
            return
        locks, began = self.life.locks, self.life.now
        while (left_s := int(began + 45 - self.life.now)) > 0:
            self.live(min(left_s, int(25 - gap_s)), dbm, Gait.STIRRING)
            self.silence(gap_s)
        assert self.life.locks > locks or not self.life.logind_works, "no lock within 45 s"

    @rule(ending=one_of([Ending.PULSE, Ending.STRANGER, Ending.BOND, Ending.REPLAY]))
    def the_wear_is_broken(self, ending):
        self.end(self.band, unobserved=False)
        self.life.sense(self.band, events.WearBroken(ending))

    @rule()
    def sleep(self):
        for name in list(self.wears):
            self.end(name, unobserved=True)
        self.life.tell(events.Slept())

    @rule(caller=one_of([SUDO, SUDO, SUDO, LOCKER, AFAR]))
    def password(self, caller):
        if self.wear and self.life.now - self.wear.heard_at <= 5:
            self.live(2)  # At the desk.
        now = self.life.now
        heard = {name: w for name, w in self.wears.items() if now - w.heard_at <= 5}
        vouches = caller is SUDO and not self.life.block_reason
        trusts = vouches and bool(heard) and not self.life.settings.block_reason
        answer = self.life.ask(Action.VOUCH, caller)
        assert (isinstance(answer, effects.Grant) and not answer.is_pending) == trusts
        for wear in heard.values():
            wear.armed |= vouches or caller is LOCKER
        if not vouches:
            return
        self.password_at, self.tries, self.misses, self.gone = now, 0, 0, False
        self.awaited, self.locks_before, self.chances = None, None, {True: [], False: []}
        if self.band in heard and trusts:
            self.wear.by_the_heart = False
            self.wear.trusted = self.wear.was_trusted = self.wear.vouched = True
            self.wear.matched, self.fresh, self.resume_until = False, inf, -inf
            self.trusted_from = now
        elif self.life.state.is_arriving:
            self.silence(31)  # Until then it would count for a link that comes late.

    @rule(dbm=one_of([-88, -70]))
    def a_thief_forces_the_password(self, dbm):
        self.the_wear_is_broken(Ending.PULSE)
        self.live(6, dbm)
        presence = self.life.state.wearables[self.band].presence
        level, has_moved = presence.level, presence.level < DESK_DBM or presence._level.is_new
        if has_moved or len(self.life.devices) > 1 or self.paused or self.life.block_reason:
            return
        assert self.life.password(), "a password trusted a device that is elsewhere"
        self.password_at, self.tries, self.misses = self.life.now, 0, 0
        self.awaited, self.locks_before, self.chances = None, None, {True: [], False: []}
        self.wear.armed = True
        self.live(12, dbm)
        assert presence.level == level, "a device that is elsewhere moved the level"
        self.the_wear_is_broken(Ending.PULSE)

    @rule()
    def a_clone_takes_over_a_link_without_a_bond(self):
        life = self.life
        if self.wear and self.wear.trusted:
            self.wear.trusted = self.wear.vouched = self.wear.matched = False
            self.resume_until = life.now + 4 * HOUR
        life.sense(self.band, events.Linked(bonded=False), events.Streaming(Abilities()))
        self.someone_asks(LOCKER, None)
        life.sense(self.band, events.Linked(bonded=True), events.Streaming(Abilities()))

    @rule()
    def the_user_logs_out_and_in(self):
        life, locks = self.life, self.life.view.locks
        for wear in self.wears.values():
            wear.armed = False  # There is no session left to lock.
        for name in list(self.wears):
            self.end(name, unobserved=True)
        self.awaited = None
        life.tell(events.Seated(False))
        assert not life.view.holds_devices, "a device is held with no session"
        assert life.view.locks == locks, "a logout locked"
        life.tell(events.Seated(True))

    @rule(matched=st.booleans(), times=one_of([1, 6]))
    def the_daemon_tries(self, matched, times):
        for _ in range(times):
            for _ in range(3 * (times > 1)):
                self.silence(9)
                self.live(1)
            self.live(1)
            self.clean_beats(matched)

    def clean_beats(self, matched):
        before, self.fresh = self.tries, self.fresh + (not self.paused)
        self.life.sense(self.band, events.CleanBeats(reseated=True))
        if matched and self.tries > before:
            self.tries = 0
            self.wear.armed = self.wear.trusted = self.wear.was_trusted = True
            self.wear.by_the_heart = True
            self.wear.matched = self.life.of_kind(effects.StartMatch)[-1].purpose is Purpose.STRONG
            self.trusted_from = self.password_at if self.wear.matched else self.trusted_from
        self.life.sense(self.band, events.MatchEnded(matched))

    @rule(caller=one_of([LOCKER, LOCKER, SUDO, AFAR]), typed=one_of([None, False, True]))
    def someone_asks(self, caller, typed):
        life = self.life
        _, doubt = life.state.doubts()[0]
        if typed is not None:  # A stack that includes another asks twice for one password.
            self.typed_at, self.typed_by = life.now if typed else -inf, caller.service
        chances = self.chances[life.now - self.typed_at < 5 and self.typed_by == caller.service]
        chances[:] = [at for at in chances if life.now - at < HOUR]
        if life.why(caller=caller, typed=typed) is None:
            self.check_trusted_and_here()
            assert caller is not AFAR
            if doubt or caller is SUDO or self.gone:
                assert life.now - self.tapped_at < 4, "a grant that needed a tap had none"
                assert not doubt or len(chances) < 10, "more chances at a tap than stated"
                self.tapped_at, self.gone = -inf, False
            self.chances = {True: [], False: []}
        elif doubt and doubt.tap_helps and caller is LOCKER and not life.block_reason:
            chances += [life.now] * (len(chances) < 10)

    @rule()
    def a_tap(self):
        self.tapped_at = self.life.now
        self.life.sense(self.band, events.Tapped())

    @rule(typed=st.booleans(), times=one_of([3, 12]))
    def someone_asks_until_the_absent_wearer_taps(self, typed, times):
        self.live(2, -68, Gait.STEPPING)
        self.live(4, -68)
        for _ in range(times):
            self.someone_asks(LOCKER, typed)
        self.a_tap()
        self.someone_asks(LOCKER, typed)

    @rule(heart=one_of(Decision), times=one_of([1, 6]), windows=one_of([0, 10]))
    def a_second_factor_is_asked(self, heart, times, windows):
        life, life.heart = self.life, heart
        self.live(2)
        if not self.wear:
            assert life.why(Action.REQUIRE, SUDO), "a second factor passed with nothing worn"
            return
        for _ in range(times):
            for _ in range(windows):
                self.clean_beats(matched=False)
            failures = life.state.lockout.failures
            needs_match = self.band == "strap" and not self.wear.matched
            is_due = needs_match and self.misses < 5 and self.fresh >= 10
            passes = life.why(Action.REQUIRE, SUDO) is None
            expected = not needs_match or (is_due and heart is Decision.MATCH)
            assert passes <= expected, "a second factor passed without a match"
            assert passes >= expected, "a second factor refused an owner who matches"
            assert life.state.lockout.failures == failures, "tries were won back"
            if is_due and heart is Decision.NO_MATCH:
                self.misses, self.fresh = self.misses + 1, 0
            elif is_due and heart is Decision.MATCH:
                self.misses = 0

    @rule(by_the_daemon=st.booleans())
    def the_owner_comes_to_a_second_factor_after_misses(self, by_the_daemon):
        self.the_wear_is_broken(Ending.PULSE)
        if by_the_daemon:
            self.the_daemon_tries(matched=False, times=6)
        else:
            self.a_second_factor_is_asked(Decision.NO_MATCH, times=6, windows=0)
        self.a_second_factor_is_asked(Decision.MATCH, times=1, windows=10)

    @rule(later_s=one_of([0, 21 * HOUR]))
    def moments_are_found(self, later_s):
        self.live(1)
        for jump_s in (0, later_s):
            self.the_date_is_changed(jump_s)
            self.life.sense(self.band, events.MomentFound())

    @rule(by_s=one_of([-365 * DAY, -HOUR, 5 * DAY]))
    def the_date_is_changed(self, by_s):
        self.life.epoch += by_s
        self.life.wait(0)

    @rule(on=st.booleans(), for_s=one_of([None, 10, 10, HOUR]))
    def pause(self, on, for_s):
        life, asked = self.life, self.life.view.locks
        self.paused_until = life.now + (for_s or inf) if on else -inf
        self.lock_held = on and (self.lock_held or any(w.armed for w in self.wears.values()))
        self.awaited = None
        for name in list(self.wears) * on:
            self.end(name, unobserved=True)
        life.tell(events.Paused(for_s) if on else events.Resumed(by_root=True))
        assert life.view.locks == asked, "pausing or resuming locked"

    @rule()
    def someone_at_the_screen_resumes_a_timed_pause(self):
        self.pause(True, HOUR)
        self.paused_until = self.life.now
        self.awaited = (self.life.now, self.life.locks) if self.lock_held else None
        self.lock_held = False
        self.life.tell(events.Resumed(by_root=False))
        self.silence(50)

    @rule(gone_s=one_of([5, 60]))
    def a_short_pause_runs_out(self, gone_s):
        self.pause(True, 10)
        self.silence(10)
        self.silence(gone_s)

    @rule(
        block_reason=one_of([None, None, Why.ACCOUNT_LOCKED, Why.ACCOUNT_UNKNOWN]),
        logind=one_of([1, 1, 0]),
    )
    def the_system_changes(self, block_reason, logind):
        self.life.block_reason, self.life.logind_works = block_reason, logind
        self.silence(2)

    @rule()
    def the_daemon_dies_and_starts_again(self):
        is_armed = any(wear.armed for wear in self.wears.values())
        failsafe = [effect.on for effect in self.life.of_kind(effects.SetFailsafe)]
        assert not is_armed or self.paused or failsafe[-1], "nothing locks if the daemon dies"
        if self.life.view.lock_is_owed:
            assert failsafe[-1], "a lock that is owed is lost if the daemon dies"
            self.awaited = None
        self.wears, self.resume_until, self.locks_before = {}, -inf, None
        self.fresh, self.gone, self.chances, self.typed_at = inf, False, {True: [], False: []}, -inf
        self.life.restart()

    # What always holds.

    @invariant()
    def every_armed_wear_that_ends_or_leaves_gets_its_lock(self):
        if self.locks_before is not None and self.life.logind_works:
            assert self.life.locks > self.locks_before, "no lock"
            self.locks_before = None

    @invariant()
    def whoever_is_not_back_after_a_timed_pause_gets_a_lock(self):
        if any(wear.armed for wear in self.wears.values()):
            self.awaited = None
        if self.awaited and self.life.logind_works:
            ended_at, locks = self.awaited
            is_late = self.life.now >= ended_at + (300 if self.wears else 45)
            assert self.life.locks > locks or not is_late, "no lock after the pause"

    @invariant()
    def a_pause_lasts_as_long_as_was_asked(self):
        assert self.life.view.is_paused == self.paused, "a pause of the wrong length"

    @invariant()
    def reading_it_changes_nothing(self):
        machine = self.life.machine
        before = pickle.dumps(machine)
        machine.view(), machine.doubt_for_passkeys(), machine.is_guarded, machine.is_idle
        assert pickle.dumps(machine) == before


class Administered(Promises):
    """With root at work too. No fault below needs that, and each is found sooner without it."""

    @rule(
        heart_alone=st.booleans(),
        password_s=one_of([20, HOUR, 72 * HOUR, 72 * HOUR]),
        block_reason=one_of([None, None, None, Why.EXCLUDED]),
    )
    def the_settings_are_reloaded(self, **changes):
        self.life.configure(**changes)
        self.lapse()
        self.someone_asks(LOCKER, None)

    @rule()
    def root_begins_to_remove_the_band_and_then_binds_it_again(self):
        life = self.life
        if (self.wear and self.wear.armed) or life.now < self.resume_until:
            self.locks_before = life.locks if self.locks_before is None else self.locks_before
        self.wears.pop(self.band, None)
        life.tell(events.Revoked(self.band))
        life.sense(self.band, events.Heard(), events.PulseSeen(), events.CleanBeats(reseated=True))
        assert not life.state.wearables[self.band].wear.is_ongoing, "a revoked device is worn"
        life.tell(events.EnrolledByRoot(self.band, at_the_machine=False))
        self.password_at, self.tries, self.misses, self.resume_until = life.now, 0, 0, -inf


SETTINGS = settings(max_examples=100, stateful_step_count=25)
TestPromises = Administered.TestCase
TestPromises.settings = SETTINGS


def told_instead(kind, other):
    """A fault: the machine takes each event of that kind for `other(event)`."""

    def handle(machine, now, event, rightly=Machine.handle):
        inner = event.event if isinstance(event, events.FromDevice) else event
        if isinstance(inner, kind):
            event = (
                other(inner) if inner is event else events.FromDevice(event.address, other(inner))
            )
        return rightly(machine, now, event)

    return handle


# Each is a faulty `Machine.handle`, and the complaint. None depends on how the machine is written.
FAULTS = {
    "a timed pause never ends": (told_instead(events.Paused, lambda _: events.Paused()), "pause"),
    "anyone may cancel the lock after a pause": (
        told_instead(events.Resumed, lambda _: events.Resumed(by_root=True)),
        "no lock after the pause",
    ),
    "sleep is not noticed": (told_instead(events.Slept, lambda _: events.Saved()), "no lock"),
    "every signal is as strong as at the desk": (
        told_instead(events.StrengthRead, lambda _: events.StrengthRead(DESK_DBM)),
        "no lock within 45 s|elsewhere|needed a tap",
    ),
    "every link is taken for a bonded one": (
        told_instead(events.Linked, lambda _: events.Linked(bonded=True)),
        "a grant without a trusted wear",
    ),
    "every second factor matches": (
        told_instead(events.Judged, lambda e: events.Judged(e.prompt, Decision.MATCH)),
        "passed without a match",
    ),
    "a logout is not noticed": (
        told_instead(events.Seated, lambda _: events.Seated(True)),
        "held with no session",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_it_finds_a_fault_that_is_put_in(fault, monkeypatch):
    handle, complaint = FAULTS[fault]
    monkeypatch.setattr(Machine, "handle", handle)
    quickly = settings(
        SETTINGS, max_examples=1000, phases=[Phase.generate], report_multiple_bugs=False
    )
    with pytest.raises(AssertionError, match=complaint):
        run_state_machine_as_test(Promises, settings=quickly)
