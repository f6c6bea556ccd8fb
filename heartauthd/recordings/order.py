"""Mends times that go back or leap ahead. What is certain is put right; the rest is a gap."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import arrivals, limits
from heartauthd.recordings.clock import Rows, steady
from heartauthd.recordings.timing import MAX_OVERLAP_S, Timing, backwards, find_timing, unit_s_of
from heartauthd.signals.samples import Floats

_BITS = (16, 30, 32)
# A row is looked for this far from its place.
_REACH_S, _MAX_REACH = 5.0, 8192
# The gap that stands for a restart, or for a leap: a step that no recording could hold.
RESTART_S, LEAP_S = 1.0, limits.MAX_HOURS * 3600.0
# A first or last row that lies this far from the others was cut or garbled.
_ALONE_S = 600.0
_MAX_STRAYS = 8
_MAX_FAULTY_SHARE = 0.02
_SURVEYED_ROWS = 500_000


class Repair(Enum):
    SORTED = "{} row{} put back in order"
    REPEATED = "{} repeated row{} dropped"
    WRAP = "{} wrap{} of the time counter undone"
    RESTART = "{} restart{} of the time taken as a gap"
    LEAP = "{} jump{} of the time by over a day taken as a short gap"
    GARBLED = "{} garbled line{} taken as a gap"


class Repairs:
    """What had to be put right in the `rows` that one reading has come to."""

    def __init__(self) -> None:
        self.rows, self.counts = 0, Counter[Repair]()
        self._first_fault: BadInput | None = None

    def add(self, repair: Repair, count: int = 1, fault: BadInput | None = None) -> None:
        self.counts[repair] += count
        self._first_fault = self._first_fault or fault

    def check(self) -> None:
        """Refuse a file in which faults are not rare."""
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

    One with a `cycle` starts again after that long, as a time of day does.
    """

    path: Path
    step: float
    second: float
    even: bool
    cycle: float

    def mended(self, chunks: Iterable[Rows], repairs: Repairs) -> Iterator[Rows]:
        reach = int(np.clip(_REACH_S * self.second / self.step, 64, _MAX_REACH))
        held, shift, first = None, 0.0, True
        last: Floats = np.empty(0)
        for chunk in filter(len, chunks):
            if held is not None and (done := len(held) - 2 * reach) > 0:
                yield held[:done]
                held = held[done:]
            times, wraps = unwrapped(np.concatenate([last, chunk.times]), self.step)
            repairs.add(Repair.WRAP, wraps)
            rows = replace(chunk, times=times[len(last) :] + shift)
            shift, last = shift + times[-1] - chunk.times[-1], chunk.times[-1:]
            if first and len(rows) > 2 and rows.times[1] - rows.times[0] > _ALONE_S * self.second:
                repairs.add(Repair.GARBLED, 1, self._fault(rows, 0))  # It starts in mid-line.
                rows = rows[1:]
            held, first = rows if held is None else held + rows, False
            held, lifted = self._put_right(held, reach, repairs, unsure=reach)
            shift += lifted
        if held is not None:
            apart = np.abs(held.times[-3:-1] - held.times[-1])
            if len(held) > 2 and apart.min() > _ALONE_S * self.second:
                repairs.add(Repair.GARBLED, 1, self._fault(held, -1))
                held = held[:-1]
            yield self._put_right(held, reach, repairs, unsure=0)[0]

    def _put_right(
        self, rows: Rows, reach: int, repairs: Repairs, unsure: int
    ) -> tuple[Rows, float]:
        """All but the last `unsure` rows. Also returns how far later times must be lifted."""
        overlap, lifted = 0.0 if self.even else MAX_OVERLAP_S * self.second, 0.0
        leap = LEAP_S * self.second
        while (odd := ((steps := np.diff(rows.times)) < -overlap) | (steps > leap)).any():
            if (at := int(np.argmax(odd)) + 1) >= len(rows) - unsure:
                break
            fell = steps[at - 1] < 0
            if fell and self.even and (in_order := self._sorted(rows, at, reach, repairs)):
                rows = in_order
            elif (stray := self._stray(rows.times, at, overlap)) is not None:
                repairs.add(Repair.GARBLED, 1, self._fault(rows, stray))
                rows = rows[:stray] + rows[stray + 1 :]
                rows.gaps[stray : stray + 1] = True
            elif self.cycle / 2 < -steps[at - 1] <= self.cycle:
                rows.times[at:] += self.cycle
                lifted += self.cycle
            else:
                if fell:
                    repairs.add(Repair.RESTART, 1, backwards(self.path, int(rows.lines[at])))
                else:
                    repairs.add(Repair.LEAP, 1, self._fault(rows, at))
                lift = RESTART_S * self.second - steps[at - 1]
                rows.times[at:] += lift
                rows.gaps[at], lifted = True, lifted + lift
            repairs.check()
        return rows, lifted

    def _sorted(self, rows: Rows, at: int, reach: int, repairs: Repairs) -> Rows | None:
        """None unless each row around the fall then has a place of its own, or is a copy."""
        times = rows.times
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


def find_order(
    path: Path, head: Rows, unit: str, rate_hz: float | None, cycle: float = 0
) -> tuple[Timing | None, Order | None]:
    """The timing of the first rows once they are mended, and how to mend the rest."""
    times, _ = unwrapped(head.times)
    if not (step := _usual_step(times)) or np.mean(np.diff(times) < 0) > 0.5:
        return find_timing(path, head.times, head.lines.tolist(), unit, rate_hz), None

    def tried(even: bool) -> tuple[Timing | None, Repairs]:
        period = step if even else arrivals.rough_period(times) or step
        order, repairs = Order(path, step, 1 / unit_s_of(unit, period), even, cycle), Repairs()
        repairs.rows = len(head)
        parts = list(order.mended([head], repairs))
        rows = sum(parts[1:], parts[0])
        return find_timing(path, rows.times, rows.lines.tolist(), unit, rate_hz), repairs

    timing = None
    if np.mean(np.diff(times) < 0) > 0 and np.mean(np.diff(times) == 0) < 0.05:
        try:
            timing, repairs = tried(even=True)
            restarts = repairs.counts[Repair.RESTART]
            if not timing or timing.arrivals or restarts > max(2, len(head) / 1000):
                timing = None
        except BadInput:
            pass  # Stamps that jitter go back too.
    if (timing := timing or tried(even=False)[0]) is None:
        return None, None
    return timing, Order(path, step, 1 / timing.unit_s, not timing.arrivals, cycle)


class Timeline:
    """Rows that may be read many times over. `read` counts them in the repairs that it is given."""

    def __init__(
        self,
        path: Path,
        read: Callable[[Repairs], Iterator[Rows]],
        timing: Timing,
        order: Order | None,
    ) -> None:
        self.timing, self._path, self._read, self._order = timing, path, read, order
        self._furthest = Repairs()

    def blocks(self, origin: float | None) -> Iterator[tuple[Rows, float]]:
        """Mended and on a steady clock, each with its rate. Times count from `origin`."""
        blocks = steady(self._path, self._counted(), self.timing, origin)
        return ((rows, rate_hz) for rows, rate_hz in blocks if len(rows))

    def first_time(self) -> float:
        """On the file's own clock, in its own unit."""
        return float(next((rows.times[0] for rows in self._mended(Repairs()) if len(rows)), "nan"))

    def repairs(self) -> str:
        """Of all that has been read, and at least of the first hour or so."""
        if not self._furthest.rows:
            with suppress(BadInput):  # Whoever reads that far will be told.
                for _ in self._counted():
                    if self._furthest.rows >= _SURVEYED_ROWS:
                        break
        return str(self._furthest)

    def _mended(self, repairs: Repairs) -> Iterator[Rows]:
        rows = self._read(repairs)
        return self._order.mended(rows, repairs) if self._order else rows

    def _counted(self) -> Iterator[Rows]:
        repairs = Repairs()
        for rows in self._mended(repairs):
            self._furthest = max(self._furthest, repairs, key=lambda each: each.rows)
            yield rows
