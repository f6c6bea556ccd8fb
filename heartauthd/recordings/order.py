"""Mends times that go back or leap ahead. What is certain is put right; the rest is a gap."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import arrivals
from heartauthd.recordings.timing import MAX_OVERLAP_S, Timing, backwards, find_timing, unit_s_of
from heartauthd.signals.samples import Floats, Indices, Mask
from heartauthd.sources import limits

_BITS = (16, 30, 32)
# A row is looked for this far from its place.
_REACH_S, _MIN_REACH, _MAX_REACH = arrivals.AHEAD_S, 64, 2**16
# The gap that stands for a restart, or for a leap: a step that no recording could hold.
RESTART_S, LEAP_S = 1.0, limits.MAX_HOURS * 3600.0
# A first or last row that lies this far from the others was cut or garbled.
_ALONE_S = 600.0
_MAX_STRAYS = 8
_MAX_FAULTY_SHARE = 0.02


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


class Repair(Enum):
    SORTED = "{} row{} put back in order"
    REPEATED = "{} repeated row{} dropped"
    WRAP = "{} wrap{} of the time counter undone"
    RESTART = "{} restart{} of the time taken as a gap"
    LEAP = "{} jump{} of the time by over a day taken as a short gap"
    GARBLED = "{} garbled line{} taken as a gap"


class Repairs:
    """What had to be put right in the `rows` that one reading has come to."""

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


def unwrapped(times: Floats, step: float = 0.0) -> tuple[Floats, int]:
    """With the number of wraps. A fall counts as one only if it comes out as a usual `step`."""
    steps = np.diff(times, prepend=times[:1])
    if not (steps < 0).any():
        return times, 0
    step, lifts = step or _usual_step(times), np.zeros(len(times))
    scales = (1,) if step >= 1 else (1e-3, 1e-6)  # A counter may be printed as seconds.
    for size in (size for b in _BITS for scale in scales if (size := 2.0**b * scale) > 2 * step):
        after = steps + size
        fits = (after >= 0) & (after <= min(10 * step, size / 2)) & (np.abs(times - steps) < size)
        lifts[fits & (lifts == 0)] = size
    return times + lifts.cumsum(), int(np.count_nonzero(lifts))


def rises(values: Floats) -> bool:
    """In all but a few steps, which may be rows out of order or a restart."""
    steps = np.diff(unwrapped(values)[0])
    ups = np.count_nonzero(steps > 0)
    return bool(ups and (steps < 0).sum() <= min(0.02 * len(steps), 0.1 * ups))


def is_counter(values: Floats) -> bool:
    """Of samples or of packets: where it changes, it nearly always goes up by 1."""
    steps = np.diff(values)
    return bool(np.count_nonzero(steps == 1) > 0.8 * np.count_nonzero(steps))


def _usual_step(times: Floats) -> float:
    steps = np.diff(times)
    return float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0


@dataclass(frozen=True)
class Order:
    """What one clock is like, in its own unit. Only an `even` one shows where a row belongs.

    A time of day starts again after a `cycle`, and a count of samples at its `modulus`.
    """

    path: Path
    step: float
    second: float
    even: bool = True
    cycle: float = 0.0
    modulus: float = 0.0

    @property
    def reach(self) -> int:
        return int(np.clip(_REACH_S * self.second / self.step, _MIN_REACH, _MAX_REACH))

    def windows(self, chunks: Iterable[Rows], repairs: Repairs) -> Iterator[tuple[Rows, slice]]:
        """Mended rows, and which are new. The one before and those after these show the context."""
        held, first, reach = None, 0, self.reach
        for chunk in filter(len, chunks):
            if held is None:
                held, stamped = self._without_cut_start(chunk, repairs), chunk.times[-1]
                held = replace(held, times=self._unwound(held.times, repairs))
            else:
                if (end := len(held) - 2 * reach) > reach:
                    yield held[:-reach], slice(first, end)
                    held, first = held[end - 1 :], 1
                # The last row that is held shows how far the times have been lifted.
                times = self._unwound(np.append(stamped, chunk.times), repairs)[1:]
                held += replace(chunk, times=times + (held.times[-1] - stamped))
                stamped = chunk.times[-1]
            held = self._mended(held, repairs, unsure=reach)
        if held is not None:
            held = self._mended(self._without_cut_end(held, repairs), repairs, unsure=0)
            yield held, slice(first, len(held))

    def _unwound(self, times: Floats, repairs: Repairs) -> Floats:
        if self.modulus:
            return np.cumsum(np.append(times[0], (np.diff(times) - 1) % self.modulus + 1))
        times, wraps = unwrapped(times, self.step)
        repairs.add(Repair.WRAP, wraps)
        return times.copy()

    def _without_cut_start(self, rows: Rows, repairs: Repairs) -> Rows:
        if len(rows) > 2 and rows.times[1] - rows.times[0] > _ALONE_S * self.second:
            repairs.add(Repair.GARBLED, 1, self._fault(rows, 0))
            return rows[1:]
        return rows

    def _without_cut_end(self, rows: Rows, repairs: Repairs) -> Rows:
        if len(rows) > 2 and abs(rows.times[-3:-1] - rows.times[-1]).min() > _ALONE_S * self.second:
            repairs.add(Repair.GARBLED, 1, self._fault(rows, -1))
            return rows[:-1]
        return rows

    def _mended(self, rows: Rows, repairs: Repairs, unsure: int) -> Rows:
        """All but the last `unsure` rows, which are judged once more have come."""
        overlap = 0.0 if self.even else MAX_OVERLAP_S * self.second
        while True:
            steps = np.diff(rows.times[: max(0, len(rows) - unsure)])
            odd = np.flatnonzero((steps < -overlap) | (steps > LEAP_S * self.second))
            if not len(odd):
                return rows
            at, step = int(odd[0]) + 1, steps[odd[0]]
            if step < 0 and self.even and (in_order := self._sorted(rows, at, repairs)):
                rows = in_order
            elif (stray := self._stray(rows.times, at, overlap)) is not None:
                repairs.add(Repair.GARBLED, 1, self._fault(rows, stray))
                rows = rows[:stray] + rows[stray + 1 :]
                rows.gaps[stray : stray + 1] = True
            elif self.cycle / 2 < -step <= self.cycle:
                rows.times[at:] += self.cycle
            else:
                if step < 0:
                    repairs.add(Repair.RESTART, 1, backwards(self.path, int(rows.lines[at])))
                else:
                    repairs.add(Repair.LEAP, 1, self._fault(rows, at))
                rows.times[at:] += RESTART_S * self.second - step
                rows.gaps[at] = True

    def _sorted(self, rows: Rows, at: int, repairs: Repairs) -> Rows | None:
        """None unless each row around the fall then has a place of its own, or is a copy."""
        times, reach = rows.times, self.reach
        beyond = np.flatnonzero(times[at : at + reach] > times[at - 1])
        if not len(beyond) and at + reach < len(rows):
            return None
        end = at + int(beyond[0]) + 1 if len(beyond) else len(rows)
        start = int(np.searchsorted(times[:at], times[at:end].min())) - 1
        if at - start > reach or (start < 0 and times[0] - times[at] > reach * self.step):
            return None
        order = max(start, 0) + np.argsort(times[max(start, 0) : end], kind="stable")
        part = rows[order]
        steps, same = np.diff(part.times), (part.values[1:, 0] == part.values[:-1, 0])
        copies = (steps == 0) & same
        if ((steps < 0.75 * self.step) & ~copies).any() or (
            start < 0 and steps.max() > 2 * self.step
        ):
            return None
        if not len(beyond) and steps.max() > _REACH_S * self.second:
            return None
        repairs.add(Repair.REPEATED, int(copies.sum()))
        repairs.add(Repair.SORTED, 0 if copies.any() else int(np.sum(order != np.sort(order))))
        return rows[: max(start, 0)] + part[np.append(True, ~copies)] + rows[end:]

    def _stray(self, times: Floats, at: int, overlap: float) -> int | None:
        """The one row beside a fall or leap without which the clock goes on as usual."""
        if (leap := times[at] - times[at - 1]) > 0:
            return at if times[at] - times[at : at + _MAX_STRAYS].min() > leap / 2 else None
        if at == 1 and len(times) > 2:
            return int(0 <= times[2] - times[0] <= 4 * self.step)
        for row in (at - 1, at):
            if (
                0 < row < len(times) - 1
                and -overlap <= times[row + 1] - times[row - 1] <= 4 * self.step
            ):
                return row
        return None

    def _fault(self, rows: Rows, at: int) -> BadInput:
        return BadInput(f"{self.path}, line {rows.lines[at]}: this time fits no row around it")


@dataclass(frozen=True)
class Clock:
    """All that is known of a column of times. `start` is the first, in the column's own unit."""

    timing: Timing
    order: Order
    start: float

    @classmethod
    def counted(cls, path: Path, rate_hz: float, start: float = 0, modulus: float = 0) -> "Clock":
        return cls(Timing.counted(rate_hz), Order(path, 1, rate_hz, modulus=modulus), start)


def find_clock(
    path: Path, head: Rows, unit: str, rate_hz: float | None, cycle: float = 0
) -> Clock | None:
    """As the first rows show it once they are mended. None if `rate_hz` must stand in for it."""
    times, _ = unwrapped(head.times)
    steps, step = np.diff(times), _usual_step(times)
    if not step or np.mean(steps < 0) > 0.5:
        find_timing(path, head.times, head.lines, unit, rate_hz)  # For its complaint.
        return None

    def tried(period: float, even: bool, repairs: Repairs) -> Clock | None:
        order = Order(path, step, 1 / unit_s_of(unit, period), even, cycle)
        ((rows, _),) = order.windows([head], repairs)
        if (timing := find_timing(path, rows.times, rows.lines, unit, rate_hz)) is None:
            return None
        order = replace(order, second=1 / timing.unit_s, even=not timing.arrivals)
        return Clock(timing, order, float(rows.times[0]))

    # Times that go back are of rows out of order if sorting makes them even. Else they jitter.
    if (steps < 0).any() and np.mean(steps == 0) < 0.05:
        with suppress(BadInput):
            clock = tried(step, True, repairs := Repairs(len(head)))
            restarts = repairs.counts[Repair.RESTART]
            if clock and clock.order.even and restarts <= max(2, len(head) / 1000):
                return clock
    return tried(arrivals.rough_period(times) or step, False, Repairs(len(head)))
