"""Some columns of a table as numbers, with the best clock that the table has for them."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import candidates, limits
from heartauthd.recordings.candidates import Candidate
from heartauthd.recordings.channels import listing
from heartauthd.recordings.clock import Rows
from heartauthd.recordings.layout import held
from heartauthd.recordings.order import Repair, Repairs, Timeline
from heartauthd.recordings.table import Chunk, Table
from heartauthd.recordings.timing import Timing
from heartauthd.signals.samples import Floats, Mask

_MAX_HELD_ROWS = 1000
_OTHER_STREAM_S = 3.0


class Series:
    """A row counts if it has the first `needed` of the `columns`. `clock` is a column, or None."""

    def __init__(
        self, table: Table, columns: Sequence[int], needed: int, given_hz: float | None
    ) -> None:
        self._table, self._columns, self._needed = table, columns, needed
        self._head = self._first_with_numbers()
        for column in columns[:needed]:
            table.check_decimal_mark(column)
        self._count_garbled(self._head, columns[:needed], Repairs())
        self.values = self._values(self._head)
        self._present = self._has_signal(self.values)

        rate_hz = table.facts.rate_hz if given_hz is None else given_hz
        if rate_hz is not None:
            limits.check_rate(table.path, rate_hz)
        tried = (self._tried(c, given_hz) for c in table.timed_by() if c not in columns)
        found = list(filter(None, tried))
        best = self._best = candidates.chosen(table, found, rate_hz)
        self.clock = best.column if best else None
        faults = (c.fault.cause for c in found if c.fault and c.advances and not best)
        self.remark = next((f"its times were not used, since {fault}" for fault in faults), "")
        self.timing = best.timing if best and best.timing else Timing.counted(rate_hz or 1)
        self.timeline = Timeline(table.path, self._rows, self.timing, best.order if best else None)

        # Holes this frequent are the rows of another stream.
        holes = np.count_nonzero(self._present[:-1] & ~self._present[1:])
        head_s = np.count_nonzero(self._present) / self.timing.rate_hz
        self._interleaved = bool(best and holes >= 3 and holes * _OTHER_STREAM_S > head_s)
        if table.size > 2 * limits.MAX_HOURS * 3600 * self.timing.rate_hz:
            limits.check_length(table.path, self.length_s - 1)  # Now, not after hours of work.

    @cached_property
    def length_s(self) -> float:
        """Of the signal, without its gaps; judged from its first rows if there are many more."""
        rows = float(self._present.sum())
        if not self._table.is_short:
            rows = self._table.count() * float(self._present.mean() if self._interleaved else 1)
        return rows / (self.timing.polled_hz or self.timing.rate_hz)

    def _first_with_numbers(self) -> Chunk:
        table, wanted = self._table, self._columns[: self._needed]

        def empty(chunk: Chunk) -> list[int]:
            return [c for c in wanted if not np.isfinite(table.numbers(chunk, c)).any()]

        if not (lacking := empty(table.head)):
            return table.head
        if found := next((chunk for chunk in table.chunks() if not empty(chunk)), None):
            return found
        raise BadInput(
            f"column {listing(table.channels, lacking[:1])} of {table.path} holds no numbers",
            "Choose another with --channel.",
        )

    def _tried(self, column: int, given_hz: float | None) -> Candidate | None:
        """This column as the clock. None if the first rows have nothing in it."""
        table, head = self._table, self._head
        try:
            table.check_decimal_mark(column)
            self._count_garbled(head, [column], Repairs())
            times = _finite(table.numbers(head, column))
            if np.isnan(times).all():
                return None
            is_sparse = bool(np.isnan(times).mean() > 0.5)
            times = _carried(times, np.nan) if is_sparse else times
            usable = np.isfinite(times) & self._present
            if usable.sum() < 2:
                raise BadInput(f"{table.path} has only one row of samples")
        except BadInput as fault:
            return candidates.garbled(table, column, fault)
        rows = Rows(head.lines, times, self.values, ~usable)[usable]
        return candidates.tried(table, Candidate(column, is_sparse=is_sparse), rows, given_hz)

    def _values(self, chunk: Chunk) -> Floats:
        return _finite(np.column_stack([self._table.numbers(chunk, c) for c in self._columns]))

    def _has_signal(self, values: Floats) -> Mask:
        return np.asarray(np.isfinite(values[:, : self._needed]).all(axis=1))

    def _count_garbled(self, chunk: Chunk, columns: Sequence[int], repairs: Repairs) -> Mask:
        """The rows with a garbled cell in these columns. Elsewhere, it is only a missing one."""
        cells = np.isinf([self._table.numbers(chunk, column) for column in columns])
        garbled: Mask = np.asarray(cells.any(axis=0))
        repairs.rows += len(garbled)
        if garbled.any():
            row = int(np.argmax(garbled))
            fault = self._table.fault(chunk, row, columns[int(np.argmax(cells[:, row]))])
            if self._table.facts.personal:  # This is no serial log: another person's may follow.
                raise fault
            repairs.add(Repair.GARBLED, int(garbled.sum()), fault)
            repairs.check()
        return garbled

    def _rows(self, repairs: Repairs) -> Iterator[Rows]:
        """Those with a time and a signal. Whatever else lay between them is marked as a gap."""
        checked = [c for c in (self.clock, *self._columns[: self._needed]) if c is not None]
        last_time, last_count, in_gap = np.nan, 0.0, False
        for chunk in self._table.chunks():
            if self._best is None:
                times = repairs.rows + np.arange(len(chunk.lines), dtype=float)
            else:
                times = _finite(self._table.numbers(chunk, self._best.column))
                if self._best.is_sparse or self._best.modulus:
                    times = _carried(times, last_time)
                steps, last_time = np.diff(times, prepend=last_time), times[-1]
                if modulus := self._best.modulus:
                    times = last_count + np.cumsum(np.nan_to_num(steps - 1) % modulus + 1)
                    last_count = times[-1]
            garbled, values = self._count_garbled(chunk, checked, repairs), self._values(chunk)
            present = self._has_signal(values) & ~garbled
            kept = present & np.isfinite(times)
            if not present.all():
                self._fill_in(values, kept)
            lost = garbled | (present & ~kept) if self._interleaved else ~kept
            gaps, in_gap = _after(lost, kept, in_gap)
            yield Rows(chunk.lines, times, values, gaps)[kept]

    def _fill_in(self, values: Floats, kept: Mask) -> None:
        """Brings what other streams have in rows of their own to the rows that are kept."""
        for column in range(self._needed, values.shape[1]):
            if self._table.channels[self._columns[column]].is_rssi:
                values[:, column] = _moved_on(values[:, column], kept)
            else:
                values[:, column] = held(values[:, column], _MAX_HELD_ROWS)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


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


def _after(lost: Mask, kept: Mask, in_gap: bool) -> tuple[Mask, bool]:
    """Each kept row that follows a lost one, and whether the next chunk's first will."""
    count, gaps = np.cumsum(lost) + in_gap, np.zeros(len(lost), bool)
    gaps[kept] = np.diff(count[kept], prepend=0) > 0
    return gaps, bool(count[-1] > (count[kept][-1] if kept.any() else 0))
