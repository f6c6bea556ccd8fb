"""Text tables as people save them: any common encoding, separator and decimal mark."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.limits import MAX_LINE_CHARACTERS
from heartauthd.signals.samples import Floats

# What is wrong with each garbled row of a chunk.
Faults = dict[int, BadInput]
LARGEST = 1e30  # Of a sample.
SEPARATORS = ("\t", ";", ",", "|", " ")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "!"}  # `!`: leads off.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_TIDY = str.maketrans({"\u2212": "-"} | dict.fromkeys(" \u00a0\u202f\u2009'\"\u2019\u200b\t"))
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+(?:[.,]\d*)?|[.,]\d+|\d{1,3}([., '\u2019\u00a0\u202f\u2009]\d{3})+([.,]\d*)?)"
    r"([eE][-+]?\d+)?"
)
_MAX_BLANK_LINES = 100_000


def detect_encoding(head: bytes) -> str:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # Only titles and units can differ between code pages.
    return "utf-8"


def decoded(binary: IO[bytes]) -> IO[str]:
    encoding = detect_encoding(binary.read(4096))
    binary.seek(0)
    return io.TextIOWrapper(binary, encoding, errors="replace")


def numbered_lines(
    name: Path | str, binary: IO[bytes], empty_cells: bool = False, noisy: bool = False
) -> Generator[tuple[int, str], None, None]:
    """Each line that holds anything but separators, with its number, in constant memory.

    With `empty_cells`, also a lone `""`, which is how a single column misses a value. In a `noisy`
    file a zero byte now and then only garbles its line.
    """
    with decoded(binary) as text:
        number = last = noise = 0
        while line := text.readline(MAX_LINE_CHARACTERS):
            number += 1
            if "\0" in line and noisy and (noise := noise + 1) <= 1 + number / 50:
                blot = re.sub("\0+", "\ufffd", line)
                line = blot if len(blot) < (200 if last else 16) else line
            if "\0" in line:
                raise BadInput(
                    f"{name}, line {number}: binary data, not text",
                    "Give a table, a WFDB record, an E4 export, or an EDF, XDF, .mat or .npy file.",
                )
            if len(line) == MAX_LINE_CHARACTERS and line[-1] != "\n":
                raise BadInput(
                    f"{name}, line {number}: over {MAX_LINE_CHARACTERS} characters",
                    "Save it with a row for each sample, and a column for each signal.",
                )
            if line.strip(' \t\n,;|"\ufeff\x1a\u00a0') or (empty_cells and line == '""\n'):
                last = number
                yield number, line.strip("\n\ufeff\x1a")
            elif number - last > _MAX_BLANK_LINES:
                raise BadInput(f"{name}, line {last + 1}: over {_MAX_BLANK_LINES} empty rows")


def split(line: str, separator: str) -> list[str]:
    if '"' in line:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return line.split(None if separator == " " else separator)


@dataclass(frozen=True)
class Numbers:
    """Reads the numbers of one file, which has one decimal mark throughout.

    A `discreet` one never quotes words: its file has lines about a person.
    """

    name: Path | str
    decimal_mark: str = "."
    discreet: bool = False

    @classmethod
    def detect(cls, name: Path | str, cells: Sequence[tuple[int, str]]) -> "Numbers":
        doubtful = None
        for line, cell in cells:
            if not is_number(cell):
                continue
            text = cell.translate(_TIDY)
            if "," in text and "." in text:
                return cls(name, max(",.", key=text.rfind))
            for mark, other in (".,", ",."):
                if mark in text and not _GROUPED[mark].fullmatch(text):
                    return cls(name, mark)
                if text.count(mark) > 1:
                    return cls(name, other)
            if "," in text:
                doubtful = doubtful or (line, cell)
        if doubtful:
            raise BadInput(
                f"{name}, line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or "
                "thousands",
                "Save the file with decimal points and no thousands separators.",
            )
        return cls(name)

    def column(
        self, cells: Sequence[str], lines: Sequence[int], faults: Faults | None = None
    ) -> Floats:
        """The cells as numbers, NaN where a value is missing or is among the `faults`."""
        if self.decimal_mark == ".":
            try:
                values = np.array([float(cell or "nan") for cell in cells])
            except ValueError:
                pass
            else:
                if not (np.abs(values) > LARGEST).any():
                    return values
        return each_cell(self._one, cells, lines, faults)

    def _one(self, cell: str, line: int) -> float:
        text = cell.translate(_TIDY)
        if text.lower() in _MISSING:
            return np.nan
        grouping = "," if self.decimal_mark == "." else "."
        if grouping in text:
            if not _GROUPED[grouping].fullmatch(text):
                raise BadInput(
                    f"{self._place(cell, line)} does not use the decimal mark "
                    f"{self.decimal_mark!r} of the rows before it"
                )
            text = text.replace(grouping, "")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            raise BadInput(f"{self._place(cell, line)} is not a number") from None
        if abs(value) > LARGEST:
            raise BadInput(f"{self._place(cell, line)} is too large for a sample")
        return value

    def _place(self, cell: str, line: int) -> str:
        return place(self.name, line, cell, self.discreet)


def each_cell(
    read: Callable[[str, int], float],
    cells: Sequence[str],
    lines: Sequence[int],
    faults: Faults | None,
) -> Floats:
    """With no `faults` to note it in, a bad cell raises."""
    values = np.full(len(cells), np.nan)
    for row, (cell, line) in enumerate(zip(cells, lines, strict=True)):
        try:
            values[row] = read(cell, line)
        except BadInput as fault:
            if faults is None:
                raise
            faults.setdefault(row, fault.with_traceback(None))
    return values


def place(name: Path | str, line: int, cell: str, discreet: bool) -> str:
    return f"{name}, line {line}: {'a cell' if discreet else repr(cell[:40])}"


def is_missing(cell: str) -> bool:
    return cell.translate(_TIDY).lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip(" \t'\u00a0\u200b")))


def count_lines(binary: IO[bytes]) -> int:
    """How many lines hold anything, without decoding them."""
    count = 0
    while block := binary.read(2**20):
        ends = np.frombuffer(block.replace(b"\0", b""), np.uint8) <= ord("\r")
        if b"\t" in block:
            ends &= np.frombuffer(block.replace(b"\0", b""), np.uint8) != ord("\t")
        count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
    return count
