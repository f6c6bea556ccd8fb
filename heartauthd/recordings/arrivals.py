"""Recovers a steady clock from times that were stamped as samples arrived.

A sample's lag is its stamp less its place on the steady clock. A delay raises the lag until the
samples behind it catch up. Lost samples raise it for good. So the least lag that lies ahead, the
floor, jumps only at a real gap.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from heartauthd.signals.samples import Floats, Indices, Mask

# A longer stall counts as a gap, even if nothing was lost in it.
AHEAD_S = 5.0
_BLOCKS = 8
_MIN_BURSTS = 3


@dataclass(frozen=True)
class Pace:
    """A floor that rises by more than `jitter_s` has lost samples. Bursts take `burst_s`."""

    period_s: float
    jitter_s: float
    burst_s: float


def rough_period(times: Floats) -> float:
    """The mean step where there are few gaps."""
    ends = np.unique(np.linspace(0, len(times) - 1, _BLOCKS + 1).astype(int))
    means = np.diff(times[ends]) / np.diff(ends)
    return float(np.quantile(means[means > 0], 0.25)) if (means > 0).any() else 0.0


def find_pace(times_s: Floats) -> Pace | None:
    """None if the times change too seldom."""
    ends = _burst_ends(times_s, rough_period(times_s))
    if len(ends) < _MIN_BURSTS:
        return None
    rows_each = float(np.median(np.diff(ends)))
    apart = int(np.clip(max(4, 128 / rows_each), 1, max(1, len(ends) // _BLOCKS)))
    slopes = (times_s[ends[apart:]] - times_s[ends[:-apart]]) / (ends[apart:] - ends[:-apart])
    period_s = float(np.median(slopes))
    pace = None
    for _ in range(3):  # Gaps bias the period, and a wrong period hides gaps.
        if not 1e-7 < period_s < 1e7:
            return None
        lag_s = times_s - period_s * np.arange(len(times_s))
        late_s = (lag_s - floor_of(lag_s, period_s))[ends]
        # Against its neighbours, so that a drift does not pass for jitter.
        shaky_s = np.abs(np.diff(lag_s[ends]))
        jitter_s = 3 * max(np.quantile(late_s, 0.6), np.quantile(shaky_s, 0.75)) + period_s / 2
        pace = Pace(period_s, float(jitter_s), rows_each * period_s)
        period_s = refitted(times_s, gaps_in(times_s, pace, last=True), pace) or period_s
    return pace and Pace(period_s, pace.jitter_s, pace.burst_s)


def floor_of(lag_s: Floats, period_s: float) -> Floats:
    rows = int(np.clip(AHEAD_S / period_s, 1, len(lag_s)))
    return ndimage.minimum_filter1d(lag_s, rows, mode="nearest", origin=-(rows // 2))


def gaps_in(times_s: Floats, pace: Pace, last: bool) -> Mask:
    """Each row that follows lost samples. Unless these are the `last` rows, their end is unsure."""
    floor_s = floor_of(times_s - pace.period_s * np.arange(len(times_s)), pace.period_s)
    jumps_s = np.diff(floor_s, prepend=floor_s[0])
    least_s = np.full(len(times_s), pace.jitter_s)
    if last:  # The last burst may be cut short, or late with none to catch up.
        least_s[-max(1, round(3 * pace.burst_s / pace.period_s)) :] += pace.jitter_s + pace.burst_s
    return (jumps_s > least_s) & (np.diff(times_s, prepend=times_s[0]) > 1.5 * pace.period_s)


def refitted(times_s: Floats, gaps: Mask, pace: Pace) -> float | None:
    """The period by least squares, with each unbroken run free to start when it likes."""
    ends = _burst_ends(times_s, pace.period_s)
    ends = ends[~gaps[ends + 1]]  # A burst before a gap may be cut short.
    lag_s = times_s - pace.period_s * np.arange(len(times_s))
    ends = ends[(lag_s - floor_of(lag_s, pace.period_s))[ends] <= pace.jitter_s]
    runs = np.unique(np.cumsum(gaps)[ends], return_inverse=True)[1]
    counts = np.bincount(runs)

    def centred(values: Floats | Indices) -> Floats:
        return values - (np.bincount(runs, values) / counts)[runs]

    rows = centred(ends)
    if len(ends) - len(counts) < _MIN_BURSTS - 1:
        return None
    period_s = float(rows @ centred(times_s[ends]) / (rows @ rows))
    return period_s if period_s > 0 else None


def _burst_ends(times: Floats, period: float) -> Indices:
    """The last sample of a burst is the one that waited least."""
    return np.flatnonzero(np.diff(times) > 0.99 * period)
