"""Takes rows with times as they stream past, and gives runs of evenly spaced samples.

First a `_Mender` deals with times that go back or leap ahead: what is certain is put right, and
the rest is a gap. Then the rows are placed on a steady clock, in one way for each kind of times.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from itertools import pairwise, product
from math import ceil, floor
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import timing
from heartauthd.recordings.timing import MAX_STALL_S, Arrivals, Clock
from heartauthd.recordings.track import Track
from heartauthd.signals.samples import Floats, Indices, Mask, Samples
from heartauthd.sources import limits

_COUNTER_SIZES = (2**16, 2**30, 2**32)
# A row is looked for this far from its place.
_REACH_S, _MIN_REACH, _MAX_REACH = MAX_STALL_S, 64, 2**16
# The gap that stands for a restart, or for a leap: a step that no recording could hold.
RESTART_S, LEAP_S = 1.0, limits.MAX_HOURS * 3600.0
# A first or last row that lies this far from the others was cut or garbled.
_ALONE_S = 600.0
# Times from two clocks, or from the ends of two packets, may overlap by this much.
_MAX_OVERLAP_S = 0.5
# A rate that is measured again must move a window's end by this much to count.
_MAX_DRIFT_S = 0.05
_MAX_STRAYS, _MAX_FAULTY_SHARE, _MAX_CHANGE_OF_RATE = 8, 0.02, 0.05
_SURVEYED_ROWS = 500_000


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


# Mended rows, and which of them are new. The one before and those after these are context.
_Window = tuple[Rows, slice]


class Repair(Enum):
    SORTED = "{} row{} put back in order"
    REPEATED = "{} repeated row{} dropped"
    WRAP = "{} wrap{} of the time counter undone"
    RESTART = "{} restart{} of the time taken as a gap"
    LEAP = "{} jump{} of the time by over a day taken as a short gap"
    GARBLED = "{} garbled line{} taken as a gap"


class Repairs:
    """What had to be put right in the `rows` that have been read so far."""

    def __init__(self, rows: int = 0) -> None:
        self.rows, self.counts = rows, Counter[Repair]()
        self._first_fault: BadInput | None = None

    def add(self, repair: Repair, count: int = 1, fault: BadInput | None = None) -> None:
        """Refuses a file in which faults are not rare."""
        self.counts[repair] += count
        self._first_fault = self._first_fault or fault
        faults = sum(self.counts[kind] for kind in (Repair.RESTART, Repair.LEAP, Repair.GARBLED))
        if self._first_fault and faults > _MAX_FAULTY_SHARE * self.rows:
            raise self._first_fault

    def __str__(self) -> str:
        made = [(repair, self.counts[repair]) for repair in Repair if self.counts[repair]]
        return ", ".join(repair.value.format(n, "" if n == 1 else "s") for repair, n in made)


def find_clock(
    path: Path, head: Rows, unit: str, rate_hz: float | None, cycle: float = 0
) -> Clock | None:
    """As the first rows show it once they are mended. None if `rate_hz` must stand in for it."""
    times, _ = _unwrapped(head.times)
    steps, step = np.diff(times), _usual_step(times)
    if not step or np.mean(steps < 0) > 0.5:
        timing.measure(Clock(path, 1, step), head.times, head.lines, unit, rate_hz)  # It complains.
        return None

    def measured(period: float, repairs: Repairs, may_sort: bool) -> Clock | None:
        rough = Clock(path, timing.unit_s_of(unit, period), step, cycle=cycle)
        ((rows, _),) = _Mender(rough, repairs, may_sort).windows([head])
        return timing.measure(rough, rows.times, rows.lines, unit, rate_hz)

    # Times that go back are of rows out of order if sorting makes them even. Else they jitter.
    if (steps < 0).any() and np.mean(steps == 0) < 0.05:
        with suppress(BadInput):
            repairs = Repairs(len(head))
            clock = measured(step, repairs, may_sort=True)
            restarts = repairs.counts[Repair.RESTART]
            if clock and not clock.arrivals and restarts <= max(2, len(head) / 1000):
                return clock
    return measured(timing.rough_period(times) or step, Repairs(len(head)), may_sort=False)


def timed_track(clock: Clock, read: Callable[[Repairs], Iterator[Rows]], count: float) -> Track:
    """Of about `count` rows. `read` may be called many times, and counts rows in the repairs."""
    furthest = Repairs()

    def windows() -> Iterator[_Window]:
        nonlocal furthest
        repairs, placed = Repairs(), 0
        mender = _Mender(clock, repairs, may_sort=not clock.arrivals)
        for rows, new in mender.windows(read(repairs)):
            furthest = max(furthest, repairs, key=lambda each: each.rows)
            placed += new.stop - new.start
            limits.check_length(clock.path, placed / clock.rate_hz - 1)
            yield replace(rows, times=(rows.times - clock.start) * clock.unit_s), new

    def runs(_from_s: float) -> Iterator[Samples]:
        if clock.arrivals:
            return _of_arrivals(clock, clock.arrivals, windows())
        return _of_polls(clock, windows()) if clock.polled_hz else _of_ticks(clock, windows())

    def remark() -> str:
        """The repairs of all that has been read, and at least of the first hour or so."""
        if not furthest.rows:
            with suppress(BadInput):  # Whoever reads that far will be told.
                for _ in windows():
                    if furthest.rows >= _SURVEYED_ROWS:
                        break
        return str(furthest)

    length_s = count / (clock.polled_hz or clock.rate_hz)
    return Track(clock.rate_hz, length_s, runs, clock.start * clock.unit_s, remark)


def rises(values: Floats) -> bool:
    """In all but a few steps, which may be rows out of order or a restart."""
    steps = np.diff(_unwrapped(values)[0])
    ups = np.count_nonzero(steps > 0)
    return bool(ups and (steps < 0).sum() <= min(0.02 * len(steps), 0.1 * ups))


def _unwrapped(times: Floats, step: float = 0.0) -> tuple[Floats, int]:
    """With the number of wraps. A fall counts as one only if it comes out as a usual `step`."""
    steps = np.diff(times, prepend=times[:1])
    if not (steps < 0).any():
        return times, 0
    step, lifts = step or _usual_step(times), np.zeros(len(times))
    scales = (1,) if step >= 1 else (1e-3, 1e-6)  # A counter may be printed as seconds.
    for counts, scale in product(_COUNTER_SIZES, scales):
        size = counts * scale
        after = steps + size
        fits = (after >= 0) & (after <= min(10 * step, size / 2)) & (np.abs(times - steps) < size)
        if size > 2 * step:
            lifts[fits & (lifts == 0)] = size
    return times + lifts.cumsum(), int(np.count_nonzero(lifts))


def _usual_step(times: Floats) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


class _Mender:
    """Only the times of a sensor show where a row belongs, so those of arrival are not sorted."""

    def __init__(self, clock: Clock, repairs: Repairs, may_sort: bool) -> None:
        self._clock, self._repairs, self._may_sort = clock, repairs, may_sort
        self._step, self._second = clock.step, 1 / clock.unit_s
        self._overlap = 0.0 if may_sort else _MAX_OVERLAP_S * self._second
        self._reach = int(np.clip(_REACH_S * self._second / self._step, _MIN_REACH, _MAX_REACH))

    def windows(self, chunks: Iterable[Rows]) -> Iterator[_Window]:
        chunks, reach, first = filter(len, chunks), self._reach, 0
        if (held := next(chunks, None)) is None:
            return
        last_stamp = held.times[-1]
        if len(held) > 2 and held.times[1] - held.times[0] > _ALONE_S * self._second:
            held = self._without(held, 0)
        held = self._mended(replace(held, times=self._unwound(held.times)), unsure=reach)
        for chunk in chunks:
            if (end := len(held) - 2 * reach) > reach:
                yield held[:-reach], slice(first, end)
                held, first = held[end - 1 :], 1
            # The last row that is held shows how far the times have been lifted.
            times = self._unwound(np.append(last_stamp, chunk.times))[1:]
            held += replace(chunk, times=times + (held.times[-1] - last_stamp))
            held, last_stamp = self._mended(held, unsure=reach), chunk.times[-1]
        times = held.times
        if len(held) > 2 and abs(times[-3:-1] - times[-1]).min() > _ALONE_S * self._second:
            held = self._without(held, len(held) - 1)
        held = self._mended(held, unsure=0)
        yield held, slice(first, len(held))

    def _unwound(self, times: Floats) -> Floats:
        if modulus := self._clock.modulus:
            return np.cumsum(np.append(times[0], (np.diff(times) - 1) % modulus + 1))
        times, wraps = _unwrapped(times, self._step)
        self._repairs.add(Repair.WRAP, wraps)
        return times.copy()

    def _mended(self, rows: Rows, unsure: int) -> Rows:
        """All but the last `unsure` rows, which are judged once more have come."""
        while True:
            steps = np.diff(rows.times[: max(0, len(rows) - unsure)])
            odd = np.flatnonzero((steps < -self._overlap) | (steps > LEAP_S * self._second))
            if not len(odd):
                return rows
            at, step = int(odd[0]) + 1, steps[odd[0]]
            if step < 0 and self._may_sort and (in_order := self._sorted(rows, at)):
                rows = in_order
            elif (stray := self._stray(rows.times, at)) is not None:
                rows = self._without(rows, stray)
                rows.gaps[stray : stray + 1] = True
            elif self._clock.cycle / 2 < -step <= self._clock.cycle:
                rows.times[at:] += self._clock.cycle
            else:
                if step < 0:
                    fault = timing.backwards(self._clock.path, int(rows.lines[at]))
                    self._repairs.add(Repair.RESTART, 1, fault)
                else:
                    self._repairs.add(Repair.LEAP, 1, self._misfit(rows, at))
                rows.times[at:] += RESTART_S * self._second - step
                rows.gaps[at] = True

    def _sorted(self, rows: Rows, at: int) -> Rows | None:
        """None unless each row around the fall then has a place of its own, or is a copy."""
        times, reach = rows.times, self._reach
        beyond = np.flatnonzero(times[at : at + reach] > times[at - 1])
        if not len(beyond) and at + reach < len(rows):
            return None
        end = at + int(beyond[0]) + 1 if len(beyond) else len(rows)
        before = int(np.searchsorted(times[:at], times[at:end].min())) - 1
        start, goes_first = max(before, 0), before < 0
        if at - before > reach or (goes_first and times[0] - times[at] > reach * self._step):
            return None
        order = start + np.argsort(times[start:end], kind="stable")
        part = rows[order]
        steps = np.diff(part.times)
        copies = (steps == 0) & (part.values[1:, 0] == part.values[:-1, 0])
        is_crowded = ((steps < 0.75 * self._step) & ~copies).any()
        if is_crowded or (goes_first and steps.max() > 2 * self._step):
            return None
        if not len(beyond) and steps.max() > _REACH_S * self._second:
            return None
        moved = 0 if copies.any() else int(np.sum(order != np.sort(order)))
        self._repairs.add(Repair.REPEATED, int(copies.sum()))
        self._repairs.add(Repair.SORTED, moved)
        return rows[:start] + part[np.append(True, ~copies)] + rows[end:]

    def _stray(self, times: Floats, at: int) -> int | None:
        """The one row beside a fall or leap without which the clock goes on as usual."""
        if (leap := times[at] - times[at - 1]) > 0:
            return at if times[at] - times[at : at + _MAX_STRAYS].min() > leap / 2 else None
        if at == 1 and len(times) > 2:
            return 1 if 0 <= times[2] - times[0] <= 4 * self._step else 0
        for row in range(max(1, at - 1), min(at + 1, len(times) - 1)):
            if -self._overlap <= times[row + 1] - times[row - 1] <= 4 * self._step:
                return row
        return None

    def _without(self, rows: Rows, garbled: int) -> Rows:
        self._repairs.add(Repair.GARBLED, 1, self._misfit(rows, garbled))
        return rows[:garbled] + rows[garbled + 1 :]

    def _misfit(self, rows: Rows, at: int) -> BadInput:
        where = f"{self._clock.path}, line {rows.lines[at]}"
        return BadInput(f"{where}: this time fits no row around it")


def _of_ticks(clock: Clock, windows: Iterable[_Window]) -> Iterator[Samples]:
    """On an even clock, a long step is a gap unless the rows after it make up for it."""
    period_s = 1 / clock.rate_hz
    for rows, new in windows:
        steps_s = np.diff(rows.times, prepend=rows.times[0])
        lost = steps_s > clock.gap_s
        hurried = np.append(steps_s[1:] < 0.75 * period_s, False)
        if (lost & hurried).any():
            one_by_one = Arrivals(period_s, period_s / 2, period_s)
            lost &= ~hurried | one_by_one.gaps(rows.times, is_end=False)
        usual_s = steps_s[1:][~lost[1:]]
        if len(usual_s) > 100:
            _check_period(clock, float(usual_s.mean()), rows)
        elif len(rows) > 1000:
            _check_period(clock, float(np.median(steps_s)), rows)
        for run, after_gap in _unbroken(rows.gaps | lost, new):
            yield Samples(float(rows.times[run.start]), clock.rate_hz, rows.values[run], after_gap)


def _of_polls(clock: Clock, windows: Iterable[_Window]) -> Iterator[Samples]:
    """True but uneven times: the samples are drawn on straight lines between the rows."""
    rate_hz = clock.rate_hz
    for rows, new in windows:
        lost = np.diff(rows.times, prepend=0) > clock.gap_s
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


def _of_arrivals(clock: Clock, arrivals: Arrivals, windows: Iterable[_Window]) -> Iterator[Samples]:
    """Each run starts where the least delayed rows put it, and not before the last ended."""
    zero_s, next_s = None, -np.inf
    for rows, new in windows:
        gaps = rows.gaps | arrivals.gaps(rows.times, is_end=new.stop == len(rows))
        period_s = 1 / clock.rate_hz
        # A sensor's clock drifts, so a window that is long enough is measured again.
        if len(rows) * period_s > 20 * arrivals.burst_s + MAX_STALL_S:
            rough_s = timing.rough_period(rows.times)
            measured_s = arrivals.fitted_period(rows.times, gaps) or rough_s
            _check_period(clock, measured_s, rows)
            if gaps.mean() > period_s / 2:  # A slower rate looks like one gap after another.
                _check_period(clock, rough_s, rows)
            if abs(measured_s - period_s) * len(rows) > _MAX_DRIFT_S:
                period_s = measured_s
        counted_s = period_s * np.arange(len(rows))
        times_s = counted_s + timing.floor_of(rows.times - counted_s, period_s)
        zero_s = float(times_s[0]) if zero_s is None else zero_s
        for run, after_gap in _unbroken(gaps, new):
            start_s = max(float(times_s[run][0]) - zero_s, next_s)
            if not after_gap and start_s - next_s < _MAX_OVERLAP_S / 2:
                start_s = next_s
            samples = Samples(start_s, 1 / period_s, rows.values[run], after_gap)
            next_s = samples.end_s
            yield samples


def _check_period(clock: Clock, period_s: float, rows: Rows) -> None:
    if abs(period_s * clock.rate_hz - 1) > _MAX_CHANGE_OF_RATE:
        cause = f"{clock.path}, after line {rows.lines[0]}: the sample rate changes"
        raise BadInput(cause, "Split the file where it does.")


def _unbroken(gaps: Mask, part: slice) -> Iterator[tuple[slice, bool]]:
    """The stretches of a part between its gaps, and whether each follows one."""
    starts = np.union1d([0], np.flatnonzero(gaps[part])) + part.start
    for first, end in pairwise([*starts.tolist(), part.stop]):
        yield slice(first, end), bool(gaps[first])
