"""Streams the cells of a text table, and tells its columns apart by what they hold."""

import re
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import islice, product
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import exports, text
from heartauthd.recordings.channels import find_column, listing
from heartauthd.recordings.dialect import is_comment
from heartauthd.recordings.header import Header, find_header
from heartauthd.recordings.order import is_counter, rises
from heartauthd.recordings.shapes import Shape
from heartauthd.recordings.stamps import is_stamp
from heartauthd.recordings.timing import unix_unit
from heartauthd.signals.samples import Floats

_CHUNK_ROWS = 8192
_MAX_CHUNK_CELLS = 2**18
_LOOKED_AT, _MAX_COMPARED, _MAX_TAGS = 2000, 8, 16
_TIME = re.compile(
    r"t|(elapsed_|sensor_)?time(_?stamp)?(_utc)?|date_?time|date|seconds|milliseconds"
)
_SENSOR_CLOCK = re.compile(r"sensor|device")
_HOST_CLOCK = re.compile(r"phone|host|system|arriv|receiv|local|^date$|^pc_")


@dataclass(frozen=True)
class Chunk:
    lines: list[int]
    rows: list[list[str]]
    faults: text.Faults = field(default_factory=dict)

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]


class Table:
    """`time` is the column that the user named as its clock."""

    def __init__(self, path: Path, time: str | None = None) -> None:
        self.path, self._shape = path, Shape(path)
        self.size, self.remark = self._shape.size, self._shape.remark
        self._begin(find_header(path, self._shape), time)

    def _begin(self, header: Header, time: str | None) -> None:
        path, self.header, self.facts = self.path, header, header.facts
        self.export = exports.recognise(header.channels)
        self.channels = self.export.renamed(header.channels)
        self.time = None if time is None else find_column(self.channels, time)
        self._untimed = time is not None and self.time is None
        if self._untimed and str(time).lower() != "none":
            everything = listing(self.channels, range(len(self.channels)))
            raise BadInput(f"{path} has no column {time!r} for --time", f"It has: {everything}.")
        self.chunk_rows = min(_CHUNK_ROWS, _MAX_CHUNK_CELLS // len(self.channels))
        with closing(self.chunks()) as chunks:
            self.head = next(chunks, Chunk([], []))
        if len(self.head.faults) > len(self.head.rows) / 2 - 1 and self.head.faults:
            raise next(iter(self.head.faults.values()))
        if not self.head.rows:
            raise BadInput(f"{path} has no rows of samples")
        self.sampled = cache(self._sample)

    def count(self) -> int:
        return self._shape.count()

    def chunks(self) -> Generator[Chunk, None, None]:
        header, width = self.header, len(self.channels)
        most_rows, split = self.chunk_rows, header.dialect.cells
        chunk = Chunk([], [])
        with closing(self._shape.lines(empty_cells=width == 1)) as lines:
            for number, line in lines:
                if number < header.first_line or line == header.text or is_comment(line):
                    continue
                row = split(line)
                chunk.lines.append(number)
                chunk.rows.append(row if len(row) == width else self._fitted(row, chunk))
                if len(chunk.rows) == most_rows:
                    yield chunk
                    chunk = Chunk([], [])
        if chunk.rows:
            yield chunk

    def _fitted(self, row: list[str], chunk: Chunk) -> list[str]:
        width = len(self.channels)
        if "".join(row[width:]).strip():
            chunk.faults[len(chunk.rows)] = BadInput(
                f"{self.path}, line {chunk.lines[-1]}: {len(row)} values "
                + (f"under {width} headings" if self.header.text else f"in rows of {width}"),
                "If its numbers have decimal commas, separate the columns with semicolons.",
            )
            return [""] * width
        return row[:width] + [""] * (width - len(row))

    def timed_by(self) -> list[int]:
        """The columns among which to look for the clock."""
        if self.time is not None:
            return [self.time]
        return [] if self._untimed else self.clocks + self.counters

    def numbers(self, columns: Sequence[int], chunk: Chunk) -> text.Numbers:
        cells = [pair for c in columns for pair in zip(chunk.lines, chunk.cells(c), strict=True)]
        # Thousands would leave the small values without a comma.
        one_signal = len(self.channels) == 1 and bool(self.facts.unit)
        if one_signal and all("," in cell for _, cell in cells if text.is_number(cell)):
            return text.Numbers(self.path, ",", self.facts.personal)
        return replace(text.Numbers.detect(self.path, cells), discreet=self.facts.personal)

    def is_dated(self, column: int) -> bool:
        cells = (cell for cell in self.head.cells(column) if not text.is_missing(cell.strip("[] ")))
        return any(map(is_stamp, islice(cells, 2)))  # The first may have been cut.

    def _sample(self, column: int) -> Floats:
        """Roughly the first numbers of a column: enough to tell what sort of column it is."""
        cells = self.head.cells(column)[:_LOOKED_AT]
        numbers = [(0, cell) for cell in cells if text.is_number(cell.strip('"'))]
        if len(numbers) < sum(not text.is_missing(cell) for cell in cells) / 2:
            return np.empty(0)
        for reader in (text.Numbers(self.path, "."), text.Numbers(self.path, ",")):
            try:
                return reader.column([cell for _, cell in numbers], [0] * len(numbers))
            except BadInput:
                continue
        return np.empty(0)

    def is_sensors(self, column: int) -> bool:
        return bool(_SENSOR_CLOCK.search(self.channels[column].name))

    def is_called_time(self, column: int) -> bool:
        return bool(_TIME.fullmatch(self.channels[column].name))

    @cached_property
    def clocks(self) -> list[int]:
        """The columns that may hold times: a sensor's own first, and a phone's last."""

        def is_clock(column: int) -> bool:
            channel = self.channels[column]
            if column == self.time or self.is_called_time(column) or self.is_dated(column):
                return True
            if channel.kind or channel.is_motion or channel.is_rssi or len(self.channels) == 1:
                return False
            return rises(values := self.sampled(column)) or bool(unix_unit(values))

        def rank(column: int) -> tuple[bool, ...]:
            return (
                not self.is_sensors(column),
                bool(_HOST_CLOCK.search(self.channels[column].name)),
                not self.is_called_time(column),
                self.is_dated(column) and not self.is_called_time(column),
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
            words, values = np.array(self.head.cells(tag)[:_LOOKED_AT]), self.sampled(column)
            if len(words) != len(values):
                words = words[[*map(text.is_number, self.head.cells(column)[:_LOOKED_AT])]]
            if len(words) != len(values) or not 1 < len(set(words)) < len(words) / 10:
                continue
            apart = np.concatenate([np.diff(values[words == word]) for word in set(words)])
            often = np.mean(words[1:] != words[:-1]) > 0.02
            # A number may be no tag, but only a coarse copy of the signal.
            rougher = 10 if len(self.sampled(tag)) else 3
            steps = np.abs(np.diff(values))
            usual = np.minimum(steps, np.quantile(steps, 0.99)).mean()  # Without a stray row.
            if often and 0 < rougher * np.abs(apart).mean() < usual:
                raise BadInput(
                    f"{self.path} mixes several streams, which column "
                    f"{listing(self.channels, [tag])} tells apart",
                    "Split it into a file for each stream with its maker's program, such as "
                    "EmotiBit DataParser, and give the file of the heart signal.",
                )
