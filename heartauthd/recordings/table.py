"""Streams a table's columns as numbers, and tells the columns apart by what they hold."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import chain, islice, product
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import cells
from heartauthd.recordings.channels import Channel, find_column, listing
from heartauthd.recordings.facts import Facts
from heartauthd.recordings.header import COMMENT, find_header
from heartauthd.recordings.shapes import shape_of
from heartauthd.recordings.text import NO_VALUE, Text
from heartauthd.recordings.timeline import Repair, Repairs, rises
from heartauthd.recordings.timing import unix_unit
from heartauthd.signals.samples import Floats, Indices, Mask

_CHUNK_ROWS, _MAX_CHUNK_CELLS = 8192, 2**18
_LOOKED_AT, _MAX_COMPARED, _MAX_TAGS = 2000, 8, 16
_TIME = re.compile(
    r"t|(elapsed_|sensor_)?time(_?stamp)?(_utc)?|date_?time|date|seconds|milliseconds"
)
_SENSOR_CLOCK = re.compile(r"sensor|device")
_HOST_CLOCK = re.compile(r"phone|host|system|arriv|receiv|local|^date$|^pc_")


@dataclass(frozen=True)
class Chunk:
    """Some rows, by column: the `cells` of a text, and the `numbers` that have been read so far.

    `widths` has the number of cells of each row that has too many.
    """

    lines: Indices
    cells: Sequence[Sequence[str]]
    numbers: dict[int, Floats] = field(default_factory=dict)
    widths: dict[int, int] = field(default_factory=dict)


@dataclass
class Table:
    """`read(first, rows)` gives chunks of that many rows, and `count()` roughly their total.

    `time` is the column that the user named as the clock.
    """

    path: Path
    channels: list[Channel]
    facts: Facts
    read: Callable[[int, int], Iterator[Chunk]]
    count: Callable[[], int]
    remark: str = ""
    time: int | None = None

    def __post_init__(self) -> None:
        self._untimed = self.facts.untimed
        self._chunk_rows = min(_CHUNK_ROWS, _MAX_CHUNK_CELLS // len(self.channels))
        if (head := next(self.read(0, self._chunk_rows), None)) is None:
            raise BadInput(f"{self.path} has no rows of samples")
        self.head, self.is_short = head, len(head.lines) < self._chunk_rows
        if head.widths and len(head.widths) > len(head.lines) / 2 - 1:
            raise self._fault(head, min(head.widths), 0)
        self.stamps, self._own_mark = cache(self._find_stamps), cache(self._find_mark)

    def choose_time(self, time: str | None) -> None:
        """By its name or number, or `none`."""
        if time is not None:
            self.time, self._untimed = find_column(self.channels, time), True
            if self.time is None and time.lower() != "none":
                cause = f"{self.path} has no column {time!r} for --time"
                raise BadInput(cause, f"It has: {listing(self.channels)}.")

    def listing(self, columns: Sequence[int]) -> str:
        return listing(self.channels, columns)

    def chunks(self) -> Iterator[Chunk]:
        yield self.head
        if not self.is_short:
            yield from self.read(self._chunk_rows, self._chunk_rows)

    def first_with_numbers(self, columns: Sequence[int]) -> Chunk:
        for chunk in self.chunks():
            lacking = [column for column in columns if np.isnan(self.values(chunk, [column])).all()]
            if not lacking:
                return chunk
        cause = f"column {self.listing(lacking[:1])} of {self.path} holds no numbers"
        raise BadInput(cause, "Choose another with --channel.")

    def values(self, chunk: Chunk, columns: Sequence[int]) -> Floats:
        """As rows, with NaN for any cell that is no number."""
        values = np.column_stack([self.numbers(chunk, column) for column in columns])
        return np.where(np.isinf(values), np.nan, values)

    def numbers(self, chunk: Chunk, column: int) -> Floats:
        """Dates are in seconds. A missing cell is NaN, and a garbled one is infinite."""
        if column not in chunk.numbers:
            if stamps := self.stamps(column):
                values = stamps.read(chunk.cells[column])
            else:
                values = cells.numbers(chunk.cells[column], self._mark(column) or ".")
            values[list(chunk.widths)] = cells.GARBLED
            chunk.numbers[column] = values
        return chunk.numbers[column]

    def garbled(self, chunk: Chunk, columns: Sequence[int], repairs: Repairs) -> Mask:
        """The rows with a garbled cell in these columns. Elsewhere, it is only a missing one."""
        bad_cells = np.isinf([self.numbers(chunk, column) for column in columns])
        garbled: Mask = np.asarray(bad_cells.any(axis=0))
        repairs.rows += len(garbled)
        if garbled.any():
            row = int(np.argmax(garbled))
            fault = self._fault(chunk, row, columns[int(np.argmax(bad_cells[:, row]))])
            if self.facts.personal:  # This is no serial log: another person's may follow.
                raise fault
            repairs.add(Repair.GARBLED, int(garbled.sum()), fault)
        return garbled

    def _fault(self, chunk: Chunk, row: int, column: int) -> BadInput:
        """Why a cell is garbled. In a file with lines about a person, it is never quoted."""
        where, width = f"{self.path}, line {chunk.lines[row]}", len(self.channels)
        if row in chunk.widths:
            usual = "under {} headings" if any(c.name for c in self.channels) else "in rows of {}"
            return BadInput(
                f"{where}: {chunk.widths[row]} values {usual.format(width)}",
                "If its numbers have decimal commas, separate the columns with semicolons.",
            )
        cell = "".join(chunk.cells[column][row : row + 1]) or "inf"
        shown = "a cell" if self.facts.personal else repr(cell[:40])
        if self.stamps(column):
            return BadInput(f"{where}: {shown} is not a date or time")
        if cells.is_number(cell):
            return BadInput(f"{where}: {shown} is too large, or has another decimal mark")
        return BadInput(f"{where}: {shown} is not a number")

    def check(self, chunk: Chunk, columns: Sequence[int]) -> None:
        """Refuse columns that are often garbled, or whose decimal mark is in doubt."""
        doubtful = (c for c in columns if not (self._mark(c) or self.stamps(c)))
        for column in doubtful:
            for line, cell in zip(self.head.lines, self.head.cells[column], strict=False):
                if "," in cell and cells.is_number(cell):
                    raise BadInput(
                        f"{self.path}, line {line}: the comma in {cell!r} may mark decimals or "
                        "thousands",
                        "Save the file with decimal points and no thousands separators.",
                    )
        self.garbled(chunk, columns, Repairs())

    def _mark(self, column: int) -> str:
        """Where a column leaves its decimal mark open, the other columns may settle it."""
        if mark := self._own_mark(column):
            return mark
        marks = set(map(self._own_mark, range(len(self.channels)))) - {""}
        return marks.pop() if len(marks) == 1 else ""

    def _find_mark(self, column: int) -> str:
        own = self.head.cells[column]
        mark = cells.decimal_mark(own)
        if not mark and len(self.channels) == 1 and self.facts.unit:
            # Thousands would leave the small values without a comma.
            return "," if all("," in cell for cell in own if cells.is_number(cell)) else ""
        return mark

    def _find_stamps(self, column: int) -> cells.Stamps | None:
        filled = (cell for cell in self.head.cells[column] if not cells.is_missing(cell))
        stamps = list(filter(cells.is_stamp, islice(filled, 2)))  # The first may have been cut.
        return cells.Stamps(stamps[-1]) if stamps else None

    def sampled(self, column: int) -> Floats:
        """The first numbers of a column, or none if it holds dates or mostly words."""
        values = np.empty(0) if self.stamps(column) else self.numbers(self.head, column)
        values = values[:_LOOKED_AT]
        known = values[np.isfinite(values)]
        return known if len(known) >= np.isinf(values).sum() else known[:0]

    def is_sensors(self, column: int) -> bool:
        return bool(_SENSOR_CLOCK.search(self.channels[column].name))

    def is_called_time(self, column: int) -> bool:
        return bool(_TIME.fullmatch(self.channels[column].name))

    def timed_by(self) -> list[int]:
        """The columns among which to look for the clock."""
        if self.time is not None:
            return [self.time]
        return [] if self._untimed else self.clocks + self.counters

    @cached_property
    def clocks(self) -> list[int]:
        """The columns that may hold times: a sensor's own first, and a phone's last."""

        def is_clock(column: int) -> bool:
            channel = self.channels[column]
            if column == self.time or self.is_called_time(column) or self.stamps(column):
                return True
            if channel.kind or channel.is_motion or channel.is_rssi or len(self.channels) == 1:
                return False
            return rises(self.sampled(column)) or bool(unix_unit(self.sampled(column)))

        def rank(column: int) -> tuple[bool, ...]:
            return (
                not self.is_sensors(column),
                bool(_HOST_CLOCK.search(self.channels[column].name)),
                not self.is_called_time(column),
                bool(self.stamps(column)) and not self.is_called_time(column),
            )

        return sorted(filter(is_clock, range(len(self.channels))), key=rank)

    @cached_property
    def counters(self) -> list[int]:
        """Those that start again too often to be among the clocks."""
        others = (c for c, channel in enumerate(self.channels) if not channel.kind)
        return [c for c in others if c not in self.clocks and is_counter(self.sampled(c))]

    def waveforms(self) -> list[int]:
        """The columns that could be a signal: not clocks, counters, flags or rare notes."""
        sampled = {c: self.sampled(c) for c in range(len(self.channels)) if c not in self.clocks}
        fullest = max(map(len, sampled.values()), default=0)
        numeric = [c for c, values in sampled.items() if len(values) > fullest / 5]
        varied = [c for c in numeric if len(np.unique(sampled[c])) > 4 and c not in self.counters]
        return varied or numeric

    def check_one_stream(self, columns: Sequence[int]) -> None:
        """Refuse a column that is smooth only among the rows that have the same tag in another."""
        tags = [c for c in range(len(self.channels)) if len(np.unique(self.sampled(c))) < _MAX_TAGS]
        for tag, column in product(tags[:_MAX_COMPARED], columns[:_MAX_COMPARED]):
            values = self.numbers(self.head, column)[:_LOOKED_AT]
            words = np.array((self.head.cells[tag] or self.head.numbers[tag])[:_LOOKED_AT])
            words, values = words[np.isfinite(values)], values[np.isfinite(values)]
            distinct = np.unique(words)
            if not 1 < len(distinct) < len(words) / 10 or np.mean(words[1:] != words[:-1]) <= 0.02:
                continue
            within_tags = np.concatenate([np.diff(values[words == word]) for word in distinct])
            # A number may be no tag, but only a coarse copy of the signal.
            rougher = 10 if len(self.sampled(tag)) else 3
            steps = np.abs(np.diff(values))
            usual = np.minimum(steps, np.quantile(steps, 0.99)).mean()  # Without a stray row.
            if len(within_tags) and 0 < rougher * np.abs(within_tags).mean() < usual:
                raise BadInput(
                    f"{self.path} mixes several streams, which column "
                    f"{self.listing([tag])} tells apart",
                    "Split it into a file for each stream with its maker's program, such as "
                    "EmotiBit DataParser, and give the file of the heart signal.",
                )


def is_counter(values: Floats) -> bool:
    """Of samples or of packets: where it changes, it nearly always goes up by 1."""
    steps = np.diff(values)
    return bool(np.count_nonzero(steps == 1) > 0.8 * np.count_nonzero(steps))


def text_table(path: Path, text: Text) -> Table:
    shape = shape_of(text)
    header = find_header(text.name, shape.lines())
    width = len(header.channels)
    skipped = (header.text, NO_VALUE) if width > 1 else (header.text,)

    def read(first: int, count: int) -> Iterator[Chunk]:
        lines = (
            (number, line)
            for number, line in shape.lines()
            if number >= header.first_line
            and line not in skipped
            and not (line[0] in "#%/`" and COMMENT.match(line))
        )
        rest = islice(lines, first, None)
        while batch := list(islice(rest, count)):
            rows = header.dialect.rows([line for _, line in batch])
            yield _chunk(np.array([number for number, _ in batch]), rows, width)

    return Table(path, header.channels, header.facts, read, shape.count, shape.remark)


def _chunk(lines: Indices, rows: list[list[str]], width: int) -> Chunk:
    widths = {}
    if set(map(len, rows)) != {width}:
        widths = {at: len(row) for at, row in enumerate(rows) if "".join(row[width:]).strip()}
        rows = [row[:width] + [""] * (width - len(row)) for row in rows]
    flat = list(chain.from_iterable(rows))
    return Chunk(lines, [flat[column::width] for column in range(width)], widths=widths)
