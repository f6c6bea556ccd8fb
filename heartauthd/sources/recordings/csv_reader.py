"""Streams a CSV recording in chunks of rows."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np

from heartauthd.errors import BadInput
from heartauthd.signals.samples import Event, Floats
from heartauthd.sources.recordings import limits, text
from heartauthd.sources.recordings.channels import Channel, Selection, choose_layout
from heartauthd.sources.recordings.timing import Stamps, Timing, backwards, find_timing
from heartauthd.sources.recordings.writer import SIMULATED_TITLE
from heartauthd.sources.source import Recording

_CHUNK_ROWS = 8192
_MOST_TITLE_ROWS = 100
_TIME = re.compile(
    r"t|(elapsed_|sensor_)?time(_?stamp)?(_utc)?|date_?time|date|seconds|milliseconds"
)
_STARTS_WITH_NUMBER = re.compile(r"[\s'\[]*[-+\u2212]?[.,]?\d")


@dataclass(frozen=True)
class _Header:
    separator: str
    channels: list[Channel]
    last_line: int
    text: str


@dataclass(frozen=True)
class _Chunk:
    lines: list[int]
    rows: list[list[str]]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]


def open_csv(path: Path, selection: Selection) -> Recording:
    limits.check_bytes(path, path.stat().st_size)
    table = _Table(path, selection)
    with path.open("rb") as binary:
        simulated = binary.read(len(SIMULATED_TITLE)) == SIMULATED_TITLE.encode()
    label = path.name + " (simulated)" * simulated
    return Recording(replace(table.layout.sensor, label=label, simulated=simulated), table.read)


def _find_header(path: Path) -> _Header:
    """The last row that names a heart channel before the numbers start."""
    header = None
    with path.open("rb") as binary:
        for number, line in islice(text.numbered_lines(path, binary), _MOST_TITLE_ROWS):
            cells: list[str] = text.split(line, header.separator) if header else []
            if header and sum(bool(_STARTS_WITH_NUMBER.match(c)) for c in cells) >= len(cells) / 2:
                return header
            if found := _as_header(number, line):
                header = found
            elif header and re.search(r"\d|nan", line, re.IGNORECASE) and line[0] != "#":
                if len(cells) == len(header.channels) > 1:
                    return header
            elif header and len(cells) == len(header.channels):  # A row of units.
                units = [
                    Channel.parse(f"x ({cell.strip(' ()[]' + chr(39))})").unit for cell in cells
                ]
                pairs = zip(header.channels, units, strict=True)
                channels = [Channel(c.name, c.unit or unit) for c, unit in pairs]
                header = _Header(header.separator, channels, number, header.text)
    if header:
        raise BadInput(f"{path} has no rows of samples after its header on line {header.last_line}")
    raise BadInput(
        f"{path} has no header row that names a heart channel",
        "A CSV recording needs a column named ecg, ppg, green, blue, red or ir.",
    )


def _as_header(number: int, line: str) -> _Header | None:
    # A lone heading has no separator to show; a comma below it is then a decimal mark.
    separator = next((mark for mark in text.SEPARATORS[:-1] if mark in line), ";")
    for mark in (separator, " ") if separator not in line else (separator,):
        channels = [Channel.parse(cell) for cell in text.split(line, mark)]
        if any(channel.kind for channel in channels):
            return _Header(mark, channels, number, line)
    return None


class _Table:
    """What the first rows say of the file, and the reading of all of them."""

    def __init__(self, path: Path, selection: Selection) -> None:
        self._path = path
        self._header = header = _find_header(path)
        self.layout = choose_layout(path, header.channels, selection)
        with closing(self._chunks()) as chunks:
            head = next(chunks, None)
        if head is None:
            raise BadInput(f"{path} has no rows of samples")
        named = [i for i, channel in enumerate(header.channels) if _TIME.fullmatch(channel.name)]
        named.sort(key=lambda i: header.channels[i].name == "date")
        self._time = named[0] if named else None
        self._dated = self._time is not None and ":" in head.rows[0][self._time]
        numeric = [*self.layout.columns, *([] if self._dated else named[:1])]
        cells = (zip(head.lines, head.cells(column), strict=True) for column in numeric)
        self._numbers = text.Numbers.detect(path, list(chain(*cells)))
        self._timing = self._find_timing(head, selection.rate_hz)
        self._check_motion(head)
        self._check_length(head)

    def _find_timing(self, head: _Chunk, rate_hz: float | None) -> Timing:
        if rate_hz is not None:
            limits.check_rate(self._path, rate_hz)
        if self._time is not None:
            channel = self._header.channels[self._time]
            unit = "s" if self._dated else channel.unit or channel.name
            times = self._times(head, Stamps(self._path))
            if timing := find_timing(self._path, times, head.lines, unit, rate_hz):
                return timing
            self._time = None
        if rate_hz is None:
            raise BadInput(f"{self._path} has no time column", "Give the sample rate with --rate.")
        return Timing(rate_hz, 1 / rate_hz, 1.5 / rate_hz)

    def _check_motion(self, head: _Chunk) -> None:
        magnitude = self.layout.magnitude(self._values(head))
        if not len(known := magnitude[np.isfinite(magnitude)]):  # An empty column is no column.
            self.layout = replace(self.layout, sensor=replace(self.layout.sensor, has_motion=False))
        elif (usual := float(np.median(known))) > 8:
            raise BadInput(
                f"{self._path}, line {head.lines[0]}: acceleration of {usual:.4g} is not in g",
                "Convert it, or name its unit in the heading, as in `acc (m/s2)` or `acc (mg)`.",
            )

    def _check_length(self, head: _Chunk) -> None:
        """Refuse an overlong file now, not after hours of its signal have been worked through."""
        most_rows = limits.MOST_HOURS * 3600 * self._timing.rate_hz
        if len(head.rows) == _CHUNK_ROWS and self._path.stat().st_size > 2 * most_rows:
            with self._path.open("rb") as binary:
                limits.check_length(self._path, text.count_lines(binary) / self._timing.rate_hz - 1)

    def _chunks(self) -> Generator[_Chunk, None, None]:
        header, width = self._header, len(self._header.channels)
        chunk = _Chunk([], [])
        with self._path.open("rb") as binary:
            for number, line in text.numbered_lines(self._path, binary):
                if number <= header.last_line or line == header.text or line.startswith("# "):
                    continue
                row = text.split(line, header.separator)
                if len(row) != width:
                    row = self._fitted(row, number)
                chunk.lines.append(number)
                chunk.rows.append(row)
                if len(chunk.rows) == _CHUNK_ROWS:
                    yield chunk
                    chunk = _Chunk([], [])
        if chunk.rows:
            yield chunk

    def _fitted(self, row: list[str], number: int) -> list[str]:
        width = len(self._header.channels)
        if "".join(row[width:]).strip():
            raise BadInput(
                f"{self._path}, line {number}: {len(row)} values under {width} headings",
                "If its numbers have decimal commas, separate the columns with semicolons.",
            )
        return row[:width] + [""] * (width - len(row))

    def _values(self, chunk: _Chunk) -> Floats:
        columns = self.layout.columns
        return np.column_stack([self._numbers.column(chunk.cells(c), chunk.lines) for c in columns])

    def _times(self, chunk: _Chunk, stamps: Stamps) -> Floats:
        assert self._time is not None
        reader = stamps if self._dated else self._numbers
        times = reader.column(chunk.cells(self._time), chunk.lines)
        if np.isnan(times).any():
            line = chunk.lines[int(np.argmax(np.isnan(times)))]
            raise BadInput(f"{self._path}, line {line}: the time is missing")
        return times

    def read(self, _start_s: float) -> Iterator[Event]:
        timing, stamps = self._timing, Stamps(self._path)
        origin, last_s, rows, broken = None, -1 / timing.rate_hz, 0, False
        for chunk in self._chunks():
            if self._time is None:
                times = np.arange(rows, rows + len(chunk.rows), dtype=float)
            else:
                times = self._times(chunk, stamps)
            origin = times[0] if origin is None else origin
            times_s = (times - origin) * timing.unit_s
            steps_s = np.diff(times_s, prepend=last_s)
            if (steps_s <= 0).any():
                raise backwards(self._path, chunk.lines[int(np.argmax(steps_s <= 0))])
            gaps = steps_s > timing.gap_s
            self._check_same_rate(steps_s[~gaps], chunk)
            limits.check_length(self._path, float(times_s[-1]))
            gaps[0] |= broken
            values = self._values(chunk)
            yield from self.layout.events(values, times_s, timing.rate_hz, gaps)
            last_s, rows = float(times_s[-1]), rows + len(chunk.rows)
            broken = self.layout.ends_in_gap(values)

    def _check_same_rate(self, steps_s: Floats, chunk: _Chunk) -> None:
        if len(steps_s) > 100 and abs(steps_s.mean() * self._timing.rate_hz - 1) > 0.05:
            raise BadInput(
                f"{self._path}, after line {chunk.lines[0]}: the sample rate changes",
                "Split the file where it does.",
            )
