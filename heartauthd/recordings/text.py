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
from itertools import chain, compress, repeat
from typing import IO

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.binary import EXPORT_IT
from heartauthd.sources.limits import MAX_LINE_CHARACTERS, MAX_ROW_CHARACTERS

Line = tuple[int, str]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]
# The line of a single column that misses its value.
NO_VALUE = '""'
_SAMPLE_BYTES = 4096
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]+")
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
            raise BadInput(f"{name} is a binary file of a kind that is not read", EXPORT_IT)

    @contextmanager
    def opened(self) -> Iterator[IO[str]]:
        with self._open_bytes() as file:
            yield io.TextIOWrapper(file, self._encoding, errors="replace")

    def lines(self, max_characters: int = MAX_LINE_CHARACTERS) -> Iterator[Line]:
        """Each line that holds anything but separators."""
        return chain.from_iterable(self._batches(max_characters))

    def _batches(self, max_characters: int) -> Iterator[list[Line]]:
        first = 1
        with self.opened() as file:
            for batch in pieces(file, "\n", max_characters):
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


def pieces(file: IO[str], end: str, max_characters: int) -> Iterator[list[str]]:
    """What comes before each `end`, in batches. They stop at a piece that grows too long."""
    rest = ""
    while len(rest) <= max_characters and (block := file.read(2**16)):
        if "\0" in block:  # A power cut leaves a run of these.
            block = re.sub("\0+", "\ufffd", block)
        *whole, rest = (rest + block.replace("\ufeff", "").replace("\x1a", "")).split(end)
        yield whole
    yield [rest]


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
