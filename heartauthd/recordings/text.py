"""A text file as numbered lines in constant memory, and its lines as cells."""

import codecs
import csv
import io
import json
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import lru_cache
from itertools import chain, compress, islice, repeat
from pathlib import Path
from typing import IO

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import binary
from heartauthd.sources.limits import MAX_LINE_CHARACTERS, MAX_ROW_CHARACTERS

Line = tuple[int, str]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]
# The line of a single column that misses its value.
NO_VALUE = '""'
_SAMPLE_BYTES = 4096
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]+")
# Bytes that are no UTF-8 come as surrogates. Windows saves two that can stand in a number.
_REPLACED = {chr(0xDCA0): "\u00a0", chr(0xDC92): "\u2019", "\ufeff": "", "\x1a": ""}
_NOISE = re.compile("[\0\udc80-\udcff]+")  # A power cut leaves a run of zero bytes.
_BLANK = ' \t,;|"\u00a0'
# The form of a row such as `0,002 -0,115`, whose commas are decimal.
_SPACED = re.compile(r"([-+0:./T()]+(,0)?([eE][-+]?0)? +)+[-+]?0?([.,]0?)?([eE][-+]?0)?,*")

csv.field_size_limit(MAX_ROW_CHARACTERS)  # One cell may hold a whole recording.


class Text:
    """It can be read any number of times."""

    def __init__(self, name: str, open_bytes: Opener) -> None:
        self.name, self._open_bytes = name, open_bytes
        with open_bytes() as file:
            sample = file.read(_SAMPLE_BYTES)
        # Without a byte-order mark, the middle tells: a serial log may start with zero bytes.
        has_mark = sample.startswith((codecs.BOM_LE, codecs.BOM_BE))
        self._encoding = json.detect_encoding(sample[0 if has_mark else len(sample) // 8 * 4 :])
        # A serial line's noise leaves a few control characters. Binary data has many.
        rest, controls = _CONTROLS.subn("", sample.decode(self._encoding, "replace"))
        if controls > 1 + len(rest) / 50 or (controls and not rest):
            raise BadInput(f"{name} is a binary file of a kind that is not read", binary.EXPORT_IT)

    @classmethod
    def of(cls, path: Path) -> "Text":
        binary.check_size(path)
        return cls(str(path), lambda: binary.opened(path))

    @contextmanager
    def _opened(self) -> Iterator[IO[str]]:
        errors = "surrogateescape" if self._encoding.startswith("utf-8") else "replace"
        with self._open_bytes() as file:
            yield io.TextIOWrapper(file, self._encoding, errors)

    def beginnings(self, max_characters: int) -> Iterator[Line]:
        """The start of each line that holds anything, however long it is."""
        with self._opened() as file:
            for number, start in enumerate(_line_starts(file, max_characters), 1):
                if (line := _cleaned(start).strip("\n")).strip(_BLANK + "[]()`"):
                    yield number, line

    def pieces(self, end: str, max_characters: int, first_line: int = 1) -> Iterator[list[str]]:
        """What comes before each `end`, in batches. They stop at a piece that grows too long."""
        with self._opened() as file:
            for _ in islice(_line_starts(file, 1), first_line - 1):
                pass
            rest = ""
            while len(rest) <= max_characters and (block := file.read(2**16)):
                *whole, rest = (rest + _cleaned(block)).split(end)
                yield whole
            yield [rest]

    def lines(self, max_characters: int = MAX_LINE_CHARACTERS) -> Iterator[Line]:
        """Each line that holds anything but separators."""
        return chain.from_iterable(self._batches(max_characters))

    def _batches(self, max_characters: int) -> Iterator[list[Line]]:
        first = 1
        for batch in self.pieces("\n", max_characters):
            if len(longest := max(batch, key=len, default="")) > max_characters:
                raise BadInput(
                    f"{self.name}, line {first + batch.index(longest)}: over "
                    f"{max_characters} characters",
                    "Save it with a row for each sample, and a column for each signal.",
                )
            is_filled = list(map(str.strip, batch, repeat(_BLANK)))
            if NO_VALUE in batch:
                is_filled = [line if line == NO_VALUE else line.strip(_BLANK) for line in batch]
            yield list(compress(enumerate(batch, first), is_filled))
            first += len(batch)

    def count(self) -> int:
        """How many lines hold anything, found without decoding them."""
        count = 0
        with self._open_bytes() as file:
            while block := file.read(2**20):
                codes = np.frombuffer(block.replace(b"\0", b""), np.uint8)
                ends = (codes == ord("\n")) | (codes == ord("\r"))
                count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
        return count


def _line_starts(file: IO[str], max_characters: int) -> Iterator[str]:
    while start := file.readline(max_characters):
        rest = start
        while rest and not rest.endswith("\n"):
            rest = file.readline(2**20)
        yield start


def _cleaned(text: str) -> str:
    for old, new in _REPLACED.items():
        text = text.replace(old, new)
    return _NOISE.sub("\ufffd", text) if "\0" in text or not text.isascii() else text


def separator_of(rows: Sequence[str]) -> str:
    """That of the commonest form of row, so that short and garbled rows do not count."""
    forms = (re.sub(r'"[^"]*"|\d+', "0", row).strip(" ") for row in rows or [""])
    ((form, _),) = Counter(forms).most_common(1)
    return _sniffed(re.sub(r"(?<=[,;|])\s+", " ", form[:MAX_LINE_CHARACTERS]))


@lru_cache(64)
def _sniffed(form: str) -> str:
    sniffer = csv.Sniffer()
    sniffer.preferred = [" "] if _SPACED.fullmatch(form) else ["\t", ";", "|", ",", " "]
    try:
        return sniffer.sniff(form, "".join(sniffer.preferred)).delimiter
    except csv.Error:  # It has one cell.
        return ","


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Lines with quotes go one by one, so that a garbled one does not swallow those after it."""
    dialect = csv.reader([], delimiter=separator, skipinitialspace=True).dialect
    groups = zip(lines, strict=True) if '"' in "".join(lines) else [lines]
    return [row for group in groups for row in csv.reader(group, dialect)]
