"""Some columns of a table as numbers, with the best clock that the table has for them."""

from collections.abc import Iterator, Sequence

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import candidates
from heartauthd.recordings.channels import listing
from heartauthd.recordings.layout import complete, held
from heartauthd.recordings.order import Clock, Repair, Repairs, Rows
from heartauthd.recordings.table import Chunk, Table
from heartauthd.recordings.timeline import timed_track
from heartauthd.recordings.track import Track
from heartauthd.signals.samples import Floats, Mask
from heartauthd.sources import limits

_MAX_HELD_ROWS = 1000
_OTHER_STREAM_S = 3.0


class Series:
    """The rows that have all the `needed` columns. `time` is the clock's column, or None."""

    def __init__(self, table: Table, needed: Sequence[int], given_hz: float | None) -> None:
        self._table, self._needed = table, needed
        self.head = self._first_with_numbers()
        for column in needed:
            table.check_decimal_mark(column)
        self._garbled(self.head, needed, Repairs())
        self._present = complete(table.values(self.head, needed))

        rate_hz = table.facts.rate_hz if given_hz is None else given_hz
        if rate_hz is not None:
            limits.check_rate(table.path, rate_hz)
        tried = (self._tried(c, given_hz) for c in table.timed_by() if c not in needed)
        found = list(filter(None, tried))
        best = candidates.chosen(table, found, rate_hz)
        if best and best.clock:
            self.time: int | None = best.column
            self.clock = best.clock
            self.remark = f"times from column {listing(table.channels, [best.column])}"
            self.remark += "" if best.clock.timing.is_even else ", evened out"
        else:
            self.time, self.clock = None, Clock.counted(table.path, rate_hz or 1)
            faults = (c.fault.cause for c in found if c.fault and c.advances)
            self.remark = next((f"its times were not used, since {f}" for f in faults), "")

        # Holes this frequent are the rows of another stream.
        holes = np.count_nonzero(self._present[:-1] & ~self._present[1:])
        head_s = np.count_nonzero(self._present) / self.clock.timing.rate_hz
        self._interleaved = bool(best and holes >= 3 and holes * _OTHER_STREAM_S > head_s)

    def track(self, columns: Sequence[int]) -> Track:
        """Of the needed columns, and then any others. A long table's length is an estimate."""
        count = float(self._present.sum())
        if not self._table.is_short:
            count = self._table.count() * float(self._present.mean() if self._interleaved else 1)
        return timed_track(self.clock, lambda repairs: self._rows(columns, repairs), count)

    def _first_with_numbers(self) -> Chunk:
        table, lacking = self._table, []
        for chunk in table.chunks():
            lacking = [c for c in self._needed if np.isnan(table.values(chunk, [c])).all()]
            if not lacking:
                return chunk
        column = listing(table.channels, lacking[:1])
        cause = f"column {column} of {table.path} holds no numbers"
        raise BadInput(cause, "Choose another with --channel.")

    def _is_sparse(self, column: int) -> bool:
        """Whether only the first row of each packet has a time."""
        return bool(np.isnan(self._table.values(self.head, [column])).mean() > 0.5)

    def _tried(self, column: int, given_hz: float | None) -> candidates.Candidate | None:
        """This column as the clock. None if the first rows have nothing in it."""
        table, head = self._table, self.head
        try:
            table.check_decimal_mark(column)
            self._garbled(head, [column], Repairs())
            times = table.values(head, [column])[:, 0]
            if np.isnan(times).all():
                return None
            times = _carried(times, np.nan) if self._is_sparse(column) else times
            usable = np.isfinite(times) & self._present
            if usable.sum() < 2:
                raise BadInput(f"{table.path} has only one row of samples")
        except BadInput as fault:
            return candidates.garbled(table, column, fault)
        rows = Rows(head.lines, times, table.values(head, self._needed), ~usable)
        return candidates.tried(table, column, rows[usable], given_hz)

    def _garbled(self, chunk: Chunk, columns: Sequence[int], repairs: Repairs) -> Mask:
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
        return garbled

    def _rows(self, columns: Sequence[int], repairs: Repairs) -> Iterator[Rows]:
        """Those with a time and a signal. Whatever else lay between them is marked as a gap."""
        table, time, needed = self._table, self.time, len(self._needed)
        checked = self._needed if time is None else [time, *self._needed]
        last_time, in_gap = np.nan, False
        for chunk in table.chunks():
            times = repairs.rows + np.arange(len(chunk.lines), dtype=float)
            if time is not None:
                times = table.values(chunk, [time])[:, 0]
                if self._is_sparse(time):
                    times = _carried(times, last_time)
                    last_time = times[-1]
            garbled, values = self._garbled(chunk, checked, repairs), table.values(chunk, columns)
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


def _carried(times: Floats, before: float) -> Floats:
    """Each missing time takes the one before it."""
    latest = np.maximum.accumulate(np.where(np.isfinite(times), np.arange(len(times)) + 1, 0))
    return np.concatenate([[before], times])[latest]


def _after(lost: Mask, kept: Mask, in_gap: bool) -> tuple[Mask, bool]:
    """Each kept row that follows a lost one, and whether the next chunk's first will."""
    count, gaps = np.cumsum(lost) + in_gap, np.zeros(len(lost), bool)
    gaps[kept] = np.diff(count[kept], prepend=0) > 0
    return gaps, bool(count[-1] > (count[kept][-1] if kept.any() else 0))
