"""A password counts only for a device that is at the machine, or is about to be."""

import pytest

from heartauthd.common.vocabulary import Abilities, Decision
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Ending, Stage, Why
from tests.trust.life import DESK_DBM, HOUR, SUDO, Life
from tests.trust.watch_life import WatchLife


def level(life):
    return life.state.wearables[life.devices[0]].presence.level


def stage(life):
    return life.state.wearables[life.devices[0]].wear.stage


def stolen(life):
    """It is put on another wrist, which the accelerometer need not have felt."""
    life.at_work()
    if isinstance(life, WatchLife):
        life.take_off()
        life.put_on()
    else:
        life.sense(life.devices[0], events.WearBroken(Ending.PULSE))
    return life


@pytest.mark.parametrize("dbm", [-92, -70])
@pytest.mark.parametrize("new", [WatchLife, lambda: Life("armband")])
def test_a_device_that_is_elsewhere_gets_no_trust_and_does_not_move_the_level(new, dbm):
    life = stolen(new())
    life.live(12, dbm)
    assert life.password() is Why.ELSEWHERE
    life.live(70, dbm)
    assert level(life) == DESK_DBM and life.view.password_reason is Why.ELSEWHERE
    life.live(20)  # The thief comes to the desk.
    assert life.why() is Why.ELSEWHERE


def test_passwords_cannot_walk_the_level_away_step_by_step():
    life = Life("armband").at_work()
    for dbm in range(DESK_DBM - 4, -95, -4):
        life.live(8, dbm, Gait.STIRRING)
        life.password()
        life.live(20, dbm, Gait.STIRRING)
    assert level(life) >= DESK_DBM - 8


def test_a_signal_that_was_only_blocked_for_a_moment_counts():
    life = Life("armband")
    life.live(6, -75)
    life.password()
    life.live(8)
    assert life.why() is None


@pytest.mark.parametrize("dbm", [-78, None])
def test_root_can_say_that_the_desk_has_changed(dbm):
    life = Life("armband")
    life.live(12, dbm)
    life.password()
    life.live(12, dbm)
    assert stage(life) is Stage.ARMED
    life.tell(events.DeskConfirmed())
    life.live(12, dbm)
    assert level(life) == dbm and stage(life) is Stage.ARMED
    assert life.password() is None and life.why() is None


def test_a_laptop_that_has_been_on_a_lap_takes_the_password_on_its_stand():
    life = Life("armband")
    for dbm in (-44, -60):
        life.sense("armband", events.WearBroken(Ending.PULSE))
        life.live(12, dbm)
        assert life.password() is None
        life.live(12, dbm)
        assert level(life) == dbm


# Logging out and in.


def held(life):
    return [True, *(effect.on for effect in life.of_kind(effects.HoldDevices))][-1]


def log_out(life):
    life.tell(events.Seated(False))
    for name in life.devices:
        life.sense(name, events.Streaming(None), events.Unlinked())
    life.wait(HOUR)
    return life


def connect(life, after_s):
    life.wait(after_s)
    life.sense(life.devices[0], events.Linked(bonded=True), events.Streaming(Abilities()))


def test_a_logout_lets_the_devices_go_with_no_lock_and_a_prompt_takes_them_for_a_while():
    life = log_out(Life("strap").at_work())
    assert not held(life) and life.locks == life.view.departures == 0
    assert life.view.doubts["strap"].reason is Why.LOGGED_OUT
    life.ask()
    assert held(life)
    life.wait(46)
    assert not held(life)
    life.tell(events.Seated(True))
    assert held(life)


def test_with_first_login_they_are_held_without_a_session():
    assert held(log_out(Life("strap", first_login=True)))


@pytest.mark.parametrize(
    ("after_s", "dbm", "counts"),
    [(3, -55, True), (25, -55, True), (40, -55, False), (3, -90, False)],
)
def test_a_password_at_login_counts_if_the_link_comes_just_after_it(after_s, dbm, counts):
    life = log_out(Life("armband"))
    assert life.ask(Action.VOUCH, SUDO).is_pending
    life.tell(events.Seated(True))
    connect(life, after_s)
    life.live(3, dbm)
    assert (stage(life) is Stage.TRUSTED) == counts


def test_in_a_session_a_password_does_not_wait_for_a_band_to_be_put_on():
    life = Life("armband")
    assert life.password() is Why.NOTHING_WORN
    life.live(5)
    assert stage(life) is Stage.WORN


@pytest.mark.parametrize(("after_s", "counts"), [(5, True), (55, True), (65, False)])
def test_it_waits_a_minute_for_a_watch_that_a_phone_has(after_s, counts):
    life = WatchLife().at_work()
    life.link(False)
    life.take_off()
    life.wait(9 * HOUR)
    life.put_on()
    life.password()
    life.away_for(after_s)
    life.live(4)
    assert (life.unlock() is None) == counts


def test_a_second_factor_at_login_waits_for_the_link_the_pulse_and_enough_beats():
    life = log_out(Life("strap"))
    life.heart = Decision.UNDECIDED
    number = life.begin(Action.REQUIRE, SUDO)
    connect(life, 3)
    life.live(8)
    assert life.answers[number] == effects.AskToWait(number)
    life.heart = Decision.MATCH
    life.sense("strap", events.CleanBeats())
    assert life.outcome(number) is None and life.view.second_factor_failures == 0
    number = log_out(life).begin(Action.REQUIRE, SUDO)
    life.wait(20)
    assert life.outcome(number) is Why.NOT_CONNECTED
