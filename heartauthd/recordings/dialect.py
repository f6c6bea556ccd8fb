"""How a table's lines fall into cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from heartauthd.recordings import text
from heartauthd.recordings.stamps import is_stamp

# Serial terminals put `[TIME] ` or `TIME -> ` before whatever the device printed.
PREFIX = re.compile(r"\s*(?:(\[[^\]]*\])[\s:]*|(\d[-\d:./T ]{7,30}?) *->\s*)(?:[,;|]\s*)?")
_QUOTED = r"\"[^\"]*\"|'[^']*'"
_DATE_AND_TIME = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4} +\d+:\S+(?: [AP]M)?(?: [-+]\d{4}(?= ))?"
_WORD = re.compile(rf"{_QUOTED}|\[[^\]]*\]|{_DATE_AND_TIME}|\d+:\S+ [AP]M|\S+")
_TWO_WORDS = r"(?:phone|sensor|elapsed) time\w*|channel \d+"
_HEADING = re.compile(rf"{_QUOTED}|(?:{_TWO_WORDS}|\S+)(?: ?[(\[][^)\]]*[)\]])?", re.IGNORECASE)
_NOT_PLAIN = re.compile(r"[:\"']")
_BETWEEN_NUMBERS = re.compile(r"\d;-?\d")
# A lone column has no separator to show, and a comma in it is then a decimal mark.
LONE = "\0"


@dataclass(frozen=True)
class Dialect:
    separator: str
    prefixed: bool = False

    @classmethod
    def of(cls, rows: Sequence[str], lines: Sequence[str], stated: str = "") -> "Dialect":
        """The one that finds the most values in the rows. All the `lines` break a tie.

        A `stated` separator must compete too, since the file may have been saved again.
        """
        prefixed = sum(bool(PREFIX.match(row)) for row in rows) > len(rows) / 2

        def merit(separator: str) -> tuple[float, int]:
            cells = [cell for row in rows for cell in cls(separator, prefixed).cells(row)]
            values = sum(map(is_value, cells))
            words = len(cells) - values - sum(map(text.is_missing, cells))
            return values - words / 4, separator != " " and sum(separator in x for x in lines)

        # Spaces then group thousands, as in `1 065 741;1,5`.
        semicolons = all(_BETWEEN_NUMBERS.search(row) for row in rows)
        separators = (
            s for s in (*stated.strip('"'), *text.SEPARATORS) if s != " " or not semicolons
        )
        return cls(max(separators, key=merit), prefixed)

    def cells(self, line: str) -> list[str]:
        if not self.prefixed:
            return self._split(line)
        if match := PREFIX.match(line):
            stamp = match[1] or match[2]
            return [stamp if ":" in stamp else stamp[1:-1], *self._split(line[match.end() :])]
        return ["", *self._split(line)]

    def headings(self, line: str, width: int) -> list[str]:
        """Between spaces, a heading may itself hold some."""
        line = line.lstrip("#%/ ") if is_comment(line) else line
        if self.prefixed:
            if (match := PREFIX.match(line)) and any(map(str.isdigit, match[0])):
                return ["time", *Dialect(self.separator).headings(line[match.end() :], width - 1)]
            ways = [Dialect(s).headings(line, width) for s in (self.separator, *text.SEPARATORS)]
            return next((way for way in ways if len(way) == width), ["time", *ways[0]])
        if self.separator != " ":
            return trimmed(self._split(line))
        ways = [_HEADING.findall(line), re.split(r"\s{2,}|\t", line.strip()), line.split()]
        return next((way for way in ways if len(way) == width), ways[0])

    def _split(self, line: str) -> list[str]:
        if self.separator == LONE:
            return [line.strip(' \t;|,"')]
        if self.separator == " " and _NOT_PLAIN.search(line):
            return _WORD.findall(line)
        return text.split(line, self.separator)


def is_value(cell: str) -> bool:
    return text.is_number(cell.strip('"')) or is_stamp(cell)


def is_comment(line: str) -> bool:
    return line.startswith(("#", "%", "//")) and not line.upper().startswith("#N/A")


def trimmed(cells: list[str]) -> list[str]:
    while len(cells) > 1 and not cells[-1].strip():
        cells = cells[:-1]
    return cells
