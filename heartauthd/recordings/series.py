"""Chooses which of a table's columns is its clock, and reads other columns against it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.table import Chunk, Table, is_counter
from heartauthd.recordings.timeline import Repairs, Rows, find_clock, rises, timed_track
from heartauthd.recordings.timing import GIVE_RATE, UNITS_S, Clock, unix_unit
from heartauthd.recordings.track import Track, complete, held
from heartauthd.signals.samples import Floats, Mask
from heartauthd.sources import limits

_OF_TIME = re.compile(r"time|stamp|milli|micro|clock|unix|epoch|elaps|arriv|zeit|tiempo|^ts$")
_OF_COUNTS = re.compile(r"count|pack|pkt|seq|index|idx|frame|sample|(^|_)(id|n|i|no|nr|num|row)$")
_OPEN_SIGNALS_COUNT = "nseq"
# Few heart sensors are faster, but a slow count that is taken for microseconds often is.
_MAX_GUESSED_HZ = 2100.0
_MAX_HELD_ROWS = 1000
_OTHER_STREAM_S = 3.0
_ASK = "Name the column of times with --time, or give --time none and the sample rate with --rate."


class _Evidence(Enum):
    SURE = auto()  # Dates, Unix time, or a heading that speaks of time.
    GUESS = auto()  # It only rises.
    COUNTER = auto()


@dataclass
class _Candidate:
    """What a column's first rows show: a clock, a fault, or neither if they hardly change."""

    column: int
    evidence: _Evidence = _Evidence.GUESS
    clock: Clock | None = None
    fault: BadInput | None = None
    advances: bool = False

    @property
    def rate_hz(self) -> float:
        return self.clock.rate_hz if self.clock else 0.0

    @property
    def is_of_arrivals(self) -> bool:
        return bool(self.clock and self.clock.arrivals)

    def gives(self, rate_hz: float | None, within: float = 0.05) -> bool:
        return bool(rate_hz and abs(self.rate_hz / rate_hz - 1) <= within)


class Series:
    """The rows that have all the `needed` columns. `time` is the clock's column, or None."""

    def __init__(self, table: Table, needed: Sequence[int], given_hz: float | None) -> None:
        self._table, self._needed, self._given_hz = table, needed, given_hz
        self.head = table.first_with_numbers(needed)
        table.check(self.head, needed)
        self._present = complete(table.values(self.head, needed))

        rate_hz = table.facts.rate_hz if given_hz is None else given_hz
        if rate_hz is not None:
            limits.check_rate(table.path, rate_hz)
        tried = (self._candidate(column) for column in table.timed_by() if column not in needed)
        found = list(filter(None, tried))
        best = _best(table, found, rate_hz)
        if best and best.clock:
            self.time: int | None = best.column
            self.clock = best.clock
            self._timed_by = f"times from column {table.listing([best.column])}"
            self._timed_by += "" if best.clock.is_even else ", evened out"
        else:
            self.time, self.clock = None, Clock.counted(table.path, rate_hz or 1)
            faults = (c.fault.cause for c in found if c.fault and c.advances)
            self._timed_by = next((f"its times were not used, since {f}" for f in faults), "")

        # Holes this frequent are the rows of another stream.
        holes = np.count_nonzero(self._present[:-1] & ~self._present[1:])
        head_s = np.count_nonzero(self._present) / self.clock.rate_hz
        self._interleaved = bool(best and holes >= 3 and holes * _OTHER_STREAM_S > head_s)

    def track(self, columns: Sequence[int]) -> Track:
        """Of the needed columns, and then any others. A long table's length is an estimate."""
        count = float(self._present.sum())
        if not self._table.is_short:
            count = self._table.count() * float(self._present.mean() if self._interleaved else 1)
        track = timed_track(self.clock, lambda repairs: self._rows(columns, repairs), count)
        return replace(track, timed_by=self._timed_by)

    def _times(self, chunk: Chunk, column: int, before: float = np.nan) -> Floats:
        """If only the first row of each packet has a time, the others take the one before them."""
        times = self._table.values(chunk, [column])[:, 0]
        if np.isnan(self._table.values(self.head, [column])).mean() <= 0.5:
            return times
        latest = np.maximum.accumulate(np.where(np.isfinite(times), np.arange(len(times)) + 1, 0))
        return np.append(before, times)[latest]

    def _candidate(self, column: int) -> _Candidate | None:
        """This column as the clock. None if the first rows have nothing in it."""
        table, head = self._table, self.head
        try:
            table.check(head, [column])
            times = self._times(head, column)
            if np.isnan(times).all():
                return None
            usable = np.isfinite(times) & self._present
            if usable.sum() < 2:
                raise BadInput(f"{table.path} has only one row of samples")
        except BadInput as fault:
            # A column with too many bad cells may still be what the file meant for its clock.
            values = table.sampled(column)
            named = table.is_called_time(column) and rises(values)
            if named or table.stamps(column) or unix_unit(values):
                return _Candidate(column, _Evidence.SURE, fault=fault, advances=True)
            return _Candidate(column, fault=fault)
        rows = Rows(head.lines, times, table.values(head, self._needed), ~usable)
        return _measured(table, column, rows[usable], self._given_hz)

    def _rows(self, columns: Sequence[int], repairs: Repairs) -> Iterator[Rows]:
        """Those with a time and a signal. Whatever else lay between them is marked as a gap."""
        table, time, needed = self._table, self.time, len(self._needed)
        checked = self._needed if time is None else [time, *self._needed]
        last_time, in_gap = np.nan, False
        for chunk in table.chunks():
            if time is None:
                times = repairs.rows + np.arange(len(chunk.lines), dtype=float)
            else:
                times = self._times(chunk, time, last_time)
                last_time = times[-1]
            garbled, values = table.garbled(chunk, checked, repairs), table.values(chunk, columns)
            present = complete(values[:, :needed]) & ~garbled
            kept = present & np.isfinite(times)
            if not present.all():  # What other streams have in rows of their own is brought over.
                for column, side in zip(columns[needed:], values.T[needed:], strict=True):
                    is_rssi = table.channels[column].is_rssi
                    side[:] = _moved_on(side, kept) if is_rssi else held(side, _MAX_HELD_ROWS)
            lost = garbled | (present & ~kept) if self._interleaved else ~kept
            gaps, in_gap = _after(lost, kept, in_gap)
            yield Rows(chunk.lines, times, values, gaps)[kept]


def _moved_on(readings: Floats, kept: Mask) -> Floats:
    """A reading counts once, so one in a row of its own goes to the next row that is kept."""
    rows, read = np.flatnonzero(kept), np.flatnonzero(np.isfinite(readings))
    places, moved = np.searchsorted(rows, read), np.full(len(readings), np.nan)
    moved[rows[places[places < len(rows)]]] = readings[read[places < len(rows)]]
    return moved


def _after(lost: Mask, kept: Mask, in_gap: bool) -> tuple[Mask, bool]:
    """Each kept row that follows a lost one, and whether the next chunk's first will."""
    count, gaps = np.cumsum(lost) + in_gap, np.zeros(len(lost), bool)
    gaps[kept] = np.diff(count[kept], prepend=0) > 0
    return gaps, bool(count[-1] > (count[kept][-1] if kept.any() else 0))


def _measured(table: Table, column: int, head: Rows, given_hz: float | None) -> _Candidate:
    """A rate in the header yields to the times, and stands in where they show none."""
    found, rate_hz = _Candidate(column), given_hz or table.facts.rate_hz
    channel, stamps, unix = table.channels[column], table.stamps(column), unix_unit(head.times)
    unit = "s" if stamps else channel.unit or channel.name
    unit = unit if unit in UNITS_S else unix
    found.advances = bool(unix or rises(head.times)) and len(np.unique(head.times)) > 3
    if rate_hz and not unit and (modulus := _modulus(head.times)):
        found.clock = Clock.counted(table.path, rate_hz, head.times[0], modulus)
    else:
        cycle_s = stamps.cycle_s if stamps else 0
        for stated_hz in dict.fromkeys((given_hz, rate_hz)):
            try:
                found.clock = find_clock(table.path, head, unit, stated_hz, cycle_s)
                found.fault = None
                break
            except BadInput as fault:
                found.fault = fault
    is_doubtful = found.clock and _is_doubtful(found.clock, bool(channel.name))
    if unit or column == table.time or channel.name == _OPEN_SIGNALS_COUNT:
        found.evidence = _Evidence.SURE
    elif is_counter(head.times):
        found.evidence = _Evidence.COUNTER
    elif table.is_called_time(column) or _OF_TIME.search(channel.name):
        found.evidence = _Evidence.SURE
    elif is_doubtful or _OF_COUNTS.search(channel.name):
        found.evidence = _Evidence.COUNTER
    return found


def _is_doubtful(guess: Clock, has_heading: bool) -> bool:
    """A distance or a number of steps rises unevenly, as do the times at which packets arrive."""
    in_seconds = guess.unit_s == 1 and not guess.arrivals
    too_fast = guess.rate_hz > _MAX_GUESSED_HZ and not in_seconds
    return too_fast or (has_heading and bool(guess.arrivals))


def _modulus(counts: Floats) -> float | None:
    """A count of samples that starts again shows lost ones as a clock would."""
    steps, size = np.diff(counts), float(np.ptp(counts) + 1)
    min_wraps = 1 if np.log2(size) % 1 == 0 else 2
    wraps = np.count_nonzero(steps == 1 - size)
    return size if np.mean(steps == 1) > 0.8 and wraps >= min_wraps else None


def _best(table: Table, found: Sequence[_Candidate], rate_hz: float | None) -> _Candidate | None:
    """Of candidates in order of preference. None leaves it to the stated rate."""
    named = [c for c in found if c.column == table.time or table.is_called_time(c.column)]
    sure = [c for c in found if c.clock and c.evidence is _Evidence.SURE]
    guesses = [c for c in found if c.clock and c.evidence is _Evidence.GUESS]
    guesses.sort(key=lambda guess: guess.is_of_arrivals)
    if not sure:  # A stated rate may overrule unnamed times that are faulty, but a guess may not.
        for candidate in named if rate_hz else found:
            if candidate.fault and candidate.evidence is _Evidence.SURE and candidate.advances:
                raise BadInput(candidate.fault.cause, candidate.fault.remedy or _ASK)
    if best := [c for c in sure or guesses if c.gives(rate_hz)] or sure or guesses:
        first, within = best[0], 0.1 if sure else 0.02
        rivals = [c for c in best if not c.gives(first.rate_hz, within)]
        if rivals and not (table.is_sensors(first.column) and table.channels[first.column].unit):
            raise _dispute(table, [first, *rivals], None)
        if not sure and rate_hz and not first.gives(rate_hz):
            raise _dispute(table, best, rate_hz)
        # A device's own even count of milliseconds is better than the host's times that confirm it.
        even = (c for c in found if c.evidence is not _Evidence.COUNTER and not c.is_of_arrivals)
        better = (c for c in even if first.is_of_arrivals and c.gives(first.rate_hz, 0.01))
        return next(better, first)

    counters = [c for c in found if c.clock]
    for counter in counters:
        if counter.gives(rate_hz) or table.is_called_time(counter.column):
            return counter
    for candidate in named:
        if candidate.fault:
            raise candidate.fault
    if rate_hz:
        return None
    if counters:
        column = table.listing([counters[0].column])
        raise BadInput(f"column {column} of {table.path} may be a counter, and not a time", _ASK)
    untimed = BadInput(f"{table.path} has no time column", GIVE_RATE)
    raise next((c.fault for c in found if c.fault), untimed)


def _dispute(table: Table, rivals: Sequence[_Candidate], stated_hz: float | None) -> BadInput:
    claims = [f"column {table.listing([c.column])} gives {c.rate_hz:.5g} Hz" for c in rivals[:4]]
    claims += [f"the file states {stated_hz:g} Hz"] if stated_hz else []
    return BadInput(f"the clock of {table.path} is unclear: {', and '.join(claims)}", _ASK)
