"""Removing a trusted device is how a lost one is shut out."""

import pytest

from heartauthd.common.vocabulary import Abilities
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Ending
from tests.trust.life import HOUR, SUDO, Life
from tests.trust.watch_life import BANGLE, WatchLife

WHERE = {
    "here": lambda life: None,
    "in another room": lambda life: life.live(5, -88, Gait.STEPPING),
    "out of range": lambda life: life.wait(HOUR),
    "paused": lambda life: (life.tell(events.Paused()), life.wait(9 * HOUR)),
}


@pytest.mark.parametrize("where", WHERE)
@pytest.mark.parametrize("locks", [True, False])
def test_it_locks_wherever_the_device_is_and_whatever_the_settings(where, locks):
    WHERE[where](life := Life("armband", "strap", locks=locks).at_work())
    before = (life.locks + 1, life.view.departures + 1)
    life.tell(events.Revoked("armband"))
    assert (life.locks, life.view.departures) == before
    assert life.view.departure_reason is Ending.REMOVED


def test_a_watch_that_is_out_of_range_is_trusted_for_as_long_as_its_key_is_kept():
    life = WatchLife(locks=False).at_work()
    life.away_for(9 * HOUR)
    life.tell(events.Revoked(BANGLE))
    life.live(12)
    assert life.locks == 1 and life.key is None and life.unlock() is Ending.REMOVED


def test_nothing_trusts_it_again_while_the_removal_takes_its_time():
    life = Life("strap").at_work()
    waiting = life.begin(Action.UNLOCK, SUDO)
    life.tell(events.Revoked("strap"))
    life.sense("strap", events.Tapped())
    assert isinstance(life.answers[waiting], effects.Refuse)
    life.live(12)
    assert life.password() and not life.match(True)
    assert life.why() is life.why(Action.REQUIRE, SUDO) is Ending.REMOVED


def test_the_lock_outlasts_the_device_a_reload_and_a_silent_logind():
    life = Life("armband", locks=False).at_work()
    life.logind_works = False
    for event in (events.Revoked("armband"), events.Unbound("armband"), life.settings):
        life.tell(event)
    assert life.machine.is_guarded
    life.logind_works = True
    life.wait(2)
    assert life.locks == 1


def test_no_other_device_opens_that_lock_by_returning():
    life = Life("armband", "strap", unlock_on_return=True).at_work()
    life.live(3, gait=Gait.STEPPING)
    life.tell(events.Revoked("armband"))
    life.live(30)
    assert life.is_locked and life.why() is None


@pytest.mark.parametrize(
    "event",
    [events.Revoked("armband"), events.Unbound("armband"), events.Bound("armband", Abilities())],
)
def test_any_way_of_replacing_a_device_locks_if_it_was_trusted(event):
    trusted, untrusted = Life("armband").at_work(), Life("armband")
    untrusted.live(12)
    for life in (trusted, untrusted):
        life.tell(event)
    assert (trusted.locks, untrusted.locks) == (1, 0)


def test_root_can_bind_it_again_after_a_removal_that_failed():
    life = Life("armband").at_work()
    life.tell(events.Revoked("armband"))
    life.tell(events.EnrolledByRoot("armband", at_the_machine=True))
    assert life.at_work().why() is None
