"""Gives text that is no table the lines of one: samples along a line, and `label:value` cells."""

import re
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import IO

from heartauthd.common.errors import BadInput
from heartauthd.recordings import text, unpacking
from heartauthd.recordings.dialect import PREFIX
from heartauthd.recordings.limits import MAX_LINE_CHARACTERS
from heartauthd.recordings.listed import Listed

Lines = Generator[tuple[int, str], None, None]
_MAX_TITLES, _MIN_ON_ONE_LINE, _LOOKED_AT = 200, 100, 400
_PAIR = re.compile(r"[\s,;|>]*([^\W\d][\w ()\[\]/]{0,39}?) ?[:=] *([^\s,;|:=]+)")
_STAMP = "host time"
_BRACKETS = " \t\r\n[]()\ufeff"


class Shape:
    """How one file holds its samples."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.size = unpacking.checked_size(path)
        self._listed, self._rows_a_line = Listed.found_in(path), 1.0
        self.remark = "each row is a recording of its own" if self._listed else ""
        self._separator = "" if self._listed else self._one_line_separator()
        self._labels = [] if self._listed or self._separator else self._common_labels()

    def lines(self, empty_cells: bool = False) -> Lines:
        """As `text.numbered_lines`. Samples on one line are numbered as if each had its own."""
        if self._listed:
            yield from enumerate(self._listed.lines(), 1)
            return
        with unpacking.opened(self._path) as binary:
            if self._separator:
                yield from self._each_on_its_own(text.decoded(binary), empty_cells)
                return
            lines = text.numbered_lines(self._path, binary, empty_cells, noisy=True)
            yield from self._under_labels(lines) if self._labels else lines

    def count(self) -> int:
        """Roughly how many rows of samples there are, found without parsing them."""
        if self._listed:
            return self._listed.count()
        with unpacking.opened(self._path) as binary:
            if not self._separator:
                return round(text.count_lines(binary) * self._rows_a_line)
            file, space = text.decoded(binary), self._separator == " "
            blocks = iter(lambda: file.read(2**20), "")
            return sum(len(b.split()) if space else b.count(self._separator) for b in blocks)

    def _one_line_separator(self) -> str:
        """Empty unless the first long row of numbers is also the file's last line."""
        with unpacking.opened(self._path) as binary, text.decoded(binary) as file:
            for _ in range(_MAX_TITLES):
                if separator := _separator_of(line := file.readline(MAX_LINE_CHARACTERS)):
                    while line and not line.endswith("\n"):
                        line = file.readline(2**20)
                    return "" if file.read(2**16).strip(_BRACKETS + "\x1a") else separator
        return ""

    def _each_on_its_own(self, file: IO[str], empty_cells: bool) -> Lines:
        number = 1
        while (rest := file.readline(MAX_LINE_CHARACTERS)) and not _separator_of(rest):
            if rest.strip(_BRACKETS):
                yield number, rest.strip("\n\ufeff")
            number += 1
        more = rest
        while more:
            more = file.read(2**16)
            cells = (rest + more).split(self._separator)
            if len(rest := cells.pop() if more else "") > MAX_LINE_CHARACTERS:
                raise BadInput(f"{self._path} has a value of over {len(rest)} characters")
            for cell in cells:
                if (cell := cell.strip(_BRACKETS + '"')) or (
                    empty_cells and self._separator != " "
                ):
                    yield number, cell or '""'
                    number += 1

    def _common_labels(self) -> list[str]:
        """None unless most lines are nothing but labelled values."""
        with unpacking.opened(self._path) as binary:
            lines = text.numbered_lines(self._path, binary, noisy=True)
            with closing(lines):
                rows = [_labelled(line) for _, line in islice(lines, _LOOKED_AT)]
        numeric = [row for row in rows if row and text.is_number(row[next(reversed(row))])]
        if len(numeric) <= len(rows) / 2:
            return []
        counts = Counter(label for row in numeric for label in row)
        self._rows_a_line = max((n for key, n in counts.items() if key != _STAMP), default=0) / len(
            rows
        )
        return [label for label, count in counts.items() if count > max(2, len(rows) / 50)]

    def _under_labels(self, lines: Iterable[tuple[int, str]]) -> Lines:
        """A row ends where a label comes again, so values may have a line each."""
        labels, began, row = self._labels, 0, dict[str, str]()
        for number, line in lines:
            cells = {label: cell for label, cell in _labelled(line).items() if label in labels}
            values = cells.keys() - {_STAMP}
            if row and (not values or values & row.keys()):
                yield began, "\t".join(row.get(label, "") for label in labels)
                row = {}
            if not values:
                yield number, "\t".join(["?"] * len(labels)) if began else line
            elif not began:
                yield number - 1, "\t".join(labels)
            if values:
                began, row = began if row else number, cells | row
        if row:
            yield began, "\t".join(row.get(label, "") for label in labels)


def _separator_of(line: str) -> str:
    """What parts a long row of numbers, if this is one. Commas come last: they may be decimal."""
    if len(line) >= 2 * _MIN_ON_ONE_LINE:
        for separator in (";", "\t", "|", ", ", " ", ","):
            cells = [cell for c in line.split(separator) if (cell := c.strip(_BRACKETS + '"'))]
            if sum(map(text.is_number, cells)) >= max(_MIN_ON_ONE_LINE, 0.9 * len(cells)):
                return separator[0]
    return ""


def _labelled(line: str) -> dict[str, str]:
    """Empty if anything else is on the line."""
    stamp = PREFIX.match(line)
    cells, at = ({_STAMP: (stamp[1] or stamp[2]).strip("[]")}, stamp.end()) if stamp else ({}, 0)
    while (pair := _PAIR.match(line, at)) and pair[1] not in cells:
        cells[pair[1]], at = pair[2], pair.end()
    return {} if line[at:].strip(" \t,;|") else cells
