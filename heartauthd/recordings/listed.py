"""Tables in which a row is a whole recording: some facts, and a long list of samples."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings import exports, text, unpacking
from heartauthd.recordings.channels import Channel
from heartauthd.recordings.facts import Facts, facts_in
from heartauthd.recordings.limits import MAX_LINE_CHARACTERS, MAX_ROW_CHARACTERS

_MAX_TITLES, _MIN_SAMPLES = 20, 100
_ENCLOSED = re.compile(r'"[^"]*"|\[[^][]*\]')
_WORDS = re.compile(r"[^-+\d.,;| \teEnNaAulo]")  # These letters spell exponents and missing values.
_SAMPLES = re.compile(r"signal|samples|data|values|wave\w*")
_SOURCE = re.compile(r"(subject|patient|participant|person|user|channel|lead)(_?(id|name))?|name")


@dataclass(frozen=True)
class Listed:
    """The rows from `first_line` on have their samples under the heading numbered `column`."""

    path: Path
    separator: str
    headings: list[str]
    column: int
    first_line: int

    @classmethod
    def found_in(cls, path: Path) -> "Listed | None":
        """The list is one long cell, or else it makes its row far wider than the headings."""
        above = ""
        for number, line in islice(_long_lines(path), _MAX_TITLES):
            if len(line) == MAX_ROW_CHARACTERS:
                return None
            outer = _ENCLOSED.sub("", line)
            separator = max(text.SEPARATORS[:-1], key=lambda s: (above.count(s), outer.count(s)))
            cells, headings = _cells(line, separator), _cells(above, separator)
            if len(line) > MAX_LINE_CHARACTERS:
                headings = _collapsed(headings)
            numbers = sum(map(text.is_number, cells[:MAX_LINE_CHARACTERS]))
            places = [at for at, cell in enumerate(cells) if _is_list(cell) and len(cells) > 1]
            if places and len(cells) > max(2, len(headings)):
                headings = [""] * len(cells)
            names = list(map(Channel.parse, headings))
            wide = not places and numbers >= _MIN_SAMPLES + len(names)
            places = [at for at in range(len(names)) if wide or at in places]
            lists = [at for at in places if names[at].kind or names[at].hinted]
            lists = lists or [at for at in places if _SAMPLES.fullmatch(names[at].name)]
            if len(names) > 1 and len(lists or places) == 1:
                return cls(path, separator, headings, (lists or places)[0], number)
            if len(places) > 1 + wide:  # Two words above a wide row may be only a title.
                raise BadInput(
                    f"{path}, line {number}: it is unclear which of its cells are the samples",
                    "Give their column, and no other, the heading ecg or ppg.",
                )
            # A row of units does not take the place of headings that name the samples.
            if numbers or not any(c.kind or _SAMPLES.fullmatch(c.name) for c in names):
                above = "" if numbers else line[: 2**17]
        return None

    def lines(self) -> Iterator[str]:
        """Those of a table with one column, in which a missing value parts the recordings."""
        first, names = None, list(map(Channel.parse, self.headings))
        for number, cells, samples in self._rows():
            pairs = [f"# {key}: {cell}" for key, cell in zip(self.headings, cells, strict=False)]
            facts = [p for p in pairs if (f := facts_in([p])) != Facts() and not f.personal]
            who = [pair for pair, c in zip(pairs, names, strict=False) if _SOURCE.fullmatch(c.name)]
            if first is None:
                unit = exports.recognise(names).unit
                yield from [*facts, *[f"# unit: {unit}"] * bool(unit)]
                yield self.headings[self.column] or "signal"
            elif first != (facts, who):
                raise BadInput(
                    f"{self.path}, line {number}: this row has another person, rate, lead or unit "
                    "than the first",
                    "Save it in a file of its own.",
                )
            yield from ['""'] * (first is not None)
            yield from (sample.strip() or '""' for sample in samples)
            first = facts, who

    def count(self) -> int:
        return sum(len(samples) for _, _, samples in self._rows())

    def _rows(self) -> Iterator[tuple[int, list[str], list[str]]]:
        """Each one's number, its cells with none of the samples, and its samples."""
        at = self.column
        for number, line in _long_lines(self.path):
            if number < self.first_line:
                continue
            if len(line) == MAX_ROW_CHARACTERS:
                raise BadInput(f"{self.path}, line {number}: over {len(line)} characters")
            cells = _cells(line, self.separator)
            if _is_list(listed := "".join(cells[at : at + 1])):
                inner = next((s for s in (";", "\t", "|", ", ") if s in listed), None)
                inner = inner or ("," if listed.count(",") > listed.count(" ") + 1 else None)
                yield number, [*cells[:at], "", *cells[at + 1 :]], listed.split(inner)
            elif (extra := len(cells) - len(self.headings)) >= _MIN_SAMPLES:
                end = at + extra + 1
                yield number, [*cells[:at], "", *cells[end:]], cells[at:end]
            elif listed and cells != self.headings:
                raise BadInput(f"{self.path}, line {number}: its list of samples is cut or garbled")


def _cells(line: str, separator: str) -> list[str]:
    """Not through `csv`, which knows no brackets and has too low a limit on a cell."""
    line = _ENCLOSED.sub(lambda enclosed: enclosed[0].replace(separator, "\n"), line)
    cells = (cell.replace("\n", separator).strip(' \t"') for cell in line.split(separator))
    return [cell.strip("[]") if cell.startswith("[") else cell for cell in cells]


def _is_list(cell: str) -> bool:
    return 1 + max(map(cell.count, text.SEPARATORS)) >= _MIN_SAMPLES and not _WORDS.search(cell)


def _collapsed(headings: list[str]) -> list[str]:
    """With one heading for a long run such as `s0,s1,s2`."""
    kept = []
    for stem, group in groupby(headings, lambda heading: heading.rstrip("0123456789")):
        run = list(group)
        kept += run if len(run) < _MIN_SAMPLES else [Channel.parse(stem).kind or "samples"]
    return kept


def _long_lines(path: Path) -> Iterator[tuple[int, str]]:
    with unpacking.opened(path) as binary, text.decoded(binary) as file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_ROW_CHARACTERS), ""), 1):
            if line.strip(' \t\n,;|"\ufeff\x1a'):
                yield number, line.strip("\n\ufeff")
