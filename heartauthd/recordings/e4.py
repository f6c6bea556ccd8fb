"""Empatica E4 exports, as a folder or a zip: BVP.csv and, if present, ACC.csv."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import cells
from heartauthd.recordings.binary import damaged_unless_read
from heartauthd.recordings.channels import Channel, Selection, choose_layout
from heartauthd.recordings.text import NO_VALUE, Text, separator_of, split
from heartauthd.recordings.track import Track, recording_of
from heartauthd.signals.samples import Samples
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

_COUNTS_PER_G = 64.0
_BLOCK_ROWS = 8192
_MAX_ZIP_BYTES = 2**30
_AS_CSV: dict[str, Any] = {"comments": None, "quotechar": '"', "ndmin": 2}


def open_e4(path: Path, selection: Selection) -> Recording:
    files = _files(path)
    layout = replace(choose_layout(path, [Channel("bvp")], selection), is_plain=True)

    def motion() -> Track:
        return replace(_track(path, *files["acc.csv"], width=3), scales=[1 / _COUNTS_PER_G])

    pulse = _track(path, *files["bvp.csv"], width=1)
    return recording_of(path, layout, pulse, motion if "acc.csv" in files else None)


def day_of(path: Path) -> str:
    """The date, in UTC, on which an export's heart signal starts."""
    start_s = _track(path, *_files(path)["bvp.csv"], width=1).start_s
    return str(np.datetime64(int(np.clip(start_s, 0, 1e11)), "s").astype("M8[D]"))


def _files(path: Path) -> dict[str, tuple[str, int]]:
    """The two files' real names and their sizes, by their lower-case names."""
    if path.is_dir():
        sizes = {file.name: file.stat().st_size for file in path.iterdir() if file.is_file()}
    else:
        limits.check_bytes(path, path.stat().st_size, _MAX_ZIP_BYTES)
        with damaged_unless_read(path, "a readable zip"), zipfile.ZipFile(path) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    files: dict[str, tuple[str, int]] = {}
    for name, size in sizes.items():
        short = PurePosixPath(name).name.lower()
        if short in ("bvp.csv", "acc.csv") and files.setdefault(short, (name, size))[0] != name:
            raise BadInput(f"{path} holds more than one session", "Unpack it and name one.")
    if "bvp.csv" not in files:
        raise BadInput(f"{path} holds no BVP.csv", "A folder or zip must be an Empatica E4 export.")
    return files


@contextmanager
def _unzipped(path: Path, member: str) -> Iterator[IO[bytes]]:
    try:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError) as error:
        raise BadInput(f"{path} is not a readable zip: {error}") from error


def _track(path: Path, file: str, size: int, width: int) -> Track:
    """One signal's file: a row with the start time, a row with the rate, then the samples."""
    name = f"{file} in {path}"
    limits.check_bytes(name, size, limits.MAX_E4_MEMBER_BYTES)
    text = Text(name, lambda: (path / file).open("rb") if path.is_dir() else _unzipped(path, file))
    top = [line for _, line in islice(text.lines(), 500)]
    if len(top) < 3:
        raise BadInput(f"{name} has no samples after its start time and rate")
    # A comma within a lone number is its decimal mark.
    separator = separator_of(top) if width > 1 or top[1].endswith((",", "\t")) else ";"
    firsts = [row[0] for row in split(top, separator)]
    mark = cells.decimal_mark(firsts) or "."
    start_s, rate_hz = cells.numbers(firsts[:2], mark).tolist()
    if ":" in firsts[0]:
        with suppress(ValueError):
            start_s = datetime.fromisoformat(firsts[0].strip()).replace(tzinfo=UTC).timestamp()
    if not (np.isfinite(start_s) and 1 <= rate_hz <= 1000):
        raise BadInput(f"{name} does not begin with a row for its start time and one for its rate")

    def runs(from_s: float) -> Iterator[Samples]:
        done = int(np.clip(from_s * rate_hz, 0, size))
        lines = islice(text.lines(), 2 + done, None)
        while block := list(islice(lines, _BLOCK_ROWS)):
            rows = [line for _, line in block]
            if mark == "," or NO_VALUE in rows:
                rows = [row.replace(mark, ".").replace(NO_VALUE, "nan") for row in rows]
            try:
                values = np.loadtxt(rows, delimiter=separator, usecols=range(width), **_AS_CSV)
            except ValueError:
                where = f"{name}, lines {block[0][0]} to {block[-1][0]}"
                raise BadInput(f"{where}: not all are rows of samples") from None
            values[abs(values) > cells.LARGEST] = np.nan
            yield Samples(done / rate_hz, rate_hz, values)
            done += len(block)

    return Track(rate_hz, (text.count() - 2) / rate_hz, runs, start_s)
