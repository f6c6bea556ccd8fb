"""Puts a table's rows on a steady clock as they stream past, and marks the gaps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import arrivals, limits
from heartauthd.recordings.timing import MAX_OVERLAP_S, Timing, backwards
from heartauthd.signals.samples import Floats, Indices, Mask

# When some evenly spaced rows begin, whether after a gap, and those rows.
Block = tuple[float, bool, Floats]
_MAX_CHANGE = 0.05
# A rate that is measured again must move a block's end by this much to count.
_MAX_DRIFT_S = 0.05


@dataclass(frozen=True)
class Rows:
    """`gaps` marks each row that follows missing signal."""

    lines: Indices
    times: Floats
    values: Floats
    gaps: Mask

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, part: slice | Mask | Indices) -> "Rows":
        return Rows(self.lines[part], self.times[part], self.values[part], self.gaps[part])

    def __add__(self, later: "Rows") -> "Rows":
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return Rows(*map(np.concatenate, pairs))


def steady(
    path: Path, chunks: Iterable[Rows], timing: Timing, origin: float | None = None
) -> Iterator[tuple[Rows, float]]:
    """Blocks with their rates, and times in seconds from `origin`, or else from the first row."""
    clock = _Clock(path, timing, from_first=origin is None)
    ahead = round(arrivals.AHEAD_S * timing.rate_hz)
    waiting, done = None, 0
    for chunk in filter(len, chunks):
        origin = float(chunk.times[0]) if origin is None else origin
        rows = replace(chunk, times=(chunk.times - origin) * timing.unit_s)
        if waiting is not None and len(waiting) > 2 * ahead + done:
            waiting, count = waiting + rows, len(waiting) + len(rows) - ahead
            yield clock.placed(waiting, done, count)
            waiting, done = waiting[count - 1 :], 1
        else:
            waiting = rows if waiting is None else waiting + rows
    if waiting is not None:
        yield clock.placed(waiting, done, len(waiting))


class _Clock:
    def __init__(self, path: Path, timing: Timing, from_first: bool) -> None:
        self._path, self._timing = path, timing
        self._shift_s: float | None = None if from_first else 0.0
        self._next_s, self._in_gap, self._count = -np.inf, 0, 0

    def placed(self, rows: Rows, first: int, end: int) -> tuple[Rows, float]:
        """Those from `first` up to `end`. The others are what comes before and after."""
        pace, last = self._timing.arrivals, end == len(rows)
        steps_s = np.diff(rows.times, prepend=rows.times[0])
        if (back := steps_s < (-MAX_OVERLAP_S if pace else 0)).any():
            raise backwards(self._path, int(rows.lines[np.argmax(back)]))
        self._count += end - first
        limits.check_length(self._path, self._count / self._timing.rate_hz - 1)
        if self._timing.polled_hz:
            gaps = rows.gaps | (steps_s > self._timing.gap_s)
            return self._drawn(replace(rows, gaps=gaps)[:end]), self._timing.rate_hz
        if pace is None:
            gaps = rows.gaps | self._lost(rows, steps_s)
            return replace(rows, gaps=gaps)[first:end], self._timing.rate_hz

        gaps = rows.gaps | arrivals.gaps_in(rows.times, pace, last)
        period_s = 1 / self._timing.rate_hz
        if len(rows) * period_s > 20 * pace.burst_s + arrivals.AHEAD_S:
            measured_s = arrivals.refitted(rows.times, gaps, pace)
            measured_s = measured_s or arrivals.rough_period(rows.times)
            self._check_rate(measured_s, rows)
            if abs(measured_s - period_s) * len(rows) > _MAX_DRIFT_S:
                period_s = measured_s
            if gaps.mean() > period_s / 2:  # A slower rate looks like one gap after another.
                self._check_rate(arrivals.rough_period(rows.times), rows)
        counted_s = period_s * np.arange(len(rows))
        floor_s = arrivals.floor_of(rows.times - counted_s, period_s)
        block = replace(rows, times=floor_s + counted_s, gaps=gaps)[first:end]
        return self._evened(block, period_s), 1 / period_s

    def _drawn(self, rows: Rows) -> Rows:
        """Evenly spaced rows on straight lines between the given ones, and none in a gap."""
        period_s = 1 / self._timing.rate_hz
        begins_s = max(self._next_s, rows.times[0])
        times_s = begins_s + period_s * np.arange((rows.times[-1] - begins_s) // period_s + 1)
        self._next_s = begins_s + period_s * len(times_s)
        later = np.searchsorted(rows.times, times_s).clip(max=len(rows) - 1)
        values = np.column_stack([np.interp(times_s, rows.times, c) for c in rows.values.T])
        # A column with holes, such as the link's strength, is not a curve.
        holed = np.isnan(rows.values).any(axis=0)
        values[:, holed] = rows.values[later][:, holed]
        kept, passed = ~rows.gaps[later] | (later == 0), rows.gaps.cumsum() - rows.gaps[0]
        counts = passed[later][kept]
        gaps = np.diff(counts, prepend=-self._in_gap) > 0
        self._in_gap = int(passed[-1] > counts[-1]) if len(counts) else 1
        return Rows(rows.lines[later][kept], times_s[kept], values[kept], gaps)

    def _lost(self, rows: Rows, steps_s: Floats) -> Mask:
        """On an even clock, a long step is a gap unless the rows after it make up for it."""
        period_s = 1 / self._timing.rate_hz
        gaps = steps_s > self._timing.gap_s
        hurried = np.append(steps_s[1:] < 0.75 * period_s, False)
        if (gaps & hurried).any():
            pace = arrivals.Pace(period_s, period_s / 2, period_s)
            stalls = gaps & hurried & ~arrivals.gaps_in(rows.times, pace, last=False)
            gaps &= ~stalls
        usual = steps_s[1:][~gaps[1:]]
        if len(usual) > 100:
            self._check_rate(float(usual.mean()), rows)
        elif len(rows) > 1000:
            self._check_rate(float(np.median(steps_s)), rows)
        return gaps

    def _evened(self, block: Rows, period_s: float) -> Rows:
        """Each unbroken run goes on from its first row, and none starts before the last ended."""
        if self._shift_s is None:
            self._shift_s = -float(block.times[0])
        times_s = block.times + self._shift_s
        starts = np.union1d([0], np.flatnonzero(block.gaps))
        for start, end in zip(starts, [*starts[1:], len(block)], strict=True):
            begins_s = max(times_s[start], self._next_s)
            if not block.gaps[start] and begins_s - self._next_s < MAX_OVERLAP_S / 2:
                begins_s = self._next_s
            times_s[start:end] = begins_s + period_s * np.arange(end - start)
            self._next_s = times_s[end - 1] + period_s
        return replace(block, times=times_s)

    def _check_rate(self, period_s: float, rows: Rows) -> None:
        if abs(period_s * self._timing.rate_hz - 1) > _MAX_CHANGE:
            raise BadInput(
                f"{self._path}, after line {rows.lines[0]}: the sample rate changes",
                "Split the file where it does.",
            )
