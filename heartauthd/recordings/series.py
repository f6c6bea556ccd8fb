"""Some columns of a table as numbers, with the best clock that the table has for them."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import chain, repeat

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import candidates, limits, text
from heartauthd.recordings.channels import held, listing
from heartauthd.recordings.clock import Rows, steady
from heartauthd.recordings.repairs import Mending, Repairs
from heartauthd.recordings.stamps import Stamps
from heartauthd.recordings.table import Chunk, Table
from heartauthd.recordings.timing import Timing
from heartauthd.signals.samples import Floats, Mask

_MAX_HELD_ROWS = 1000
_OTHER_STREAM_S = 3.0


class Series:
    """A row counts if it has the first `needed` of the `columns`. `clock` is None for none."""

    def __init__(
        self, table: Table, columns: Sequence[int], needed: int, rate_hz: float | None
    ) -> None:
        self._table, self._columns, self._needed = table, columns, needed
        self._head = self._first_with_numbers()
        clocks = [column for column in table.timed_by() if column not in columns]
        undated = [c for c in clocks if table.is_called_time(c) and not table.is_dated(c)]
        try:
            numbers = table.numbers([*columns[:needed], *undated[:1], *columns], self._head)
        except BadInput:  # A side column may settle the decimal mark, but not unsettle it.
            numbers = table.numbers([*columns[:needed], *undated[:1]], self._head)
        self._numbers = numbers
        self.values = self._values(self._head, faults := dict(self._head.faults))
        self._count(faults, len(self.values), Repairs())
        self._present: Mask = np.asarray(np.isfinite(self.values[:, :needed]).all(axis=1))
        self._mending = Mending(self._in_order)
        self._find_clock(clocks, rate_hz)
        if table.size > 2 * limits.MAX_HOURS * 3600 * self.timing.rate_hz:
            limits.check_length(table.path, self.length_s() - 1)  # Now, not after hours of work.

    def _first_with_numbers(self) -> Chunk:
        table, wanted = self._table, self._columns[: self._needed]

        def empty(chunk: Chunk) -> list[int]:
            return [c for c in wanted if not any(text.is_number(x) for x in chunk.cells(c))]

        if not (lacking := empty(table.head)):
            return table.head
        with closing(table.chunks()) as chunks:
            if found := next((chunk for chunk in chunks if not empty(chunk)), None):
                return found
        raise BadInput(
            f"column {listing(table.channels, lacking[:1])} of {table.path} holds no numbers",
            "Choose another with --channel.",
        )

    def _values(self, chunk: Chunk, faults: text.Faults) -> Floats:
        """A garbled cell of a side column is only a missing one."""
        read, noted = self._numbers.column, chain([faults] * self._needed, repeat(text.Faults()))
        pairs = zip(self._columns, noted, strict=False)
        values = np.column_stack([read(chunk.cells(c), chunk.lines, where) for c, where in pairs])
        values[list(faults)] = np.nan
        return values

    def _find_clock(self, clocks: list[int], given_hz: float | None) -> None:
        table, found = self._table, []
        if rate_hz := given_hz if given_hz is not None else table.facts.rate_hz:
            limits.check_rate(table.path, rate_hz)
        for column in clocks:
            try:
                if (head := self._head_by(column)) is not None:
                    found.append(candidates.tried(table, column, head, given_hz))
            except BadInput as fault:
                found.append(candidates.garbled(table, column, fault))
        best = candidates.chosen(table, found, rate_hz)
        self.clock: int | None = None
        faults = (c.fault.cause for c in found if c.fault and c.advances and not best)
        self.remark = next((f"its times were not used, since {fault}" for fault in faults), "")
        self._order, self._modulus = (best.order, best.modulus) if best else (None, None)
        self._interleaved, self._sparse, self._polled_hz = False, False, 0.0
        self.timing = timing = best.timing if best and best.timing else Timing.counted(rate_hz or 1)
        if best and (head := self._head_by(best.column)):
            if timing.polled:
                steps_s = np.diff(head.times) * timing.unit_s
                self._polled_hz = 1 / steps_s.clip(0, timing.gap_s).mean()
            # Holes this frequent are the rows of another stream.
            holes = np.count_nonzero(self._present[:-1] & ~self._present[1:])
            length_s = len(head) / timing.rate_hz
            self._interleaved = bool(holes >= 3 and holes * _OTHER_STREAM_S > length_s)

    def _head_by(self, column: int) -> Rows | None:
        """Take this column as the clock. None if the first rows have nothing in it."""
        table, self.clock = self._table, column
        own = not (table.is_called_time(column) or table.is_dated(column))
        self._time_numbers = table.numbers([column], self._head) if own else self._numbers
        times = self._times(self._head, self._stamps(), faults := text.Faults())
        self._count(faults, len(times), Repairs())
        if not (known := np.isfinite(times)).any():
            return None
        # Some loggers stamp only the first row of each packet.
        self._sparse = bool(known.mean() < 0.5)
        if self._sparse:
            times = _carried(times, np.nan)
        if (usable := np.isfinite(times) & self._present).sum() < 2:
            raise BadInput(f"{table.path} has only one row of samples")
        return Rows(np.array(self._head.lines), times, self.values, ~usable)[usable]

    def _stamps(self) -> Stamps:
        return Stamps(self._table.path, self._table.facts.personal)

    def _times(self, chunk: Chunk, stamps: Stamps, faults: text.Faults) -> Floats:
        assert self.clock is not None
        cells = chunk.cells(self.clock)
        if self._table.is_dated(self.clock):
            return stamps.column(cells, chunk.lines, faults)
        return self._time_numbers.column(cells, chunk.lines, faults)

    @property
    def first_time(self) -> float:
        """On the table's own clock, in its own unit."""
        return self._mending.first_time()

    def repairs(self) -> str:
        return self._mending.report()

    def length_s(self) -> float:
        """Of the signal, without its gaps; judged from its first rows if there are many more."""
        table, rows = self._table, float(self._present.sum())
        if len(table.head.rows) == table.chunk_rows:
            rows = table.count() * (self._present.mean() if self._interleaved else 1)
        return float(rows / (self._polled_hz or self.timing.rate_hz))

    def blocks(self, origin: float | None = None) -> Iterator[tuple[Rows, float]]:
        if self.clock is None:
            origin = 0.0
        return steady(self._table.path, self._mending.rows(), self.timing, origin)

    def _in_order(self, repairs: Repairs) -> Iterator[Rows]:
        rows = self._rows(repairs)
        return self._order.mended(rows, repairs) if self._order else rows

    def _rows(self, repairs: Repairs) -> Iterator[Rows]:
        """Those with a time and a signal. Whatever else lay between them is marked as a gap."""
        stamps, count, last, last_count, broken = self._stamps(), 0, np.nan, np.nan, False
        for chunk in self._table.chunks():
            if self.clock is None:
                times = np.arange(count, count + len(chunk.rows), dtype=float)
            else:
                times = self._times(chunk, stamps, chunk.faults)
            values = self._values(chunk, chunk.faults)
            self._count(chunk.faults, len(values), repairs)
            if self._sparse or self._modulus:
                times = _carried(times, last)
            last, before, count = times[-1], last, count + len(values)
            if self._modulus:
                steps = np.nan_to_num(np.diff(times, prepend=before) - 1) % self._modulus + 1
                times = np.nan_to_num(last_count) + np.cumsum(steps)
                last_count = times[-1]
            present = np.isfinite(values[:, : self._needed]).all(axis=1)
            kept = present & np.isfinite(times)
            if not present.all():
                self._fill_in(values, kept)
            lost = np.array(~np.isfinite(times) & present if self._interleaved else ~present)
            lost[list(chunk.faults)] = True
            gaps, broken = _after(lost | (present & ~kept), kept, broken)
            yield Rows(np.array(chunk.lines), times, values, gaps)[kept]

    def _count(self, faults: text.Faults, rows: int, repairs: Repairs) -> None:
        repairs.rows += rows
        for row in sorted(faults):
            if self._table.facts.personal:  # No serial log: another person's may follow.
                raise faults[row]
            repairs.garble(faults[row])
        repairs.check()

    def _fill_in(self, values: Floats, kept: Mask) -> None:
        """Brings what other streams have in rows of their own to the rows that are kept."""
        for column in range(self._needed, values.shape[1]):
            if self._table.channels[self._columns[column]].is_rssi:
                values[:, column] = _moved_on(values[:, column], kept)
            else:
                values[:, column] = held(values[:, column], _MAX_HELD_ROWS)


def _moved_on(readings: Floats, kept: Mask) -> Floats:
    """A reading counts once, so one in a row of its own goes to the next row that is kept."""
    rows, read = np.flatnonzero(kept), np.flatnonzero(np.isfinite(readings))
    places, moved = np.searchsorted(rows, read), np.full(len(readings), np.nan)
    moved[rows[places[places < len(rows)]]] = readings[read[places < len(rows)]]
    return moved


def _carried(times: Floats, before: float) -> Floats:
    """Each missing time takes the one before it."""
    latest = np.maximum.accumulate(np.where(np.isfinite(times), np.arange(len(times)) + 1, 0))
    return np.concatenate([[before], times])[latest]


def _after(lost: Mask, kept: Mask, broken: bool) -> tuple[Mask, bool]:
    """Each kept row that follows a lost one, and whether the next chunk's first will."""
    count, gaps = np.cumsum(lost) + broken, np.zeros(len(lost), bool)
    gaps[kept] = np.diff(count[kept], prepend=0) > 0
    return gaps, bool(count[-1] > (count[kept][-1] if kept.any() else 0))
