"""Times as computers and phones stamp them."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.recordings import Selection, open_recording


def packets(true_s, rows, rng, delay_s):
    """Each comes once its last sample is taken, somewhat late, and never before the one ahead."""
    sent_s = true_s[np.minimum((np.arange(len(true_s)) // rows + 1) * rows, len(true_s)) - 1]
    late_s = rng.exponential(delay_s, len(true_s) // rows + 1).repeat(rows)[: len(true_s)]
    return np.maximum.accumulate(sent_s + late_s)


def stalled(true_s, rng):
    times_s, at_s = true_s.copy(), rng.uniform(5, 15)
    times_s[(times_s > at_s) & (times_s < at_s + 2)] = at_s + 2
    return times_s


STAMPED = {
    "rounded to milliseconds": lambda t, _: t.round(3),
    "the 64 Hz tick of Windows": lambda t, _: np.ceil(t * 64) / 64,
    "whole seconds": lambda t, rng: np.floor(t + rng.random()),
    "jitter": lambda t, rng: t + rng.normal(0, 0.3 * np.median(np.diff(t)), len(t)),
    "late by itself": lambda t, rng: packets(t, 1, rng, 0.004),
    "small packets": lambda t, rng: packets(t, 10, rng, 0.01),
    "large packets": lambda t, rng: packets(t, 73, rng, 0.03),
    "packets stamped row by row": lambda t, rng: (
        packets(t, 20, rng, 0.005) + np.arange(len(t)) % 20 * 2e-5
    ),
    "frames counted back at a wrong rate": lambda t, _: (
        t - (39 - np.arange(len(t)) % 40) * 0.04 * np.median(np.diff(t))
    ),
    "a stall": stalled,
    "a stall among packets": lambda t, rng: stalled(packets(t, 10, rng, 0.01), rng),
}


def read(folder, times_s, **flags):
    lines = (f"{1.7e9 + at:.6f},{n}\n" for n, at in enumerate(times_s))
    (path := folder / "arrived.csv").write_text("time,ppg\n" + "".join(lines))
    return list(open_recording(path, Selection(**flags)).events())


@pytest.mark.parametrize("stamped", STAMPED)
@settings(max_examples=4)
@given(
    st.integers(0, 9999),
    st.sampled_from([54.7, 64, 130, 250, 400]),
    st.integers(30, 45),
    st.sampled_from([0, 3, 8, 600]),
)
def test_the_steady_clock_is_recovered_and_a_real_gap_is_seen(
    tmp_path_factory, stamped, seed, rate_hz, length_s, gap_s
):
    rng = np.random.default_rng(seed)
    true_s = np.arange(int(length_s * rate_hz)) / rate_hz
    cut = int(rng.uniform(18, length_s - 8) * rate_hz)
    true_s[cut:] += gap_s
    blocks = read(tmp_path_factory.mktemp("arrivals"), STAMPED[stamped](true_s, rng))

    assert np.array_equal(np.concatenate([b.values[:, 0] for b in blocks]), np.arange(len(true_s)))
    assert [b.rate_hz for b in blocks] == pytest.approx([rate_hz] * len(blocks), rel=0.005)
    breaks = [int(b.values[0, 0]) for b in blocks if b.after_gap]
    assert bool(breaks) == bool(gap_s)
    assert all(abs(row - cut) <= max(rate_hz, 73) for row in breaks)
    assert blocks[-1].end_s == pytest.approx(true_s[-1], abs=1.5)
    for before, after in pairwise(blocks):
        assert after.after_gap or abs(after.start_s - before.end_s) < 0.4


def test_a_clock_that_drifts_is_followed(tmp_path):
    true_s = np.cumsum(1 / np.linspace(64, 65, 50_000))
    blocks = read(tmp_path, packets(true_s, 4, np.random.default_rng(0), 0.003))
    assert not any(block.after_gap for block in blocks)
    assert (blocks[0].rate_hz, blocks[-1].rate_hz) == pytest.approx((64.1, 64.9), abs=0.1)


def test_one_lost_packet_is_a_gap(tmp_path):
    times_s = packets(np.arange(4000) / 130, 73, np.random.default_rng(0), 0.02)
    blocks = read(tmp_path, np.delete(times_s, np.s_[730:803]))
    assert [int(block.values[0, 0]) for block in blocks if block.after_gap] == [730]


def test_frequent_losses_on_an_even_clock_stay_gaps(tmp_path):
    times_s = np.arange(3000) / 100
    blocks = read(tmp_path, times_s[np.arange(3000) % 150 < 140])
    assert {(len(block.values), block.rate_hz) for block in blocks} == {(140, 100)}


@pytest.mark.parametrize("stamped", ["small packets", "rounded to milliseconds"])
@pytest.mark.parametrize("later_hz", [50, 200])
def test_a_change_of_rate_is_refused(tmp_path, stamped, later_hz):
    true_s = np.r_[np.arange(10_000) / 100, 100 + np.arange(20_000) / later_hz]
    with pytest.raises(BadInput, match="the sample rate changes"):
        read(tmp_path, STAMPED[stamped](true_s, np.random.default_rng(0)))


def test_times_that_hardly_change_need_the_rate(tmp_path):
    with pytest.raises(BadInput, match="--rate"):
        read(tmp_path, np.arange(1000) // 600)
    assert read(tmp_path, np.arange(1000) // 600, rate_hz=100)[0].end_s == 10
