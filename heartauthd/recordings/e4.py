"""Empatica E4 exports, as a folder or a zip: BVP.csv and, if present, ACC.csv."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import limits, text
from heartauthd.recordings.channels import Block, Channel, Selection, choose_layout
from heartauthd.recordings.motion import motions
from heartauthd.recordings.sides import SeparateMotion
from heartauthd.signals.samples import Event, Floats, Motion, Sensor
from heartauthd.sources.source import Recording

_COUNTS_PER_G = 64.0
_BLOCK_S = 20
_MAX_ZIP_BYTES = 2**30


def open_e4(path: Path, selection: Selection) -> Recording:
    members = _members(path)
    if "bvp.csv" not in members:
        raise BadInput(f"{path} holds no BVP.csv", "A folder or zip must be an Empatica E4 export.")
    layout = choose_layout(path, [Channel("bvp")], selection)
    pulse = _Member.checked(path, *members["bvp.csv"], columns=1)
    limits.check_rate(pulse.name, pulse.rate_hz)
    acc = cache(lambda: _Member.checked(path, *members["acc.csv"], columns=3))

    def moves(start_s: float) -> Iterator[Motion]:
        return motions(acc().blocks(start_s, pulse.started), [1 / _COUNTS_PER_G], acc().rate_hz)

    motion = SeparateMotion(moves if "acc.csv" in members else None, pulse.length_s)

    def read(start_s: float) -> Iterator[Event]:
        samples = layout.evenly(pulse.blocks(start_s, pulse.started), pulse.rate_hz)
        return motion.joined(samples, start_s)

    sensor = Sensor(path.name, Kind.PPG, ("bvp",), has_motion=motion.usable)
    return Recording(sensor, read, lambda: motion.note and f"Read {path.name}: {motion.note}.")


def _members(path: Path) -> dict[str, tuple[str, int]]:
    """The two files' real names and their sizes, by their lower-case names."""
    if path.is_dir():
        sizes = {file.name: file.stat().st_size for file in path.iterdir() if file.is_file()}
    else:
        limits.check_bytes(path, path.stat().st_size, _MAX_ZIP_BYTES)
        with _zip_errors(path), zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    members: dict[str, tuple[str, int]] = {}
    for name, size in sizes.items():
        short = PurePosixPath(name).name.lower()
        if short in ("bvp.csv", "acc.csv") and members.setdefault(short, (name, size))[0] != name:
            raise BadInput(f"{path} holds more than one session", "Unpack it and name one.")
    return members


@contextmanager
def _zip_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise BadInput(f"{path} is not a readable zip: {error}") from error


@contextmanager
def _opened(path: Path, member: str) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        if path.is_dir():
            yield stack.enter_context((path / member).open("rb"))
        else:
            stack.enter_context(_zip_errors(path))
            yield stack.enter_context(stack.enter_context(zipfile.ZipFile(path)).open(member))


@dataclass(frozen=True)
class _Member:
    """One signal's file: a row with the start time, a row with the rate, then the samples."""

    path: Path
    member: str
    name: str
    columns: int
    separator: str
    numbers: text.Numbers
    started: float
    rate_hz: float
    length_s: float

    @classmethod
    def checked(cls, path: Path, member: str, size: int, columns: int) -> "_Member":
        limits.check_bytes(name := f"{member} in {path}", size, limits.MAX_E4_MEMBER_BYTES)
        with _opened(path, member) as binary:
            head = list(islice(text.numbered_lines(name, binary), 500))
        if len(head) < 3:
            raise BadInput(f"{name} has no samples after its start time and rate")
        marks = ";\t," if columns > 1 else ";\t"
        separator = next((mark for mark in marks if mark in head[1][1]), ";")
        cells = [(number, text.split(line.rstrip(","), separator)[0]) for number, line in head]
        numbers = text.Numbers.detect(name, cells[1:])
        rate_hz = float(numbers.column([cells[1][1]], [cells[1][0]])[0])
        if not 1 <= rate_hz <= 1000:
            raise BadInput(f"{name}, line {cells[1][0]}: {cells[1][1]!r} is not a sample rate")
        with _opened(path, member) as binary:
            limits.check_length(name, length_s := (text.count_lines(binary) - 2) / rate_hz)
        started = _start_time(numbers, *cells[0])
        return cls(path, member, name, columns, separator, numbers, started, rate_hz, length_s)

    def blocks(self, start_s: float, origin: float) -> Iterator[Block]:
        size, offset_s = round(_BLOCK_S * self.rate_hz), self.started - origin
        done = max(0, int((start_s - offset_s) * self.rate_hz) // size * size)
        with _opened(self.path, self.member) as binary:
            lines = islice(text.numbered_lines(self.name, binary), 2 + min(done, 2**40), None)
            while block := list(islice(lines, size)):
                yield done / self.rate_hz + offset_s, False, self._values(block)
                done += len(block)

    def _values(self, block: list[tuple[int, str]]) -> Floats:
        numbers, lines = zip(*block, strict=True)
        if self.numbers.decimal_mark == ".":
            with suppress(ValueError):  # As the device's own software wrote them.
                values = np.loadtxt(lines, comments=None, delimiter=self.separator, ndmin=2)
                too_large = (abs(values) > text.LARGEST).any()
                if values.shape == (len(lines), self.columns) and not too_large:
                    return values
        rows = [text.split(line.rstrip(","), self.separator) for line in lines]
        for number, row in zip(numbers, rows, strict=True):
            if len(row) < self.columns or any(row[self.columns :]):
                raise BadInput(f"{self.name}, line {number}: not {self.columns} values")
        cells = ([row[i] for row in rows] for i in range(self.columns))
        return np.column_stack([self.numbers.column(each, numbers) for each in cells])


def _start_time(numbers: text.Numbers, line: int, cell: str) -> float:
    with suppress(ValueError):
        if ":" in cell:
            return datetime.fromisoformat(cell.strip()).replace(tzinfo=UTC).timestamp()
    with suppress(BadInput):
        if np.isfinite(started := numbers.column([cell], [line])[0]):
            return float(started)
    raise BadInput(f"{numbers.name}, line {line}: {cell[:40]!r} is not a start time")
