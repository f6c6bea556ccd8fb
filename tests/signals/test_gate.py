import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.gate import MotionGate, RecordBuffer, Windowing
from heartauthd.signals.samples import GateBounds, Samples
from heartauthd.signals.seconds import Second, Slicer


def stillness(*seconds_g):
    gate = MotionGate(GateBounds(), has_motion=True)
    return [
        gate.is_still(Second(0, 1, np.zeros((1, 1)), motion_g=np.resize(g, 50), motion_rate_hz=50))
        for g in seconds_g
    ]


def test_the_bounds_follow_the_last_still_second():
    assert stillness(1.15) == [False]
    assert stillness(1.08, 1.15, 1.0) == [True, True, False]


def test_shaking_around_a_good_mean_is_motion():
    assert stillness([0.9, 1.1], [0.99, 1.01]) == [False, True]


def test_a_band_that_rests_outside_the_bounds_opens_the_gate_in_the_end():
    assert stillness(*[1.3] * 6) == [False] * 4 + [True] * 2


@given(
    st.lists(st.tuples(st.integers(1, 400), st.booleans()), max_size=30),
    st.sampled_from([25, 64, 130.2]),
    st.sets(st.integers(0, 60)),
)
def test_no_window_joins_samples_across_a_gap_or_motion(blocks, rate_hz, moving):
    slicer, record, first, seconds = (
        Slicer(has_motion=False),
        RecordBuffer(Kind.PPG, Windowing(3, 5, 2)),
        0,
        [],
    )
    for count, after_gap in blocks:
        first += after_gap  # One sample is lost.
        seconds += slicer.feed(
            Samples(first / rate_hz, rate_hz, first + np.arange(count)[:, None], after_gap)
        )
        first += count
    windows = [record.add(second, index not in moving) for index, second in enumerate(seconds)]
    for window in filter(None, [*windows, record.close()]):
        assert set(np.diff(window.values[:, 0])) == {1}
        assert not any(
            seconds[index].values[0] in window.values for index in moving if index < len(seconds)
        )
