"""Gives the lines of a table to text that is none.

Such text has a whole recording in each row, or all its samples on one line, or `label:value` cells.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, islice

from heartauthd.common.errors import BadInput
from heartauthd.recordings.cells import is_number
from heartauthd.recordings.channels import Channel
from heartauthd.recordings.facts import Facts, facts_in
from heartauthd.recordings.header import PREFIX
from heartauthd.recordings.text import NO_VALUE, Line, Text, separator_of, split
from heartauthd.sources.limits import MAX_LINE_CHARACTERS, MAX_ROW_CHARACTERS

_MAX_TITLES, _MAX_TITLES_OF_LISTS, _LOOKED_AT = 200, 20, 400
_MIN_SAMPLES = 100
_AROUND = ' \t\n[]()"'
_ENCLOSED = re.compile(r'"\[([^][]*)\]"|"([^"]*)"|\[([^][]{100,})\]')
_WORDS = re.compile(r"[^-+\d.,;| \teEnNaAulo]")  # These letters spell exponents and missing values.
_SAMPLES = re.compile(r"signal|samples|data|values|wave\w*")
_SOURCE = re.compile(r"(subject|patient|participant|person|user|channel|lead)(_?(id|name))?|name")
_PAIR = re.compile(r"[\s,;|>]*([^\W\d][\w ()\[\]/]{0,39}?) ?[:=] *([^\s,;|:=]+)")
_STAMP = "host time"


@dataclass(frozen=True)
class Shape:
    """`count` says roughly how many rows of samples there are, without parsing them."""

    lines: Callable[[], Iterator[Line]]
    count: Callable[[], int]
    remark: str = ""


def shape_of(text: Text) -> Shape:
    top = list(islice(text.beginnings(MAX_LINE_CHARACTERS), _MAX_TITLES + 1))
    has_long_line = any(len(line) >= _MIN_SAMPLES for _, line in top)
    of_lists = (_listed(text) or _one_line(text, top)) if has_long_line else None
    return of_lists or _labelled(text) or Shape(text.lines, text.count)


def _one_line(text: Text, top: list[Line]) -> Shape | None:
    """None unless the first long row of numbers is also the last line."""
    if len(top) > _MAX_TITLES:
        return None
    *titles, (number, last) = top
    separator = _separator_of(last)
    if not separator or any(_separator_of(title) for _, title in titles):
        return None

    def samples() -> Iterator[str]:
        for piece in chain.from_iterable(text.pieces(separator, MAX_LINE_CHARACTERS, number)):
            if len(piece) > MAX_LINE_CHARACTERS:
                raise BadInput(f"{text.name} has a value that is too long")
            if (cell := piece.strip(_AROUND).replace("\n", " ")) or separator != " ":
                yield cell or NO_VALUE

    def lines() -> Iterator[Line]:
        return chain(titles, enumerate(samples(), number))

    return Shape(lines, lambda: sum(cell != NO_VALUE for cell in samples()))


def _separator_of(line: str) -> str:
    """What parts a long row of numbers, if this is one."""
    if len(line) < 2 * _MIN_SAMPLES:
        return ""
    line = line.replace('"', "")  # The whole row may be quoted, and its end is not in sight.
    separator = separator_of([line[_MIN_SAMPLES:].strip(_AROUND)])
    cells = [cell for piece in split([line], separator)[0] if (cell := piece.strip(_AROUND))]
    return separator if sum(map(is_number, cells)) >= max(_MIN_SAMPLES, 0.9 * len(cells)) else ""


def _labelled(text: Text) -> Shape | None:
    """None unless most lines are nothing but labelled values."""
    top = [_pairs(line) for _, line in islice(text.lines(), _LOOKED_AT)]
    numeric = [row for row in top if row and is_number([*row.values()][-1])]
    if len(numeric) <= len(top) / 2:
        return None
    counts = Counter(label for row in numeric for label in row)
    labels = [label for label, count in counts.items() if count > max(2, len(top) / 50)]
    rows_a_line = max((n for label, n in counts.items() if label != _STAMP), default=0) / len(top)

    def lines() -> Iterator[Line]:
        """A row ends where a label comes again, so values may have a line each."""
        began, row = 0, dict[str, str]()
        for number, line in text.lines():
            cells = {label: cell for label, cell in _pairs(line).items() if label in labels}
            filled = cells.keys() - {_STAMP}
            if row and (not filled or filled & row.keys()):
                yield began, "\t".join([row.get(label, "") for label in labels])
                row = {}
            if not filled:  # A garbled row, or a title.
                yield number, "\t".join("?" * len(labels)) if began else line
                continue
            if not began:
                yield number - 1, "\t".join(labels)
            began = began if row else number
            row = cells | row
        if row:
            yield began, "\t".join([row.get(label, "") for label in labels])

    return Shape(lines, lambda: round(text.count() * rows_a_line)) if labels else None


def _pairs(line: str) -> dict[str, str]:
    """The values by their labels. Empty if anything else is on the line."""
    cells, at = {}, 0
    if stamp := PREFIX.match(line):
        cells[_STAMP], at = (stamp[1] or stamp[2]).strip("[]"), stamp.end()
    while (pair := _PAIR.match(line, at)) and pair[1] not in cells:
        cells[pair[1]], at = pair[2], pair.end()
    return {} if line[at:].strip(" \t,;|") else cells


def _listed(text: Text) -> Shape | None:
    """None unless a row holds a list: in one long cell, or in far more cells than its headings."""
    above = ""
    for number, line in islice(text.beginnings(MAX_ROW_CHARACTERS), _MAX_TITLES_OF_LISTS):
        if len(line) >= MAX_ROW_CHARACTERS - 1:
            return None
        separator = separator_of([above or _ENCLOSED.sub("", line)]).replace(" ", ",")
        cells, headings = _cells(line, separator), _cells(above, separator)
        if len(line) > MAX_LINE_CHARACTERS:
            headings = _collapsed(headings)
        numbers = sum(map(is_number, cells[:MAX_LINE_CHARACTERS]))
        lists = [at for at, cell in enumerate(cells) if _is_list(cell) and len(cells) > 1]
        if lists and len(cells) > max(2, len(headings)):
            headings = [""] * len(cells)
        names = list(map(Channel.parse, headings))
        is_wide = not lists and numbers >= _MIN_SAMPLES + len(names)
        places = [at for at in range(len(names)) if is_wide or at in lists]
        best = [at for at in places if names[at].kind or names[at].hinted]
        best = best or [at for at in places if _SAMPLES.fullmatch(names[at].name)] or places
        if len(names) > 1 and len(best) == 1:
            return _shape_of_lists(text, separator, headings, best[0], number)
        if len(places) > (2 if is_wide else 1):  # Two words above a wide row may be a title.
            raise BadInput(
                f"{text.name}, line {number}: it is unclear which of its cells are the samples",
                "Give their column, and no other, the heading ecg or ppg.",
            )
        # A row of units does not take the place of headings that name the samples.
        if numbers or not any(c.kind or _SAMPLES.fullmatch(c.name) for c in names):
            above = "" if numbers else line[: 2**17]
    return None


def _shape_of_lists(text: Text, separator: str, headings: list[str], at: int, start: int) -> Shape:
    """The rows from the line `start` on have their samples under the heading numbered `at`."""
    names = list(map(Channel.parse, headings))

    def rows() -> Iterator[tuple[int, list[str], list[str]]]:
        """Each one's number, its cells with none of the samples, and its samples."""
        for number, line in text.lines(MAX_ROW_CHARACTERS):
            cells = _cells(line, separator) if number >= start else []
            listed, extra = "".join(cells[at : at + 1]), len(cells) - len(headings)
            if _is_list(listed):
                (samples,) = split([listed.strip()], separator_of([listed[:_MIN_SAMPLES]]))
                yield number, [*cells[:at], "", *cells[at + 1 :]], samples
            elif extra >= _MIN_SAMPLES:
                end = at + extra + 1
                yield number, [*cells[:at], "", *cells[end:]], cells[at:end]
            elif listed and cells != headings:
                raise BadInput(f"{text.name}, line {number}: its list is cut or garbled")

    def lines() -> Iterator[str]:
        """Those of a table with one column, in which a missing value parts the recordings."""
        first = None
        for number, cells, samples in rows():
            pairs = [f"# {key}: {cell}" for key, cell in zip(headings, cells, strict=False)]
            facts = [p for p in pairs if facts_in([p]) not in (Facts(), Facts(personal=True))]
            who = [pair for pair, c in zip(pairs, names, strict=False) if _SOURCE.fullmatch(c.name)]
            if first is None:
                first = (facts, who)
                yield from facts
                if Channel("wearposition") in names:  # Withings does not state its unit.
                    yield "# unit: uV"
                yield headings[at] or "signal"
            elif first == (facts, who):
                yield NO_VALUE
            else:
                cause = "this row has another person, rate, lead or unit than the first"
                remedy = "Save it in a file of its own."
                raise BadInput(f"{text.name}, line {number}: {cause}", remedy)
            yield from (sample.strip() or NO_VALUE for sample in samples)

    def count() -> int:
        return sum(len(samples) for _, _, samples in rows())

    return Shape(lambda: enumerate(lines(), 1), count, "each row is a recording of its own")


def _cells(line: str, separator: str) -> list[str]:
    """A list in brackets is one cell, as is one in quotes."""
    (cells,) = split([_ENCLOSED.sub(r'"\1\2\3"', line)], separator)
    return [cell.strip() for cell in cells]


def _is_list(cell: str) -> bool:
    return 1 + max(map(cell.count, "\t;,| ")) >= _MIN_SAMPLES and not _WORDS.search(cell)


def _collapsed(headings: list[str]) -> list[str]:
    """With one heading for a long run such as `s0,s1,s2`."""
    kept = []
    for stem, group in groupby(headings, lambda heading: heading.rstrip("0123456789")):
        run = list(group)
        kept += run if len(run) < _MIN_SAMPLES else [Channel.parse(stem).kind or "samples"]
    return kept
