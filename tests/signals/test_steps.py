from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks import hands, presence
from heartauthd.signals.samples import Motion
from heartauthd.signals.steps import StepCounter


def steps(magnitude_g, rate_hz=50, packet=36):
    counter = StepCounter()
    for at in range(0, len(magnitude_g), packet):
        counter.add(Motion(at / rate_hz, rate_hz, magnitude_g[at : at + packet]))
    return counter.steps


def bounce(per_second, size_g, seconds, rate_hz=50):
    times_s = np.arange(int(seconds * rate_hz)) / rate_hz
    rest = np.ones(5 * rate_hz)
    return np.r_[rest, 1 + size_g * np.sin(2 * np.pi * per_second * times_s), rest]


@settings(max_examples=30)
@given(st.floats(1.4, 2.4), st.sampled_from([25, 32, 52, 200]), st.integers(1, 3000))
def test_a_walk_is_counted_at_any_pace_rate_and_packet_size(per_second, rate_hz, packet):
    counted = steps(bounce(per_second, 0.25, 20, rate_hz), rate_hz, packet)
    assert counted == pytest.approx(20 * per_second, abs=2)


@pytest.mark.parametrize(
    "motion_g",
    [
        pytest.param(bounce(2, 0.5, 3), id="reaching"),
        pytest.param(bounce(3.2, 0.1, 60), id="a bouncing knee"),
        pytest.param(bounce(0.4, 0.3, 60), id="turning the chair"),
        pytest.param(np.random.default_rng(0).normal(1, 0.1, 30_000), id="typing"),
        pytest.param(1 + 1.5 * (np.arange(3000) % 25 < 2), id="drumming"),
        pytest.param(np.full(1000, np.nan), id="no numbers"),
    ],
)
def test_other_movements_are_no_steps(motion_g):
    assert steps(motion_g) == 0


def test_real_walks_lock_and_real_desk_work_does_not(corpora):
    paths = (p for p in corpora.glob("desk/*.gz") if p.name[:6] not in presence.TUNED_ON)
    traces = [presence.Trace.of_desk(path) for path in paths]
    delays_s = [trace.walk_delay_s() for trace in traces]
    assert len(traces) == 5 and np.median(delays_s) <= 7 and max(delays_s) <= 12
    assert sum(len(trace.false_locks_s()) for trace in traces) <= 1


def test_real_desk_work_is_rarely_a_double_tap_and_plausible_taps_count(corpora):
    traces = [presence.Trace.of(path) for path in sorted(corpora.glob("wrist-lab/*.zip"))[:12]]
    windows = sum(len(trace.by_second) for trace in traces) / 5
    assert sum(trace.taps() for trace in traces) / windows <= 0.0006
    assert presence.taps_counted(presence.Trace("at rest", np.ones(10_000), 50), 200) > 0.9


@pytest.mark.parametrize("rate_hz", [12.5, 52])
def test_a_real_watch_locks_on_a_walk_and_not_at_work_or_at_the_wheel(corpora, rate_hz):
    def trace(name):
        return presence.Trace.of_bangle(corpora / f"bangle/motion-{name}.csv.gz", rate_hz)

    assert sum(delay_s <= 10 for delay_s in trace("walk-1834").half_minutes_s()) >= 27
    assert trace("drive-29min-0").locks_s() == []
    assert trace("work-0").locks_s() == []
    assert len(trace("work-66").locks_s()) <= 2  # Its 66 real steps are in two walks.


@pytest.fixture(scope="session")
def hand(corpora):
    return cache(lambda person: hands.activities(corpora / f"hands/hand{person}.csv.gz"))


def turned(trace, seed):
    """As another maker's device would feel it on the other wrist: rotated and mirrored."""
    axes_g = -trace.axes_g @ Rotation.random(random_state=seed).as_matrix()
    return presence.Trace.of_axes(trace.name, axes_g, trace.rate_hz)


@pytest.mark.parametrize(
    ("person", "meal", "at_s"), [(1609, "drinking", 58), (1631, "sandwich", 162)]
)
def test_a_real_meal_that_keeps_a_walkers_beat_does_not_lock(hand, person, meal, at_s):
    trace = hand(person)[meal].part(at_s - 15, at_s + 15)
    assert trace.without_axes().locks_s() != []
    assert trace.locks_s() == turned(trace, person).locks_s() == []


@pytest.mark.parametrize(("person", "at_s"), [(1609, 30), (1603, 120)])
def test_a_real_walk_whose_arm_hides_the_footfalls_locks_however_the_axes_lie(hand, person, at_s):
    walk = hand(person)["walking"].part(at_s, at_s + 15)
    assert walk.without_axes().from_a_standing_start_s() > hands.WITHIN_S
    (delay_s,) = {turned(walk, seed).from_a_standing_start_s() for seed in range(3)}
    assert delay_s <= hands.WITHIN_S


@pytest.mark.parametrize("axis_g", [np.nan, np.inf, 1e300])
def test_axes_that_are_no_numbers_leave_the_magnitude_to_decide(axis_g):
    magnitude_g, counter = bounce(2, 0.25, 20), StepCounter()
    counter.add(Motion(0, 50, magnitude_g, np.full((len(magnitude_g), 3), axis_g)))
    assert counter.steps == steps(magnitude_g) > 0


def test_a_sensor_that_reads_high_is_not_taken_for_a_swinging_arm(hand):
    meal = hand(1631)["sandwich"].part(140, 180).axes_g
    rest = np.tile([0, 0, 1], (20 * 300, 1))
    assert presence.Trace.of_axes("", 1.08 * np.r_[rest, meal], 20).locks_s() == []
