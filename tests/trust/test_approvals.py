"""A passkey needs a trusted wear at the machine, and one confirmation for each use."""

import pytest

from heartauthd.common.vocabulary import Abilities
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Why
from tests.trust.life import SUDO, Life
from tests.trust.watch_life import WatchLife


def test_the_watch_names_the_site_and_one_press_covers_one_request():
    life = WatchLife().at_work()
    assert life.machine.doubt_for_passkeys() == ("bangle", None) and not life.buzzes
    first = life.begin_approval("example.org")
    shown = life.asked
    assert (shown.title, shown.detail) == ("example.org", "Sign in")
    life.press()
    second = life.begin_approval(wait_s=5)
    life.tell(life.answer(shown.proof, shown.nonce))
    assert life.outcome(first) is None and life.finish(second) is Why.NO_PRESS


def test_only_a_tap_after_the_request_counts():
    life = Life("strap").at_work()
    life.sense("strap", events.Tapped())
    life.live(1)
    number = life.begin_approval()
    assert life.answers[number] == effects.AskForTap(number)
    life.live(20)
    life.sense("strap", events.Tapped())
    assert life.outcome(number) is None


@pytest.mark.parametrize(
    "rival", [Life.begin_approval, lambda life: life.begin(Action.UNLOCK, SUDO)]
)
@pytest.mark.parametrize("new", [WatchLife, lambda: Life("strap")])
def test_two_requests_at_once_are_both_refused_and_so_is_one_just_after(new, rival):
    life = new().at_work()
    numbers = [life.begin_approval(), rival(life), life.begin_approval()]
    assert {life.outcome(number) for number in numbers} == {Why.TWO_REQUESTS}


def walk_off(life):
    life.live(3, -66, Gait.STEPPING)
    life.live(8, -66)


def relink(life, bonded, can):
    life.sense("armband", events.Linked(bonded), events.Streaming(can))
    life.at_work()


AGAINST = {
    Why.WEAKER: walk_off,
    Why.PAUSED: lambda life: life.tell(events.Paused()),
    Why.ACCOUNT_LOCKED: lambda life: setattr(life, "block_reason", Why.ACCOUNT_LOCKED),
    Why.NOT_VOUCHED: lambda life: (life.wait(20), life.live(12)),
    Why.NOT_BONDED: lambda life: relink(life, False, Abilities()),
    Why.CANNOT_CONFIRM: lambda life: relink(life, True, Abilities.of(True, motion=False)),
    Why.ONLY_LOCKS: lambda life: relink(life, True, Abilities.of(False, False)),
}


@pytest.mark.parametrize("why", AGAINST, ids=str)
def test_the_wearer_is_not_even_asked(why):
    AGAINST[why](life := Life("armband").at_work())
    assert life.outcome(life.begin_approval()) is why


def test_a_site_cannot_pester_the_wearer_or_use_up_the_requests_of_sudo():
    life = WatchLife().at_work()
    for _ in range(10):
        life.tell(events.HungUp(life.begin_approval()))
        assert life.asked is None
    assert life.outcome(life.begin_approval()) is Why.TOO_MANY_REQUESTS
    assert life.unlock(SUDO, press=True) is None
