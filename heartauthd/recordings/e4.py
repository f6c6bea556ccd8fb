"""Empatica E4 exports, as a folder or a zip: BVP.csv and, if present, ACC.csv."""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from functools import cache
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import cells, limits
from heartauthd.recordings.channels import Channel, Selection
from heartauthd.recordings.clock import Block
from heartauthd.recordings.layout import choose_layout
from heartauthd.recordings.motion import SeparateMotion, motions
from heartauthd.recordings.text import SEPARATORS, Line, Text, split
from heartauthd.signals.samples import Event, Floats, Motion, Sensor
from heartauthd.sources.source import Recording

_COUNTS_PER_G = 64.0
_BLOCK_S = 20
_MAX_ZIP_BYTES = 2**30


def open_e4(path: Path, selection: Selection) -> Recording:
    members = _members(path)
    pulse = _pulse(path, members)
    layout = choose_layout(path, [Channel("bvp")], selection)
    limits.check_rate(pulse.text.name, pulse.rate_hz)
    length_s = (pulse.text.count() - 2) / pulse.rate_hz
    limits.check_length(pulse.text.name, length_s)
    acc = cache(lambda: _Member(path, *members["acc.csv"], columns=3))

    def moves(start_s: float) -> Iterator[Motion]:
        return motions(acc().blocks(start_s, pulse.started), [1 / _COUNTS_PER_G], acc().rate_hz)

    motion = SeparateMotion(moves if "acc.csv" in members else None, length_s)

    def read(start_s: float) -> Iterator[Event]:
        samples = layout.evenly(pulse.blocks(start_s, pulse.started), pulse.rate_hz)
        return motion.joined(samples, start_s)

    sensor = Sensor(path.name, Kind.PPG, ("bvp",), has_motion=motion.usable)
    return Recording(sensor, read, lambda: motion.note and f"Read {path.name}: {motion.note}.")


def day_of(path: Path) -> str:
    """The date, in UTC, on which an export's heart signal starts."""
    started = _pulse(path, _members(path)).started
    return str(np.datetime64(int(min(max(started, 0), 1e11)), "s").astype("M8[D]"))


def _pulse(path: Path, members: dict[str, tuple[str, int]]) -> "_Member":
    if "bvp.csv" not in members:
        raise BadInput(f"{path} holds no BVP.csv", "A folder or zip must be an Empatica E4 export.")
    return _Member(path, *members["bvp.csv"], columns=1)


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


class _Member:
    """One signal's file: a row with the start time, a row with the rate, then the samples."""

    def __init__(self, path: Path, member: str, size: int, columns: int) -> None:
        name = f"{member} in {path}"
        limits.check_bytes(name, size, limits.MAX_E4_MEMBER_BYTES)
        self.text, self._columns = Text(name, lambda: _opened(path, member)), columns
        top = list(islice(self.text.lines(), 500))
        if len(top) < 3:
            raise BadInput(f"{name} has no samples after its start time and rate")
        self._separator = next((s for s in SEPARATORS if s in top[1][1] and columns > 1), ";")
        firsts = [row[0].rstrip(",") for row in split([line for _, line in top], self._separator)]
        self._mark = cells.decimal_mark(firsts) or "."
        self.started, self.rate_hz = cells.numbers(firsts[:2], self._mark).tolist()
        with suppress(ValueError):
            if ":" in firsts[0]:
                start = datetime.fromisoformat(firsts[0].strip())
                self.started = start.replace(tzinfo=UTC).timestamp()
        if not np.isfinite(self.started):
            raise BadInput(f"{name}, line {top[0][0]}: {firsts[0][:40]!r} is not a start time")
        if not 1 <= self.rate_hz <= 1000:
            raise BadInput(f"{name}, line {top[1][0]}: {firsts[1][:40]!r} is not a sample rate")

    def blocks(self, start_s: float, origin: float) -> Iterator[Block]:
        size, offset_s = round(_BLOCK_S * self.rate_hz), self.started - origin
        done = max(0, int((start_s - offset_s) * self.rate_hz) // size * size)
        lines = islice(self.text.lines(), 2 + min(done, 2**40), None)
        while block := list(islice(lines, size)):
            yield done / self.rate_hz + offset_s, False, self._values(block)
            done += len(block)

    def _values(self, block: Sequence[Line]) -> Floats:
        lines = [line for _, line in block]
        with suppress(ValueError):  # As the device's own software wrote them.
            values: Floats = np.loadtxt(lines, comments=None, delimiter=self._separator, ndmin=2)
            fits = values.shape[1] == self._columns and (abs(values) < cells.LARGEST).all()
            if fits and self._mark == ".":
                return values
        rows = split([line.rstrip(",;\t") for line in lines], self._separator)
        rows = [row if len(row) == self._columns else ["?"] * self._columns for row in rows]
        values = cells.numbers(list(chain(*rows)), self._mark).reshape(len(rows), -1)
        if garbled := np.flatnonzero(np.isinf(values).any(axis=1)).tolist():
            number, line = block[garbled[0]]
            raise BadInput(f"{self.text.name}, line {number}: {line[:40]!r} is no row of samples")
        return values
