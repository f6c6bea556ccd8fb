"""Timestamps that overlap, jitter or step back. Each sample's value is its number."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.bluetooth.polar.frames import Frame, StreamType
from heartauthd.bluetooth.polar.timeline import DeviceClock, Timeline
from tests.rigs.polar import EPOCH_NS

RATE_HZ, COUNT = 130.2, 73


def ecg(number, error_s=0.0, repeated=0, skipped=0):
    counts = skipped + np.arange(number * COUNT - repeated, (number + 1) * COUNT)[:, None]
    last_ns = EPOCH_NS + round((counts[-1, 0] / RATE_HZ + error_s) * 1e9)
    return Frame(StreamType.ECG, last_ns, counts, False, 1.0)


def place(frames):
    timeline = Timeline(DeviceClock(), (130, 130))
    return timeline, [placed for frame in frames for placed in timeline.add(frame)]


def gaps(placed):
    return [int(each.frame.counts[0, 0]) // COUNT for each in placed[1:] if each.after_gap]


@settings(max_examples=60, derandomize=True)
@given(seed=st.integers(0, 2**32), jitter_s=st.floats(0, 0.1), mishaps=st.floats(0, 0.2))
def test_no_loss_is_spliced_and_no_sample_is_used_twice(seed, jitter_s, mishaps):
    rng, frames = np.random.default_rng(seed), []
    for number in range(80):
        is_lost, is_resent, overlaps = rng.random(3) < mishaps
        if not is_lost:
            repeated = overlaps * rng.integers(4, 20)
            frames.append(ecg(number, rng.uniform(-jitter_s, jitter_s), repeated))
        frames += frames[-2:] * int(is_resent)
    timeline, placed = place(frames)
    for before, after in pairwise(placed):
        step = after.frame.counts[0, 0] - before.frame.counts[-1, 0]
        assert step == 1 or (step > 1 and after.after_gap)
        assert after.start_s > before.start_s
    assert all(each.rate_hz == pytest.approx(RATE_HZ, rel=0.03) for each in placed)
    assert len(placed) > 30 and not timeline.fault


@pytest.mark.parametrize("jitter_s", [0.005, 0.02, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_jitter_is_absorbed_once_it_has_been_seen(seed, jitter_s):
    errors_s = np.random.default_rng(seed).uniform(-jitter_s, jitter_s, 300)
    _, placed = place(map(ecg, range(300), errors_s))
    assert len(placed) == 300 and len(gaps(placed)) <= 4 and not gaps(placed[30:])
    assert placed[-1].rate_hz == pytest.approx(RATE_HZ, rel=0.003)
    for before, after in pairwise(placed[30:]):
        assert after.start_s - before.start_s == pytest.approx(COUNT / RATE_HZ, abs=1 / RATE_HZ)


@pytest.mark.parametrize("back_s", [0.01, 0.1, 0.2])
def test_a_clock_that_keeps_stepping_back_a_little_breaks_nothing_and_is_followed(back_s):
    frames = [ecg(number, -back_s * (number // 10)) for number in range(300)]
    _, placed = place(frames)
    assert len(placed) == 300 and not gaps(placed)
    stamped_s = (frames[-1].last_ns - frames[0].last_ns) / 1e9
    assert placed[-1].start_s == pytest.approx(stamped_s, abs=0.51)


@pytest.mark.parametrize("repeated", [1, 3, 30])
def test_samples_that_each_frame_repeats_are_cut_off(repeated):
    _, placed = place([ecg(0), *(ecg(number, repeated=repeated) for number in range(1, 20))])
    assert np.concatenate([each.frame.counts[:, 0] for each in placed]).tolist() == [*range(1460)]
    assert not gaps(placed) and placed[-1].rate_hz == pytest.approx(RATE_HZ)


def test_a_frame_dropped_for_its_time_leaves_a_gap_though_the_next_seems_to_fit():
    _, placed = place(ecg(number, -0.6 * (number >= 10)) for number in range(20))
    assert gaps(placed) == [11]


def test_steady_timestamps_show_the_loss_of_two_samples():
    _, placed = place(ecg(number, skipped=2 * (number >= 10)) for number in range(20))
    assert gaps(placed) == [10]


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([ecg(number, 0.4 * (number % 2)) for number in range(60)], "timestamps"),
        ([ecg(number, -number * COUNT / RATE_HZ) for number in range(8)], "timestamps"),
        ([ecg(0), ecg(1), *[ecg(2)] * 6], "timestamps"),
        ([ecg(number) for number in range(0, 220, 2)], "loses"),
    ],
    ids=["far out", "stuck", "frozen stream", "every second frame lost"],
)
def test_a_stream_that_cannot_be_used_says_why(frames, cause):
    assert cause in place(frames)[0].fault.cause
