"""A text file as numbered lines, in any common encoding and in constant memory."""

import codecs
import csv
import io
import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import chain, compress, repeat
from typing import IO

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.binary import EXPORT_IT
from heartauthd.recordings.limits import MAX_LINE_CHARACTERS

Line = tuple[int, str]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]
SEPARATORS = ("\t", ";", ",", "|")
# The line of a single column that misses its value.
NO_VALUE = '""'
_SAMPLE_BYTES = 4096
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x19]+")
_BLANK = ' \t,;|"\u00a0'
_MAX_BLANK_LINES = 100_000


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Bytes that are not UTF-8 are Windows' own, as in the µV of a file that Excel saved.
codecs.register_error("western", _western)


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
            yield io.TextIOWrapper(file, self._encoding, errors="western")

    def lines(self, max_characters: int = MAX_LINE_CHARACTERS) -> Iterator[Line]:
        """Each line that holds anything but separators."""
        return chain.from_iterable(self._batches(max_characters))

    def _batches(self, max_characters: int) -> Iterator[list[Line]]:
        count = last_filled = 0
        with self.opened() as file:
            for batch in pieces(file, "\n", max_characters):
                is_filled = list(map(str.strip, batch, repeat(_BLANK)))
                if NO_VALUE in batch:
                    is_filled = [line if line == NO_VALUE else line.strip(_BLANK) for line in batch]
                filled = list(compress(enumerate(batch, count + 1), is_filled))
                if max(map(len, batch), default=0) > max_characters:
                    number = count + 1 + [len(line) > max_characters for line in batch].index(True)
                    raise BadInput(
                        f"{self.name}, line {number}: over {max_characters} characters",
                        "Save it with a row for each sample, and a column for each signal.",
                    )
                count += len(batch)
                last_filled = filled[-1][0] if filled else last_filled
                if count - last_filled > _MAX_BLANK_LINES:
                    raise BadInput(f"{self.name}, line {last_filled + 1}: too many empty rows")
                yield filled

    def count(self) -> int:
        """How many lines hold anything, found without decoding them."""
        count = 0
        with self._open_bytes() as file:
            while block := file.read(2**20):
                codes = np.frombuffer(block.replace(b"\0", b""), np.uint8)
                ends = (codes == ord("\n")) | (codes == ord("\r"))
                count += int(np.count_nonzero(ends[1:] & ~ends[:-1]))
        return count


def pieces(file: IO[str], separator: str, max_characters: int) -> Iterator[list[str]]:
    """What lies between the separators, in batches. They end at a piece that grows too long."""
    rest = ""
    while len(rest) <= max_characters and (block := file.read(2**16)):
        if "\0" in block:  # A power cut leaves a run of these.
            block = re.sub("\0+", "\ufffd", block)
        *whole, rest = (rest + block.replace("\ufeff", "").replace("\x1a", "")).split(separator)
        yield whole
    yield [rest]


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """The cells of each line. A garbled line's open quote does not swallow those after it."""
    return [
        next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        if '"' in line
        else line.split(separator)
        for line in lines
    ]
