"""Puts stamped rows on a steady clock as they stream past, and cuts them into runs at the gaps."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from math import ceil, floor
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import arrivals
from heartauthd.recordings.order import Clock, Repairs, Rows
from heartauthd.recordings.timing import MAX_OVERLAP_S, Timing
from heartauthd.recordings.track import Track
from heartauthd.signals.samples import Mask, Samples
from heartauthd.sources import limits

_MAX_CHANGE = 0.05
# A rate that is measured again must move a window's end by this much to count.
_MAX_DRIFT_S = 0.05
_SURVEYED_ROWS = 500_000


def timed_track(clock: Clock, read: Callable[[Repairs], Iterator[Rows]], count: float) -> Track:
    """Of about `count` rows. `read` may be called many times, and counts rows in the repairs."""
    timing, furthest = clock.timing, Repairs()

    def windows() -> Iterator[tuple[Rows, slice]]:
        nonlocal furthest
        repairs = Repairs()
        for window in clock.order.windows(read(repairs), repairs):
            furthest = max(furthest, repairs, key=lambda each: each.rows)
            yield window

    def runs(_from_s: float) -> Iterator[Samples]:
        steady, placed = _Steady(clock.order.path, timing), 0
        for rows, new in windows():
            placed += new.stop - new.start
            limits.check_length(clock.order.path, placed / timing.rate_hz - 1)
            in_seconds = replace(rows, times=(rows.times - clock.start) * timing.unit_s)
            yield from steady.runs(in_seconds, new)

    def remark() -> str:
        """The repairs of all that has been read, and at least of the first hour or so."""
        if not furthest.rows:
            with suppress(BadInput):  # Whoever reads that far will be told.
                for _ in windows():
                    if furthest.rows >= _SURVEYED_ROWS:
                        break
        return str(furthest)

    length_s = count / (timing.polled_hz or timing.rate_hz)
    return Track(timing.rate_hz, length_s, runs, clock.start * timing.unit_s, remark)


class _Steady:
    """Takes one window of rows after another, and places the `new` ones of each."""

    def __init__(self, path: Path, timing: Timing) -> None:
        self._path, self._timing = path, timing
        self._zero_s: float | None = None
        self._next_s = -np.inf

    def runs(self, rows: Rows, new: slice) -> Iterator[Samples]:
        if self._timing.arrivals:
            return self._of_arrivals(rows, new, self._timing.arrivals)
        return self._of_polls(rows, new) if self._timing.polled_hz else self._of_ticks(rows, new)

    def _of_ticks(self, rows: Rows, new: slice) -> Iterator[Samples]:
        """On an even clock, a long step is a gap unless the rows after it make up for it."""
        period_s, steps_s = 1 / self._timing.rate_hz, np.diff(rows.times, prepend=rows.times[0])
        lost = steps_s > self._timing.gap_s
        hurried = np.append(steps_s[1:] < 0.75 * period_s, False)
        if (lost & hurried).any():
            pace = arrivals.Pace(period_s, period_s / 2, period_s)
            lost &= ~hurried | arrivals.gaps_in(rows.times, pace, last=False)
        usual_s = steps_s[1:][~lost[1:]]
        if len(usual_s) > 100:
            self._check_rate(float(usual_s.mean()), rows)
        elif len(rows) > 1000:
            self._check_rate(float(np.median(steps_s)), rows)
        for run, after_gap in _unbroken(rows.gaps | lost, new):
            start_s = float(rows.times[run.start])
            yield Samples(start_s, self._timing.rate_hz, rows.values[run], after_gap)

    def _of_polls(self, rows: Rows, new: slice) -> Iterator[Samples]:
        """True but uneven times: the samples are drawn on straight lines between the rows."""
        rate_hz, lost = self._timing.rate_hz, np.diff(rows.times, prepend=0) > self._timing.gap_s
        # A column with holes, such as the link's strength, is not a curve.
        holed = np.isnan(rows.values).any(axis=0)
        for run, after_gap in _unbroken(rows.gaps | lost, new):
            first = ceil(rows.times[run][0] * rate_hz - 1e-6)
            if run.start and not after_gap:
                first = floor(rows.times[run.start - 1] * rate_hz + 1e-6) + 1
            times_s = np.arange(first, floor(rows.times[run][-1] * rate_hz + 1e-6) + 1) / rate_hz
            values = np.column_stack([np.interp(times_s, rows.times, c) for c in rows.values.T])
            later = np.searchsorted(rows.times, times_s - 1e-6)
            values[:, holed] = rows.values[later][:, holed]
            yield Samples(first / rate_hz, rate_hz, values, after_gap)

    def _of_arrivals(self, rows: Rows, new: slice, pace: arrivals.Pace) -> Iterator[Samples]:
        """Each run starts where the least delayed rows put it, and not before the last ended."""
        gaps = rows.gaps | arrivals.gaps_in(rows.times, pace, last=new.stop == len(rows))
        period_s = self._period_of(rows, gaps, pace)
        counted_s = period_s * np.arange(len(rows))
        times_s = counted_s + arrivals.floor_of(rows.times - counted_s, period_s)
        if self._zero_s is None:
            self._zero_s = float(times_s[0])
        for run, after_gap in _unbroken(gaps, new):
            start_s = max(float(times_s[run][0]) - self._zero_s, self._next_s)
            if not after_gap and start_s - self._next_s < MAX_OVERLAP_S / 2:
                start_s = self._next_s
            samples = Samples(start_s, 1 / period_s, rows.values[run], after_gap)
            self._next_s = samples.end_s
            yield samples

    def _period_of(self, rows: Rows, gaps: Mask, pace: arrivals.Pace) -> float:
        """A sensor's clock drifts, so a window that is long enough is measured again."""
        period_s, rough_s = 1 / self._timing.rate_hz, arrivals.rough_period(rows.times)
        if len(rows) * period_s <= 20 * pace.burst_s + arrivals.AHEAD_S:
            return period_s
        measured_s = arrivals.refitted(rows.times, gaps, pace) or rough_s
        self._check_rate(measured_s, rows)
        if gaps.mean() > period_s / 2:  # A slower rate looks like one gap after another.
            self._check_rate(rough_s, rows)
        return measured_s if abs(measured_s - period_s) * len(rows) > _MAX_DRIFT_S else period_s

    def _check_rate(self, period_s: float, rows: Rows) -> None:
        if abs(period_s * self._timing.rate_hz - 1) > _MAX_CHANGE:
            raise BadInput(
                f"{self._path}, after line {rows.lines[0]}: the sample rate changes",
                "Split the file where it does.",
            )


def _unbroken(gaps: Mask, part: slice) -> Iterator[tuple[slice, bool]]:
    """The stretches of a part between its gaps, and whether each follows one."""
    starts = np.union1d([0], np.flatnonzero(gaps[part])) + part.start
    for first, end in pairwise([*starts.tolist(), part.stop]):
        yield slice(first, end), bool(gaps[first])
