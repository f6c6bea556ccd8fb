"""A pause lets every device go. That must cost no lock, and win no trust."""

import pytest

from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.reasons import Ending, Purpose, Stage, Why
from tests.trust.life import DAY, HOUR, SUDO, Life
from tests.trust.watch_life import WatchLife


def pause(life, for_s=None):
    """The devices send for a moment more, and are then disconnected."""
    life.tell(events.Paused(for_s))
    life.live(3)
    for name in life.devices:
        life.sense(name, events.Streaming(None), events.Unlinked())
    return life


def reconnect(life, bonded=True):
    for name in life.devices:
        life.sense(name, events.Linked(bonded), events.Streaming(life.state.wearables[name].can))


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
    life.tell(events.Resumed())
    life.wait(HOUR)
    last = life.of_kind(effects.Changed)[-1]
    assert (last.stage, last.reason) == (Stage.ABSENT, Ending.PAUSE)
    assert life.locks == life.view.departures == 0


def test_what_a_device_sends_before_it_is_let_go_spends_no_try():
    life = Life("strap").at_work()
    life.tell(events.Paused())
    life.live(3)
    assert not life.match(True) and life.why(Action.REQUIRE, SUDO) is Why.PAUSED


@pytest.mark.parametrize(("gap_s", "resumes"), [(0, True), (HOUR, True), (5 * HOUR, False)])
def test_trust_crosses_even_the_shortest_pause_only_by_the_resume_match(gap_s, resumes):
    life = pause(Life("armband").at_work())
    life.wait(gap_s)
    life.tell(events.Resumed())
    reconnect(life)
    life.live(12)
    assert life.why() is Why.NOT_VOUCHED
    assert life.match(True, "armband") == resumes == (life.why() is None)
    assert [m.purpose for m in life.of_kind(effects.StartMatch)] == [Purpose.RESUME] * resumes


@pytest.mark.parametrize("stays_on", [True, False])
def test_a_watch_is_trusted_after_a_pause_if_it_still_has_its_key(stays_on):
    life = WatchLife().at_work()
    life.tell(events.Paused(DAY))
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
    assert life.locks == 0 and life.view.password_reason is Why.NOT_VOUCHED
    assert not life.view.is_armed and life.machine.is_guarded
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
    assert life.locks == 1 and life.view.departure_reason is Why.NOT_BACK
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


@pytest.mark.parametrize("set_back_s", [30, HOUR / 2, HOUR])
@pytest.mark.parametrize("running", [True, False])
def test_setting_the_date_back_does_not_lengthen_a_pause(running, set_back_s):
    life = Life("armband").at_work()
    life.tell(events.Paused(HOUR))
    life.now += HOUR - 10
    life.epoch -= set_back_s
    if running:
        life.wait(0)
    life.restart()
    assert life.view.paused_until == pytest.approx(life.date + 10, abs=1)
    life.wait(10)
    assert not life.view.is_paused


@pytest.mark.parametrize(("passed_s", "left_s"), [(600, 3000), (0, 3500), (-DAY, None)])
def test_after_a_reboot_a_pause_has_the_least_that_either_clock_leaves(passed_s, left_s):
    life = Life("armband").at_work()
    life.tell(events.Paused(HOUR))
    life.epoch, life.now, life.boot = life.date + passed_s - 100, 100, "second"
    life.restart()
    assert life.view.paused_until == (left_s and pytest.approx(life.date + left_s))


@pytest.mark.parametrize("after_s", [10, 601])
@pytest.mark.parametrize("by_root", [True, False])
def test_where_pausing_takes_the_password_so_does_cancelling_its_lock(by_root, after_s):
    life = pause(Life("armband", pause_needs_password=True).at_work(), 600)
    life.wait(after_s)
    for _ in range(2):
        life.tell(events.Resumed(by_root))
    assert not life.view.is_paused
    life.wait(13)
    assert life.locks == (not by_root)
