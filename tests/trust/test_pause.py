"""A pause lets every device go. That must cost no lock, and win no trust."""

import pytest

from heartauthd.trust import effects, events
from heartauthd.trust.device.wear import Stage
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Ending, Purpose, Why
from tests.trust.life import DAY, HOUR, SUDO, Life
from tests.trust.watch_life import WatchLife


def pause(life, for_s=None):
    """The devices send for a moment more, and are then disconnected."""
    life.tell(events.Paused(True, for_s))
    life.live(3)
    for name in life.devices:
        life.sense(name, events.Streaming(None), events.Unlinked())
    return life


def reconnect(life, bonded=True):
    for name in life.devices:
        life.sense(name, events.Linked(bonded), events.Streaming(life.machine.wearables[name].can))


def run_out(*devices, **settings):
    """At the moment that a timed pause ends."""
    life = pause(Life(*devices, **settings).at_work(), 600)
    life.wait(597)
    assert life.of_kind(effects.PauseEnded) and life.locks == 0
    return life


@pytest.mark.parametrize("device", ["strap", "armband", "watch"])
@pytest.mark.parametrize("for_s", [None, DAY])
def test_pausing_and_resuming_by_hand_lock_nothing_and_blame_no_link(device, for_s):
    life = pause(Life(device).at_work(), for_s)
    life.wait(HOUR)
    assert not life.machine.is_guarded
    life.tell(events.Paused(False))
    life.wait(HOUR)
    last = life.of_kind(effects.Changed)[-1]
    assert (last.stage, last.reason) == (Stage.ABSENT, Ending.PAUSE)
    assert life.locks == life.machine.departures == 0


def test_what_a_device_sends_before_it_is_let_go_spends_no_try():
    life = Life("strap").at_work()
    life.tell(events.Paused(True))
    life.live(3)
    assert not life.match(True) and life.why(Action.REQUIRE, SUDO) is Why.PAUSED


@pytest.mark.parametrize(("gap_s", "resumes"), [(0, True), (HOUR, True), (5 * HOUR, False)])
def test_trust_crosses_even_the_shortest_pause_only_by_the_resume_match(gap_s, resumes):
    life = pause(Life("armband").at_work())
    life.wait(gap_s)
    life.tell(events.Paused(False))
    reconnect(life)
    life.live(12)
    assert life.why() is Why.NOT_VOUCHED
    assert life.match(True, "armband") == resumes == (life.why() is None)
    assert [m.purpose for m in life.of_kind(effects.StartMatch)] == [Purpose.RESUME] * resumes


@pytest.mark.parametrize("stays_on", [True, False])
def test_a_watch_is_trusted_after_a_pause_if_it_still_has_its_key(stays_on):
    life = WatchLife().at_work()
    life.tell(events.Paused(True, DAY))
    life.link(False)
    if not stays_on:
        life.take_off()
        life.put_on()
    life.wait(DAY)
    life.link(True)
    life.live(310)
    assert (life.unlock() is None) == stays_on and life.locks == (not stays_on)


def test_a_wearer_who_is_here_when_the_pause_ends_has_time_to_match():
    life = run_out("armband")
    life.wait(10)
    reconnect(life)
    life.wait(20)
    life.live(120)
    assert life.match(True, "armband")
    life.wear_for(HOUR)
    assert life.locks == 0 and life.why() is None and not life.stored.lock_due


@pytest.mark.parametrize("typed", [True, False])
def test_a_device_that_cannot_match_leaves_five_minutes_for_the_password(typed):
    reconnect(life := run_out("watch"))
    life.live(295)
    assert life.locks == 0 and life.machine.why_password() is Why.NOT_VOUCHED
    assert not life.machine.is_armed and life.machine.is_guarded
    if typed:
        life.password()
    life.live(10)
    assert life.locks == (not typed)


def here(life, then):
    reconnect(life)
    life.live(50)
    assert life.locks == 0
    then()


def far(life):
    reconnect(life)
    life.live(20, -88)
    assert life.match(True, "armband")
    life.live(25, -88)


GONE = {
    "out of range": lambda life: life.wait(13),
    "the device lies on the desk": lambda life: (reconnect(life), life.wait(45)),
    "in another room": far,
    "someone else wears it": lambda life: here(life, lambda: life.match(False, "armband")),
    "walks off": lambda life: here(life, lambda: life.live(1, gait=Gait.STEPPING)),
    "takes it off": lambda life: here(
        life, lambda: life.sense("armband", events.WearBroken(Ending.PULSE))
    ),
    "the machine sleeps": lambda life: life.tell(events.Slept()),
    "the daemon restarts": lambda life: life.restart(),
}


@pytest.mark.parametrize("how", GONE)
def test_whoever_is_not_back_after_a_timed_pause_is_locked_once(how):
    GONE[how](life := run_out("armband"))
    assert life.locks == 1 and life.machine.left_because is Why.NOT_BACK
    life.wait(0)
    assert life.locks == 1 and not life.stored.lock_due


@pytest.mark.parametrize("meanwhile", [Life.password, Life.restart, lambda life: pause(life, 50)])
def test_nothing_during_the_pause_cancels_the_lock_at_its_end(meanwhile):
    meanwhile(life := pause(Life("armband").at_work(), 60))
    assert life.locks == 0
    life.wait(120)
    assert life.locks == 1


def test_a_pause_that_began_with_nothing_armed_ends_with_no_lock():
    life = pause(Life("armband"), 60)
    life.wait(HOUR)
    assert life.locks == 0


def test_a_pause_that_ends_while_no_daemon_runs_locks_at_the_next_start():
    life = pause(Life("armband").at_work(), 60)
    life.now += 100
    life.restart()
    assert life.locks == 1 and not life.stored.paused and not life.stored.lock_due


@pytest.mark.parametrize("running", [True, False])
def test_setting_the_date_back_does_not_lengthen_a_pause(running):
    life = Life("armband").at_work()
    life.tell(events.Paused(True, HOUR))
    life.epoch -= 365 * DAY
    if running:
        life.wait(0)
        assert life.machine.ledger.paused_until == pytest.approx(life.date + HOUR, abs=1)
    life.restart()
    assert life.machine.ledger.paused == running
    life.wait(HOUR)
    assert not life.machine.ledger.paused
