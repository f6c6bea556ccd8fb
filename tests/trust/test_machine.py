"""The machine's rules, each as a short list of events on a fake clock."""

from dataclasses import replace

import pytest

from heartauthd.common.vocabulary import Abilities, Decision, SavedState
from heartauthd.trust import effects, events
from heartauthd.trust.effects import AskForTap, Dismiss
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.machine import is_exempt
from heartauthd.trust.reasons import Away, Ending, Overdue, Purpose, Stage, Why
from heartauthd.wording import words
from tests.trust.life import DATE, DAY, DESK_DBM, HOUR, LOCKER, SUDO, Life


def stage(life, name=None):
    return life.state.wearables[name or life.devices[0]].wear.stage


def walk_to(life, dbm):
    life.live(5, -75, Gait.STEPPING)
    life.live(8, dbm)


@pytest.fixture
def life():
    return Life("armband").at_work()


def test_every_reason_has_its_words():
    assert all(words(reason) for kind in (Away, Ending, Purpose, Why) for reason in kind)


# Unlocking.

AGAINST = {
    Why.PAUSED: lambda life: life.tell(events.Paused()),
    Why.ACCOUNT_LOCKED: lambda life: setattr(life, "block_reason", Why.ACCOUNT_LOCKED),
    Why.ACCOUNT_UNKNOWN: lambda life: setattr(life, "block_reason", Why.ACCOUNT_UNKNOWN),
    Why.NOT_CONNECTED: lambda life: (life.sense("armband", events.Unlinked()), life.ask()),
    Why.STARTING: lambda life: (life.sense("armband", events.Streaming(None)), life.ask()),
    Why.OUT_OF_REACH: lambda life: life.wait(6),
    Why.NO_CLEAR_PULSE: lambda life: life.sense("armband", events.Heard(lifeless_s=8)),
    Why.CHANGED: lambda life: life.heart_changes("armband"),
    Why.FAR: lambda life: walk_to(life, -88),
    Why.MOVING: lambda life: life.live(1, gait=Gait.STEPPING),
    Overdue(HOUR): lambda life: (life.configure(password_s=HOUR), life.wear_for(HOUR)),
    Why.NO_DEVICE: lambda life: life.tell(events.Unbound("armband")),
    Why.TOO_MANY_FAILURES: lambda life: [
        life.tell(events.Verified(Decision.NO_MATCH)) for _ in range(5)
    ],
    Ending.CONTACT: lambda life: life.sense("armband", events.SkinReported(False)),
    Ending.STRANGER: lambda life: life.sense("armband", events.WearBroken(Ending.STRANGER)),
}


@pytest.mark.parametrize("why", AGAINST, ids=str)
def test_any_one_fact_against_refuses_and_no_tap_helps(life, why):
    assert life.why() is None
    AGAINST[why](life)
    life.sense("armband", events.Tapped())
    assert life.why() == why


def test_half_a_minute_without_a_clear_pulse_refuses(life):
    for _ in range(31):
        assert life.why() is None
        life.now += 1
        life.sense("armband", events.Heard(), events.StrengthRead(DESK_DBM))
    assert life.why() is Why.NO_CLEAR_PULSE


def test_a_fact_that_could_not_be_found_refuses(life):
    for facts, why in (((), Why.UNIDENTIFIED), ((LOCKER,), Why.ACCOUNT_UNKNOWN)):
        life.machine.handle(life.now, events.Asked(99, Action.UNLOCK, is_root=False))
        life.tell(events.Gathered(99, *facts))
        assert life.answers[99].doubt.reason is why


def test_sudo_takes_a_fresh_tap_and_each_tap_counts_once(life):
    life.sense("armband", events.Tapped())
    life.live(5)
    assert life.why(caller=SUDO) is AskForTap
    assert life.why(caller=SUDO, tap=True) is None
    assert life.why(caller=SUDO) is AskForTap


@pytest.mark.parametrize(
    ("asked", "lag_s", "wait_s"), [({}, 0, 4), ({}, 1.4, 5), ({"typed": False}, 0, 6)]
)
def test_a_tap_is_waited_for_only_so_long(life, asked, lag_s, wait_s):
    life.sense("armband", events.Moved(Gait.STILL, lag_s))
    number = life.begin(Action.UNLOCK, SUDO, **asked)
    life.live(wait_s)
    assert life.answers[number] == AskForTap(number) and len(life.of_kind(AskForTap)) == 1
    life.live(1)
    assert life.answers[number].doubt.reason is Why.NO_TAP


def test_a_typed_password_at_sudo_is_answered_before_anything_is_looked_up(life):
    life.sense("armband", events.Tapped())
    gathered = len(life.of_kind(effects.Gather))
    assert life.why(caller=SUDO, typed=True) is Why.TYPED
    assert life.why(caller=SUDO) is Why.TYPED  # The same try, through a stack that it includes.
    assert len(life.of_kind(effects.Gather)) == gathered


@pytest.mark.parametrize("dbm", [-68, None])
def test_a_tap_settles_doubtful_presence_but_never_for_a_typed_password(life, dbm):
    walk_to(life, dbm)
    life.sense("armband", events.Tapped())
    assert life.why(typed=True) is Why.TYPED
    life.live(20, dbm)
    assert life.state.wearables["armband"].presence.level == DESK_DBM
    assert life.why(typed=False, tap=True) is None and life.why() is None


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize("tap_wait_s", [0, 4])
def test_ten_requests_for_a_tap_are_all_that_an_hour_allows(life, tap_wait_s, at_once):
    life.configure(tap_wait_s=tap_wait_s)
    walk_to(life, -68)
    numbers = [(life.begin if at_once else life.ask)(Action.UNLOCK) for _ in range(10)]
    for number in numbers * at_once:
        life.tell(events.HungUp(number))
    life.sense("armband", events.Tapped())
    assert life.why() is Why.WEAKER
    life.configure(tap_wait_s=4)
    life.wear_for(HOUR, -68)
    assert life.why(tap=True) is None


def test_a_device_that_cannot_confirm_is_not_asked_to(life):
    life.sense("armband", events.Streaming(Abilities.of(waveform=True, motion=False)))
    life.sense("armband", events.Tapped())
    assert life.why(caller=SUDO) is Why.NO_TAP


def test_the_device_that_is_here_unlocks_and_one_that_only_locks_adds_nothing():
    life = Life("watch", "armband", "strap").at_work()
    life.live(6, only=["watch", "strap"])
    assert life.why() is None
    life.live(6, only=["watch"])
    assert life.why() is Why.OUT_OF_REACH and life.why(Action.REQUIRE) is Why.OUT_OF_REACH
    alone = Life("watch").at_work()
    assert alone.why() is alone.why(Action.REQUIRE) is Why.ONLY_LOCKS


# Vouching and arming.


def test_a_vouch_in_two_steps_needs_both_and_no_unlock_between():
    life = Life("armband")
    life.live(2)
    assert life.why(Action.VOUCH_CONFIRM, SUDO) is Dismiss
    assert life.why(Action.VOUCH_BEGIN, SUDO) is Dismiss and stage(life) is Stage.WORN
    assert life.why(Action.VOUCH_CONFIRM, SUDO) is None and stage(life) is Stage.TRUSTED
    assert life.why(caller=SUDO, tap=True) is None
    assert life.why(Action.VOUCH_BEGIN, SUDO) is life.why(Action.VOUCH_CONFIRM, SUDO) is Dismiss


def test_a_password_never_vouches_for_a_wear_that_began_while_its_caller_was_looked_up():
    life = Life("armband")
    life.machine.handle(life.now, events.Asked(99, Action.VOUCH, is_root=True))
    life.live(3)
    life.tell(events.Gathered(99, SUDO, block_reason=None))
    assert life.answers[99].doubt.reason is Why.NOTHING_WORN and stage(life) is Stage.WORN


@pytest.mark.parametrize("name", ["watch", "armband", "strap"])
def test_a_password_at_a_locker_arms_any_device_and_trusts_none(name):
    life = Life(name)
    life.live(2)
    assert life.why(Action.VOUCH, LOCKER) is Why.ARMED and life.machine.is_guarded
    assert life.why() is not None
    life.wait(13)
    assert life.locks == 1
    life.live(2)
    assert name == "strap" or not life.match(True, name)  # There is no trust to resume.


def test_arming_moves_neither_the_desks_level_nor_the_wearer():
    life = Life("strap")
    life.live(2)
    life.match(True)
    walk_to(life, -68)
    life.why(Action.VOUCH, LOCKER)
    life.live(20, -68)
    assert life.why() is AskForTap and life.state.wearables["strap"].presence.level == DESK_DBM


# Matches.


def test_a_drop_of_5_s_changes_nothing_and_a_lost_link_resumes_by_one_try(life):
    life.wait(5)
    life.live(1)
    assert stage(life) is Stage.TRUSTED
    for away_s, matched, tried in ((3 * HOUR, True, True), (HOUR, False, True), (20, True, False)):
        life.wait(away_s)
        life.live(1)
        assert life.match(matched, "armband") == tried
        assert (stage(life) is Stage.TRUSTED) == (matched and tried)


def test_after_four_hours_it_does_not_resume(life):
    life.wait(4 * HOUR + 14)
    life.live(1)
    assert not life.match(True, "armband")


def test_a_bonded_device_that_is_slow_to_start_gets_longer(life):
    life.sense("armband", events.Unlinked(), events.Linked(bonded=True, warm_up_s=30))
    life.wait(40)
    assert stage(life) is Stage.TRUSTED
    life.wait(4)
    assert life.locks == 1


def test_signal_that_was_stamped_before_a_vouch_does_not_undo_it(life):
    life.password()
    life.machine.handle(life.now - 20, events.FromDevice("armband", events.Heard()))
    assert life.why() is None


def test_a_try_is_paid_for_before_it_is_scored_and_five_outlast_restarts():
    life = Life("strap")
    for _ in range(5):
        life.live(1)
        life.sense("strap", events.CleanBeats())
        life.restart()
    life.live(1)
    assert not life.match(True) and life.why() is Why.TOO_MANY_FAILURES


def test_a_store_that_cannot_be_written_at_the_start_gives_no_new_tries():
    life = Life("strap")
    life.disk_works = False
    life.restart()
    life.live(2)
    assert not life.match(True) and life.why() is Why.FAILURES_NOT_KEPT
    assert life.password() is None and life.why() is None


def test_a_match_of_verify_takes_back_its_own_misses_and_none_of_the_daemons():
    life = Life("strap")
    life.live(2)
    life.match(False)
    for decision in [Decision.NO_MATCH, Decision.MATCH] * 6:
        life.tell(events.Verified(decision))
    assert life.view.failures == 1 and life.machine.may_verify


@pytest.mark.parametrize("may_resume", [False, True])
def test_a_new_link_without_a_bond_inherits_no_trust_and_locks_nothing(may_resume):
    life = Life("armband", resume_unbonded=may_resume).at_work()
    life.sense("armband", events.Unlinked())
    life.wait(2)
    life.sense("armband", events.Linked(bonded=False), events.Streaming(Abilities()))
    life.live(6)
    assert life.why() is Why.UNBONDED_LINK and life.locks == 0 and life.machine.is_guarded
    assert life.match(True, "armband") == may_resume == (life.why() is None)


def test_a_resumed_wear_lasts_no_longer_than_the_password_that_vouched_for_it():
    life = Life("armband", password_s=HOUR).at_work()
    life.wait(HOUR - 60)
    assert life.password() is Why.NOTHING_WORN
    life.wait(60)
    life.live(12)
    assert not life.match(True, "armband")


def test_a_second_factor_has_five_tries_of_its_own_which_outlast_a_restart():
    life = Life("strap", stored=SavedState(failures=5))
    life.heart = Decision.NO_MATCH
    for _ in range(5):
        life.live(2)
        assert life.why(Action.REQUIRE) is Why.HEART_DIFFERS
        assert life.why(Action.REQUIRE)  # On the same signal, which costs nothing.
        life.restart()
    life.live(2)
    life.heart = Decision.MATCH
    assert life.why(Action.REQUIRE) is Why.SECOND_FACTOR_SPENT
    life.password()
    assert life.why(Action.REQUIRE) is None


def test_a_second_factor_matches_afresh_once_the_heart_has_begun_to_change():
    life = Life("strap")
    life.live(2)
    life.match(True)
    life.heart = Decision.NO_MATCH
    assert life.why(Action.REQUIRE) is None
    life.heart_changes("strap")
    assert life.why(Action.REQUIRE) is Why.HEART_DIFFERS


def test_nobody_is_exempt_while_an_unreadable_enrolment_may_be_theirs():
    machines = {"alice": Life("strap").machine, "bob": Life("watch").machine}
    accounts = {"alice": 2, "bob": 3, "unreadable": 4}
    assert [is_exempt(uid, machines, accounts) for uid in (1, 2, 3, 4)] == [True, False] * 2
    assert not is_exempt(1, machines, accounts | {"al?ce": "al?ce"})


# Learning.


def offered_on(life):
    before = len(life.of_kind(effects.Learn))
    life.sense(life.devices[0], events.MomentFound())
    return [learn.day.number for learn in life.of_kind(effects.Learn)[before:]]


def test_two_days_take_two_wears_two_passwords_and_a_night():
    life = Life("strap").at_work()
    assert offered_on(life) == [1]
    life.wait(19 * HOUR)
    assert offered_on(life.at_work()) == [1]
    life.wait(2 * HOUR)
    assert offered_on(life.at_work()) == [1]
    life.epoch += 9 * HOUR
    life.wait(0)
    life.password()
    assert offered_on(life) == [1] and offered_on(life) == []
    life.wait(10 * HOUR)
    life.live(1)
    assert life.match(True) and offered_on(life) == []
    assert offered_on(life.at_work()) == [2]


def test_a_resumed_wear_is_the_same_wear_and_a_setting_turns_learning_off(life):
    assert offered_on(life) == [1] and offered_on(life) == []
    life.epoch += 20 * HOUR
    life.wait(60)
    life.live(1)
    assert life.match(True, "armband") and offered_on(life.at_work()) == []
    assert offered_on(Life("strap", learn=False).at_work()) == []


# Locking.


@pytest.mark.parametrize(("up_s", "down_s"), [(18, 6.5), (3, 11), (60, 0)])
@pytest.mark.parametrize("dbm", [-88, None, False])
def test_a_signal_that_falls_or_cannot_be_read_locks_within_45_s(life, dbm, up_s, down_s):
    began = life.now
    while not life.locks:
        assert life.now - began < 45
        for _ in range(up_s):
            life.live(not life.locks, dbm, Gait.STIRRING)
        life.wait(down_s)
    assert life.view.departure_reason is Away.WEAK


def test_a_broker_that_hangs_just_after_the_password_locks_too(life):
    life.password()
    life.live(45, False, Gait.STIRRING)
    assert life.locks == 1


def test_gaps_and_one_fade_after_a_slow_start_lock_nobody_who_is_there(life):
    for _ in range(10):
        life.live(18, gait=Gait.STIRRING)
        life.wait(6.5)
    life.live(1)
    life.sense("armband", events.Linked(bonded=True, warm_up_s=30))
    life.wait(38)
    life.live(2, -88)
    life.live(60, gait=Gait.STIRRING)
    assert life.locks == 0


def test_with_two_devices_a_walk_locks_once_and_an_ending_only_if_it_is_the_last():
    life = Life("armband", "strap", "watch").at_work()
    life.live(3, gait=Gait.STEPPING, only=["strap"])
    assert life.locks == 1 and life.why() is not None
    life.live(10)
    life.live(14, only=["strap", "watch"])
    assert life.locks == 1 and life.why() is None
    life.live(14, only=["watch"])  # It may lie on a table, so it holds no lock off.
    assert life.locks == 2


def test_with_the_lock_off_a_departure_is_only_counted():
    life = Life("armband", locks=False).at_work()
    walk_to(life, -88)
    assert (life.locks, life.view.departures, life.machine.is_guarded) == (0, 1, False)


def test_a_treadmill_desk_with_a_tap_for_every_unlock():
    life = Life("armband", walking=False, always_tap=True).at_work()
    life.live(60, gait=Gait.STEPPING)
    assert life.locks == 0 and life.why() is AskForTap and life.why(tap=True) is None


def test_a_lock_is_asked_for_until_logind_answers_or_the_password_is_typed(life):
    life.logind_works = False
    life.wait(13)
    life.wait(2)
    assert len(life.of_kind(effects.LockSessions)) == 2 and life.machine.is_guarded
    assert life.view.unconfirmed_locks == 1
    life.logind_works = True
    life.wait(2)
    assert life.locks == 1 and not life.machine.is_guarded

    life.at_work().logind_works = False
    life.wait(13)
    life.password()
    life.logind_works = True
    life.wait(2)
    assert life.locks == 1


@pytest.mark.parametrize("reports", [True, False])
def test_a_lock_that_the_desktop_does_not_report_is_named(life, reports):
    life.reports_locks = reports
    for seconds in (13, 1, 4, 1):
        life.wait(seconds)
    assert len(life.of_kind(effects.LockUnconfirmed)) == (not reports) and life.locks == 1


def test_a_lock_that_crosses_an_unlock_is_asked_for_again(life):
    assert life.why() is None
    life.tell(events.Slept())
    life.is_locked = False
    for _ in range(10):
        life.wait(1)
    assert life.locks == 2


@pytest.mark.parametrize(
    "but",
    [
        None,
        lambda life: life.tell(events.LockSeen("1")),
        lambda life: setattr(life, "block_reason", Why.ACCOUNT_LOCKED),
        lambda life: setattr(life, "block_reason", Why.ACCOUNT_UNKNOWN),
        lambda life: life.configure(unlock_on_return=False),
        lambda life: life.configure(always_tap=True),
        lambda life: (life.tell(events.Slept()), life.at_work()),
    ],
)
def test_coming_back_opens_only_a_lock_that_was_made_for_leaving(but):
    life = Life("armband", unlock_on_return=True).at_work()
    walk_to(life, -88)
    life.sense("armband", events.Tapped())
    life.live(8, -68)
    assert life.is_locked
    if but:
        but(life)
    life.live(15)
    assert life.is_locked == bool(but)


@pytest.mark.parametrize(("was_locked", "reports"), [(True, True), (False, False)])
def test_a_lock_that_may_be_the_users_own_stays(was_locked, reports):
    life = Life("armband", unlock_on_return=True).at_work()
    life.is_locked, life.reports_locks = was_locked, reports
    walk_to(life, -88)
    life.is_locked = True
    life.live(15)
    assert life.is_locked and not life.machine._locking.is_busy


@pytest.mark.parametrize(
    "way_in",
    [
        lambda life: life.ask(),
        lambda life: life.password(),
        lambda life: life.tell(events.Seated(False)),
    ],
)
def test_an_unreported_lock_is_presumed_until_its_locker_is_passed(way_in):
    life = back_at_an_unreported_lock()
    way_in(life)
    assert [effect.on for effect in life.of_kind(effects.PresumeLocked)] == [True, False]


@pytest.mark.parametrize("action", [Action.REQUIRE, Action.VOUCH])
def test_a_locker_that_has_not_had_the_right_password_is_presumed_to_be_up(action):
    life = back_at_an_unreported_lock()
    life.ask(action)
    assert life.machine.is_presumed_locked


def test_a_lock_that_logind_refuses_is_presumed_since_the_notifier_runs_a_locker():
    life = Life("armband").at_work()
    life.logind_works = False
    walk_to(life, -88)
    assert life.machine.is_presumed_locked


def back_at_an_unreported_lock():
    life = Life("armband").at_work()
    life.reports_locks = False
    assert life.why() is None
    walk_to(life, -88)
    assert life.why() is Why.FAR
    life.live(15)
    assert life.machine.is_presumed_locked
    return life


@pytest.mark.parametrize("reports", [True, False])
def test_no_lock_is_presumed_for_good_behind_a_locker_that_never_asks(reports):
    life = Life("armband").at_work()
    life.reports_locks = reports
    walk_to(life, -88)
    assert life.machine.is_presumed_locked == (not reports)
    life.live(15)
    assert not life.machine.is_presumed_locked


@pytest.mark.parametrize(
    ("ahead_s", "tried"), [(-71 * HOUR, True), (-73 * HOUR, False), (DAY, False)]
)
def test_a_stored_password_counts_for_72_hours_and_not_from_the_future(ahead_s, tried):
    life = Life("strap", stored=SavedState(password_time=DATE + ahead_s))
    life.live(1)
    assert life.match(True) == tried


def test_an_unlock_through_a_locker_that_borrows_login_waits_for_enter(life):
    noctalia = replace(LOCKER, service="login")
    assert life.why(caller=noctalia) is Why.EAGER_AS_LOGIN
    assert life.why(caller=replace(noctalia, after_enter=True)) is None
