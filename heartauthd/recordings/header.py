"""Finds where a table starts, and what its columns are called."""

import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, repeat
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings import text
from heartauthd.recordings.channels import Channel
from heartauthd.recordings.dialect import LONE, Dialect, is_comment, is_value, trimmed
from heartauthd.recordings.facts import Facts, facts_in, is_fact, names_a_lead
from heartauthd.recordings.shapes import Shape

_MAX_TITLE_ROWS = 200
_RUN_OF_ROWS = 5
_UNIT = re.compile(
    r"|[munμµ]?[vs]|m?g|m?sec(onds)?|m/\W?s.*|([ymd/.-]+[ t])?[hms:.]+[0f]*|bpm|a\.?u\.?|n\.?u\.?"
    r"|adc|counts?|no.units?|%"
)
_SEPARATOR_LINE = re.compile(r"\"?sep=(.)\"?[,;\t]*", re.IGNORECASE)
_COMMA_DECIMAL = re.compile(r"[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?")
_ONLY_A_DECIMAL = re.compile(r"[-\u2212]0,.*|.*,0\d.*")


@dataclass(frozen=True)
class Header:
    """`text` is the row of headings, which a joined file repeats. Data start on `first_line`."""

    dialect: Dialect
    channels: tuple[Channel, ...]
    first_line: int
    text: str
    facts: Facts


def find_header(path: Path, shape: Shape | None = None) -> Header:
    with closing((shape or Shape(path)).lines()) as every_line:
        numbered = list(islice(every_line, 2 * _MAX_TITLE_ROWS + 1))
    stated = _SEPARATOR_LINE.fullmatch(numbered[0][1]) if numbered else None
    numbered = numbered[bool(stated) :]
    lines = [line for _, line in numbered]
    sample = [line for line in lines if not is_comment(line) and re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :]
    dialect = Dialect.of(sample, lines, stated[1] if stated else "")
    top = _Top(lines, sample, dialect)
    if top.is_one_column():
        top = _Top(lines, sample, replace(dialect, separator=LONE))
    if (first := top.first) is None:
        where = f" after its header on line {numbered[-1][0]}" if lines else ""
        raise BadInput(f"{path} has no rows of samples{where if len(lines) < 3 else ''}")
    at, channels = top.heading()
    facts = facts_in([line for index, line in enumerate(lines[:first]) if index not in at])
    for labels in (facts.labels, facts.columns):
        if not at and len(labels) >= top.width:
            channels = list(labels)
    # Rows with nothing in them come before the first one that shows what a row is like.
    first_line = numbered[at[-1]][0] + 1 if at and at[-1] == first - 1 else numbered[first][0]
    return Header(top.dialect, tuple(channels), first_line, lines[at[0]] if at else "", facts)


class _Top:
    """The first lines of a file, as one dialect sees them."""

    def __init__(self, lines: Sequence[str], sample: Sequence[str], dialect: Dialect) -> None:
        self.dialect, self._lines = dialect, lines
        rows = [trimmed(dialect.cells(line)) for line in sample]
        widths = sorted(len(row) for row in rows if any(map(is_value, row))) or [1]
        self.width, self._usual_width = widths[-1], widths[len(widths) // 2]
        self._numeric = {
            column
            for column in range(self.width)
            if sum(_kind(row[column]) for row in rows if column < len(row)) > 0
        }
        self.first = self._first_row()

    def _is_row(self, line: str) -> bool:
        kinds = [_kind(c) for i, c in enumerate(self.dialect.cells(line)) if i in self._numeric]
        return not is_comment(line) and min(kinds, default=-1) >= 0

    def _first_row(self) -> int | None:
        """After a heading that names a heart signal; or else the first of a run of rows."""
        lines = self._lines[: _MAX_TITLE_ROWS + _RUN_OF_ROWS]
        is_row = [self._is_row(line) for line in lines]
        content = [index for index, line in enumerate(lines) if not is_comment(line)]
        for place, index in enumerate(content):
            if is_row[index] and (
                all(is_row[later] for later in content[place : place + _RUN_OF_ROWS])
                or (index and self._named(index - 1) and not is_fact(lines[index - 1]))
            ):
                return self._with_faulty_rows(index)
        return None

    def _with_faulty_rows(self, first: int) -> int:
        """Right under the headings, a row with a bad cell is garbled and not a title."""
        for index in range(first - 1, 0, -1):
            line = self._lines[index]
            cells = self.dialect.cells(line)
            if len(cells) < self._usual_width or not any(map(is_value, cells)) or is_comment(line):
                break
            if self._is_headings(index - 1) and not (
                is_fact(line) or is_fact(self._lines[index - 1])
            ):
                return index
        return first

    def _channels(self, index: int) -> list[Channel]:
        return list(map(Channel.parse, self.dialect.headings(self._lines[index], self.width)))

    def _named(self, index: int) -> bool:
        channels = self._channels(index)
        fits = len(channels) >= min(2, self._usual_width) and not names_a_lead(self._lines[index])
        return fits and any(channel.kind for channel in channels)

    def _is_units(self, index: int) -> bool:
        """There are too many units to know, so under headings one of ours is enough."""
        units = self._units(index)
        ours = any(len(unit) > 1 and Channel("", unit).has_known_unit for unit in units)
        if all(_UNIT.fullmatch(unit.strip('"')) for unit in units):
            return True
        titles = any(map(is_fact, self._lines[index - 1 : index + 1]))
        return ours and index > 0 and len(units) > 1 and self._is_headings(index - 1) and not titles

    def heading(self) -> tuple[list[int], list[Channel]]:
        """The lines of the headings and their units, and the channels that they describe."""
        unnamed = [Channel("")] * self.width
        if not self.first:
            return [], unnamed
        last = self.first - 1
        has_units = last > 0 and self._is_units(last) and not self._named(last)
        last -= has_units
        plain = [i for i in range(last + 1) if not is_fact(self._lines[i])]
        fitting = len(self._channels(last)) >= self._usual_width
        if self._named(last) and (last in plain or (self._usual_width > 1 and fitting)):
            at = last
        elif last in plain and self._is_headings(last):
            above = last - 1  # Its own units, whatever they are, under a row that names a signal.
            same = above in plain and len(self._channels(above)) == len(self._channels(last))
            at = above if same and self._named(above) else last
        elif named := [index for index in plain if self._named(index)]:
            at = named[-1]
        else:
            return [], unnamed
        channels = self._channels(at)
        below = self.first - 1 if has_units and at >= last - 1 else at + 1
        if below < self.first and (
            self._is_units(below) or len(self._units(below)) == len(channels)
        ):
            pairs = zip(channels, chain(self._units(below), repeat("")), strict=False)
            channels = [Channel(channel.name, channel.unit or unit) for channel, unit in pairs]
            return [at, below][: 1 + self._is_units(below)], _discreet(channels)
        return [at], _discreet(channels)

    def _units(self, index: int) -> list[str]:
        cells = self.dialect.headings(self._lines[index], self.width)
        return [Channel.parse(f"x ({cell.strip(' ()[]' + chr(39))})").unit for cell in cells]

    def _is_headings(self, index: int) -> bool:
        line = self._lines[index]
        cells = self.dialect.headings(line, self.width)
        exact = self.dialect.separator == " " or is_comment(line)
        fits = len(cells) == self.width if exact else len(cells) >= self._usual_width
        hinted = len(cells) > 1 and any(Channel.parse(cell).hinted for cell in cells)
        marks = "[:={]" if hinted else r"\b\d{4}|[:={]"  # A serial number, or else a year.
        words = not any(is_value(cell) or re.search(marks, cell) for cell in cells)
        return fits and words and not (is_comment(line) and self.width == 1)

    def is_one_column(self) -> bool:
        """Whether `-115,078` is one number."""
        if self.first is None:
            return False
        rows = [
            self.dialect.cells(line) for line in self._lines[self.first :] if self._is_row(line)
        ]
        rows = [trimmed(row)[self.dialect.prefixed :] for row in rows]
        joined = [self.dialect.separator.join(row) for row in rows]
        at, channels = self.heading()
        if self.dialect.separator == " ":  # Spaces may group thousands.
            above = Channel.parse(self._lines[self.first - 1])
            return bool(self.first and above.kind and all(map(text.is_number, joined)))
        if self.dialect.separator != "," or (at and len(channels) > 1 + self.dialect.prefixed):
            return False
        facts = facts_in(self._lines[: self.first])
        lone = self.first > 0 and "," not in (above_line := self._lines[self.first - 1].strip(","))
        if (lone and Channel.parse(above_line).kind) or self.width == 1 + self.dialect.prefixed:
            return all(text.is_number(row) or text.is_missing(row) for row in joined)
        if not all(_COMMA_DECIMAL.fullmatch(row) or text.is_missing(row) for row in joined):
            return False
        firsts = [float(row[0]) for row in rows if row and row[0].isdecimal() and len(row[0]) < 30]
        rising = len(firsts) == len(rows) and all(a < b for a, b in pairwise(firsts))
        stated = bool(facts.unit or facts.lead)
        return not rising and (stated or any(map(_ONLY_A_DECIMAL.fullmatch, joined)))


def _kind(cell: str) -> int:
    """1 for a value, 0 for none, and -1 for words."""
    return 1 if is_value(cell) else 0 if text.is_missing(cell.strip("[] ")) else -1


def _discreet(channels: list[Channel]) -> list[Channel]:
    """A lone heading cannot be told from a title, which may be someone's name."""
    if len(channels) > 1:
        return channels
    (channel,) = channels
    if channel.name == "time" or (channel.kind and channel.name.count("_") < 2):
        return channels
    return [Channel(channel.kind or channel.hinted or "", channel.unit, alias=channel.name)]
