"""What an administrator can forbid, also while a wear is going on."""

import pytest

from heartauthd.common.vocabulary import Decision
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Overdue, Why
from heartauthd.wording import words
from tests.trust.life import HOUR, SUDO, Life
from tests.trust.watch_life import WatchLife


def test_without_the_heart_alone_no_match_is_tried_and_the_password_still_vouches():
    life = Life("strap", heart_alone=False)
    life.live(2)
    assert not life.match(True) and life.view.password_reason is Why.NOT_VOUCHED
    assert life.at_work().why() is None
    life.wait(20)
    life.live(12)
    assert not life.match(True) and life.why() is Why.NOT_VOUCHED


@pytest.mark.parametrize("resumed", [True, False])
def test_trust_by_a_match_lapses_when_the_heart_alone_is_turned_off_and_still_locks(resumed):
    life = Life("strap").at_work() if resumed else Life("strap")
    life.wait(20)
    life.live(12)
    assert life.match(True) and life.why() is None
    locks = life.locks
    life.configure(heart_alone=False)
    assert life.why() is Why.NOT_VOUCHED and life.locks == locks
    life.live(1, gait=Gait.STEPPING)
    assert life.locks == locks + 1


@pytest.mark.parametrize("change", [{"heart_alone": False}, {"block_reason": Why.EXCLUDED}])
def test_a_match_that_is_under_way_at_the_reload_earns_nothing(change):
    life = Life("strap")
    life.live(12)
    life.sense("strap", events.CleanBeats())
    life.configure(**change)
    life.sense("strap", events.MatchEnded(True))
    assert life.of_kind(effects.StartMatch) and not life.view.is_armed


def test_a_vouch_and_a_watchs_key_do_not_rest_on_the_heart():
    life, watch = Life("strap").at_work(), WatchLife().at_work()
    for each in (life, watch):
        each.configure(heart_alone=False)
    watch.away_for(HOUR)
    watch.live(12)
    assert life.why() is None and watch.unlock() is None


@pytest.mark.parametrize("settings", [{"heart_alone": False}, {"block_reason": Why.EXCLUDED}])
def test_the_second_factor_goes_on_asking_for_the_heart(settings):
    life = Life("strap", **settings)
    life.live(2)
    assert life.why(Action.REQUIRE, SUDO) is None
    life.heart = Decision.NO_MATCH
    assert life.why(Action.REQUIRE, SUDO) is Why.HEART_DIFFERS


@pytest.mark.parametrize(("hours", "said"), [(1, "1 hour"), (0.5, "0.5 hours"), (100, "100 hours")])
def test_the_password_is_due_after_the_hours_that_are_set(hours, said):
    life = WatchLife(password_s=hours * HOUR).at_work()
    life.away_for(hours * HOUR - 60)
    life.live(12)
    assert life.unlock() is None
    life.live(60)
    assert words(life.unlock()) == f"no password for {said}" and life.key is None


def test_shorter_hours_hold_at_once_and_longer_ones_bring_no_trust_back():
    life = WatchLife("armband").at_work()
    life.live(100)
    life.configure(password_s=60)
    assert life.unlock() == Overdue(60) and life.key is None
    life.configure(password_s=HOUR)
    life.live(2)
    assert life.unlock() is Why.NOT_VOUCHED


@pytest.mark.parametrize("block_reason", [Why.EXCLUDED, Why.GROUPS_UNKNOWN])
def test_nothing_unlocks_for_a_barred_user_but_the_lock_goes_on(block_reason):
    life = WatchLife("strap").at_work()
    life.configure(block_reason=block_reason)
    assert life.unlock() is block_reason and life.key is None
    assert life.password() is block_reason
    life.live(12)
    assert not life.match(True) and life.unlock() is block_reason and life.key is None
    assert life.view.password_reason is None  # It would not help.
    life.live(1, gait=Gait.STEPPING)
    assert life.locks == 1
    life.configure(block_reason=None)
    assert life.state.wearables["strap"].wear.reason is not block_reason
