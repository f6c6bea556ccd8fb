"""Finds where a table's rows start, how they fall into cells, and what its columns are called.

The later half of the first lines is taken to be samples, and shows the separator and the columns
of numbers. The table starts at the first lines that look alike. Above them may be a row of units,
above that the headings, and above those any titles, from which `facts` takes what it can.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import lru_cache
from itertools import chain, islice, pairwise, repeat, zip_longest

from heartauthd.common.errors import BadInput
from heartauthd.recordings.cells import is_missing, is_number, is_stamp
from heartauthd.recordings.channels import Channel
from heartauthd.recordings.facts import Facts, facts_in, is_fact, names_a_lead
from heartauthd.recordings.text import NO_VALUE, Line, separator_of, split

# Serial terminals put `[TIME] ` or `TIME -> ` before whatever the device printed.
PREFIX = re.compile(r"\s*(?:(\[[^\]]*\])[\s:]*|(\d[-\d:./T ]{7,30}?) *->\s*)(?:[,;|]\s*)?")
COMMENT = re.compile(r"#(?![Nn]/[Aa])|%|//|```")
# A lone column has no separator to show, and a comma in it is then a decimal mark.
_LONE = "\0"
_MAX_TITLE_ROWS, _RUN_OF_ROWS = 200, 5
# Between spaces, these are one cell or one heading although they hold a space.
_QUOTED = r"\"[^\"]*\"|'[^']*'"
_DATE_AND_TIME = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} +\d+:\S+(?: [AP]M)?(?: [-+]\d{4}(?= ))?"
_SPACED_CELL = re.compile(rf"{_QUOTED}|\[[^\]]*\]|{_DATE_AND_TIME}|\d+:\S+ [AP]M")
_TWO_WORDS = r"(?:phone|sensor|elapsed) time\w*|channel \d+"
_HEADING = re.compile(rf"{_QUOTED}|(?:{_TWO_WORDS}|\S+)(?: ?[(\[][^)\]]*[)\]])?", re.IGNORECASE)
_UNIT = re.compile(
    r"|[munμµ]?[vs]|m?g|m?sec(onds)?|m/\W?s.*|([ymd/.-]+[ t])?[hms:.]+[0f]*|bpm|a\.?u\.?|n\.?u\.?"
    r"|adc|counts?|no.units?|%"
)
_COMMA_DECIMAL = re.compile(r"[-+\u2212]?\d+(,\d+)?([eE][-+]?\d+)?")
_ONLY_A_DECIMAL = re.compile(r"[-\u2212]0,.*|.*,0\d.*")
_BIOPAC = re.compile(r"sec/sample\W*\n\W*(\d{1,2}) channels?\W*$", re.IGNORECASE)


class _Cell(Enum):
    VALUE = auto()  # A number or a time.
    EMPTY = auto()
    WORDS = auto()


@dataclass(frozen=True)
class Dialect:
    """How lines fall into cells. In a `prefixed` one, a terminal's stamp is the first cell."""

    separator: str
    prefixed: bool = False

    @classmethod
    def of(cls, rows: Sequence[str]) -> "Dialect":
        if sum(bool(PREFIX.match(row)) for row in rows) > len(rows) / 2:
            return cls(separator_of([_without_prefix(row)[1] for row in rows]), prefixed=True)
        return cls(separator_of(rows))

    def rows(self, lines: Sequence[str]) -> list[list[str]]:
        if self.prefixed:
            parted = list(map(_without_prefix, lines))
            rows = Dialect(self.separator).rows([rest for _, rest in parted])
            return [[stamp, *row] for (stamp, _), row in zip(parted, rows, strict=True)]
        if self.separator == _LONE:
            return [[line.strip(' \t;|,"')] for line in lines]
        if self.separator == " " and re.search(r"[:\t]", "".join(lines)):
            lines = [_SPACED_CELL.sub(_unbreakable, line.expandtabs()) for line in lines]
        return split(lines, self.separator)

    def headings(self, line: str, width: int) -> list[str]:
        """Of the ways to split the line, one that gives `width` headings is preferred."""
        line = line.lstrip("#%/ ") if COMMENT.match(line) else line
        if self.prefixed:
            if (match := PREFIX.match(line)) and any(map(str.isdigit, match[0])):
                return ["time", *Dialect(self.separator).headings(line[match.end() :], width - 1)]
            separators = (self.separator, separator_of([line]), " ")
            ways = [Dialect(separator).headings(line, width) for separator in separators]
            return next((way for way in ways if len(way) == width), ["time", *ways[0]])
        if self.separator != " ":
            return _trimmed(self.rows([line])[0])
        ways = [_HEADING.findall(line), re.split(r"\s{2,}|\t", line.strip()), line.split()]
        return next((way for way in ways if len(way) == width), ways[0])


@dataclass(frozen=True)
class Header:
    """`text` is the row of headings, which a joined file repeats. Data start on `first_line`."""

    dialect: Dialect
    channels: list[Channel]
    first_line: int
    text: str
    facts: Facts


def find_header(name: str, every_line: Iterable[Line]) -> Header:
    filled = (line for line in every_line if line[1] != NO_VALUE)
    numbered = list(islice(filled, 2 * _MAX_TITLE_ROWS + 1))
    numbers, lines = [number for number, _ in numbered], [line for _, line in numbered]
    sample = [line for line in lines if not COMMENT.match(line) and re.search(r"\d", line)]
    sample = sample[len(sample) // 2 :]
    top = _FirstLines(lines, sample, Dialect.of(sample))
    if top.is_one_column():
        top = _FirstLines(lines, sample, replace(top.dialect, separator=_LONE))
    if top.first is None:
        where = f" after its header on line {numbers[-1]}" if 0 < len(lines) < 3 else ""
        raise BadInput(f"{name} has no rows of samples{where}")
    if biopac := _biopac(numbered, top):
        return biopac
    at, channels = top.heading()
    facts = facts_in([line for index, line in enumerate(lines[: top.first]) if index not in at])
    for labels in (facts.labels, facts.columns):
        if not at and len(labels) >= top.width:
            channels = list(labels)
    # Rows with nothing in them come before the first one that shows what a row is like.
    first_line = numbers[at[-1]] + 1 if top.first - 1 in at else numbers[top.first]
    return Header(top.dialect, channels, first_line, lines[at[0]] if at else "", facts)


def _biopac(numbered: Sequence[Line], top: "_FirstLines") -> Header | None:
    """AcqKnowledge writes the period, the number of channels, and two lines for each channel.

    Then come a row of ports and a row of counts, and perhaps a first column of rounded times.
    """
    for (_, period), (number, line) in pairwise(numbered[:10]):
        if match := _BIOPAC.search(f"{period}\n{line}"):
            count, lines = int(match[1]), dict(numbered)
            texts = [lines.get(number + 1 + at, "").strip(' \t,;"') for at in range(2 * count)]
            named = zip(texts[::2], texts[1::2], strict=True)
            channels = [Channel("time")] if top.width > count else []
            channels += [Channel.parse(name).with_unit(unit) for name, unit in named]
            below = [(n, row) for n, row in numbered if n > number + 2 * count]
            ports = next((n for n, row in below if re.search(r"CH\d", row, re.IGNORECASE)), 0)
            counts = next((n for n, row in below if n > ports and re.search(r"\d", row)), 0)
            facts = replace(facts_in([period]), untimed=True)
            return Header(top.dialect, channels, counts + 1, "", facts) if ports else None
    return None


class _FirstLines:
    """The first lines of a file, as one dialect sees them. `first` is the first row of samples."""

    def __init__(self, lines: Sequence[str], sample: Sequence[str], dialect: Dialect) -> None:
        self.dialect, self._lines, self._cells = dialect, lines, dialect.rows(lines)
        kinds = [list(map(_kind, _trimmed(row))) for row in dialect.rows(sample)]
        widths = sorted(len(row) for row in kinds if _Cell.VALUE in row) or [1]
        self.width, self._usual_width = widths[-1], widths[len(widths) // 2]
        columns = enumerate(zip_longest(*kinds))
        self._numeric = {at for at, c in columns if c.count(_Cell.VALUE) > c.count(_Cell.WORDS)}
        self.first = self._first_row()

    def _is_row(self, index: int) -> bool:
        kinds = [_kind(cell) for at, cell in enumerate(self._cells[index]) if at in self._numeric]
        return bool(kinds) and _Cell.WORDS not in kinds and not COMMENT.match(self._lines[index])

    def _first_row(self) -> int | None:
        """After a heading that names a heart signal; or else the first of a run of rows."""
        lines = self._lines[: _MAX_TITLE_ROWS + _RUN_OF_ROWS]
        content = [index for index, line in enumerate(lines) if not COMMENT.match(line)]
        for place, index in enumerate(content):
            if self._is_row(index) and (
                all(map(self._is_row, content[place : place + _RUN_OF_ROWS]))
                or (index and self._names_a_signal(index - 1) and not is_fact(lines[index - 1]))
            ):
                return self._with_garbled_rows(index)
        return None

    def _with_garbled_rows(self, first: int) -> int:
        """Right under the headings, a row with a bad cell is garbled and not a title."""
        for index in range(first - 1, 0, -1):
            above, line, cells = self._lines[index - 1], self._lines[index], self._cells[index]
            is_like_a_row = len(cells) >= self._usual_width and _Cell.VALUE in map(_kind, cells)
            if not is_like_a_row or COMMENT.match(line):
                break
            if self._is_headings(index - 1) and not (is_fact(line) or is_fact(above)):
                return index
        return first

    def _headings(self, index: int) -> list[str]:
        return self.dialect.headings(self._lines[index], self.width)

    def _channels(self, index: int) -> list[Channel]:
        return list(map(Channel.parse, self._headings(index)))

    def _names_a_signal(self, index: int) -> bool:
        channels = self._channels(index)
        fits = len(channels) >= min(2, self._usual_width) and not names_a_lead(self._lines[index])
        return fits and any(channel.kind for channel in channels)

    def _is_headings(self, index: int) -> bool:
        """Whether it has a word for each column, and nothing that only a title would have."""
        cells, is_comment = self._headings(index), COMMENT.match(self._lines[index])
        exact = self.dialect.separator == " " or is_comment
        fits = len(cells) == self.width if exact else len(cells) >= self._usual_width
        hinted = len(cells) > 1 and any(channel.hinted for channel in self._channels(index))
        # Four digits are a year, unless a signal's name shows them to be a serial number.
        marks = "[:={]" if hinted else r"\b\d{4}|[:={]"
        words = not any(_kind(cell) == _Cell.VALUE or re.search(marks, cell) for cell in cells)
        return fits and words and not (is_comment and self.width == 1)

    def _is_units(self, index: int) -> bool:
        """There are too many units to know, so under headings one of ours is enough."""
        units = [Channel("").with_unit(cell) for cell in self._headings(index)]
        if all(_UNIT.fullmatch(each.unit.strip('"')) for each in units):
            return True
        ours = any(len(each.unit) > 1 and each.has_known_unit for each in units)
        titles = any(map(is_fact, self._lines[index - 1 : index + 1]))
        return ours and index > 0 and len(units) > 1 and self._is_headings(index - 1) and not titles

    def heading(self) -> tuple[list[int], list[Channel]]:
        """The lines of the headings and their units, and the channels that they describe."""
        last = (self.first or 0) - 1
        has_units = last > 0 and self._is_units(last) and not self._names_a_signal(last)
        lowest = last - 1 if has_units else last
        if lowest < 0 or (at := self._heading_line(lowest)) is None:
            return [], [Channel("")] * self.width
        lines, channels = [at], self._channels(at)
        below = last if has_units and at >= lowest - 1 else at + 1
        if below <= last and (self._is_units(below) or len(self._headings(below)) == len(channels)):
            pairs = zip(channels, chain(self._headings(below), repeat("")), strict=False)
            channels = [c if c.unit else c.with_unit(unit) for c, unit in pairs]
            lines += [below] if self._is_units(below) else []
        return lines, channels if len(channels) != 1 else [_without_title(channels[0])]

    def _heading_line(self, lowest: int) -> int | None:
        """The `lowest` line if it will do, or else the nearest above it that names a signal."""
        plain = [index for index in range(lowest + 1) if not is_fact(self._lines[index])]
        width = len(self._headings(lowest))
        if self._names_a_signal(lowest) and (lowest in plain or 1 < self._usual_width <= width):
            return lowest
        if lowest in plain and self._is_headings(lowest):
            above = lowest - 1  # Under a row that names a signal, any words are its units.
            is_alike = above in plain and len(self._headings(above)) == width
            return above if is_alike and self._names_a_signal(above) else lowest
        return next(filter(self._names_a_signal, reversed(plain)), None)

    def is_one_column(self) -> bool:
        """Whether `-115,078` or `1 065` is one number."""
        separator, stamps = self.dialect.separator, 1 if self.dialect.prefixed else 0
        if self.first is None or separator not in ", ":
            return False
        at, channels = self.heading()
        if separator == "," and at and len(channels) > 1 + stamps:
            return False
        indices = filter(self._is_row, range(self.first, len(self._lines)))
        rows = [_trimmed(self._cells[index])[stamps:] for index in indices]
        joined = [separator.join(row) for row in rows]
        above = self._lines[self.first - 1].strip(",") if self.first else ""
        is_named = bool(Channel.parse(above).kind)
        if separator == " ":
            return is_named and all(map(is_number, joined))
        joined = [row for row in joined if not is_missing(row)]
        if (is_named and "," not in above) or self.width == 1 + stamps:
            return all(map(is_number, joined))
        # With no heading, `12,345` may be a time and a count. It is if the first part rises.
        if not all(map(_COMMA_DECIMAL.fullmatch, joined)):
            return False
        firsts = [float(row[0]) for row in rows if row and row[0].isdecimal() and len(row[0]) < 30]
        if len(firsts) == len(rows) and all(a < b for a, b in pairwise(firsts)):
            return False
        facts = facts_in(self._lines[: self.first])
        return bool(facts.unit or facts.lead) or any(map(_ONLY_A_DECIMAL.fullmatch, joined))


@lru_cache(4096)  # The first lines are looked at several times.
def _kind(cell: str) -> _Cell:
    if is_number(cell) or is_stamp(cell):
        return _Cell.VALUE
    return _Cell.EMPTY if is_missing(cell) else _Cell.WORDS


def _unbreakable(cell: re.Match[str]) -> str:
    return cell[0].replace(" ", "\u00a0")


def _without_prefix(line: str) -> tuple[str, str]:
    if not (match := PREFIX.match(line)):
        return "", line
    stamp = match[1] or match[2]
    return stamp if ":" in stamp else stamp[1:-1], line[match.end() :]


def _trimmed(cells: list[str]) -> list[str]:
    while len(cells) > 1 and not cells[-1].strip():
        cells = cells[:-1]
    return cells


def _without_title(channel: Channel) -> Channel:
    """A lone heading cannot be told from a title, which may be someone's name."""
    if channel.name == "time" or (channel.kind and channel.name.count("_") < 2):
        return channel
    return Channel(str(channel.kind or channel.hinted or ""), channel.unit, alias=channel.name)
