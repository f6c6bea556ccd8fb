"""A file's bytes, unpacked if it is gzipped, and the names of binary formats that are not read."""

import gzip
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from heartauthd.common.errors import BadInput
from heartauthd.sources import limits

EXPORT_IT = "Export its heart signal as a CSV table."
_SAVE_IT = "Save it as .xlsx or as CSV."
# How such a file starts, what it is, and what to do about it.
_FOREIGN = (
    (rb"Obj\x01", "an Avro file, as Empatica's EmbracePlus writes", EXPORT_IT),
    (rb"PAR1\x15", "a Parquet file", EXPORT_IT),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", EXPORT_IT),
    (rb"\x89HDF\r\n", "an HDF5 file", EXPORT_IT),
    (rb"SQLite format 3\0", "an SQLite database", EXPORT_IT),
    (rb"\x80([\x02\x03][]}(c)]|[\x04\x05]\x95)", "a Python pickle", EXPORT_IT),
    (rb"RD[AX]\d\n|X\n\0\0\0", "an R data file", EXPORT_IT),
    (rb"TDSm.\0", "a LabVIEW TDMS file", EXPORT_IT),
    (rb"[\x0c\x0e].{7}\.FIT", "a FIT file", "It holds heart rates, and no waveform."),
    (rb".{128}DICM\x02", "a DICOM file", EXPORT_IT),
    (rb"RIFF....WAVE|fLaC\0|OggS\0", "a sound file", EXPORT_IT),
    (rb"%PDF-", "a PDF document", EXPORT_IT),
    (rb"\x89PNG|\xff\xd8\xff[\xdb\xe0-\xef]|GIF8[79]a", "a picture", EXPORT_IT),
    (rb"\xd0\xcf\x11\xe0", "an .xls workbook, or another old or locked Office file", _SAVE_IT),
    (rb"PK\x03\x04.{34}application/vnd\.oasis", "an OpenDocument file", _SAVE_IT),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a", "an archive", "Unpack it first."),
    (rb".{257}ustar[\0 ]", "a tar archive", "Unpack it first."),
)


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as file:
        if not file.peek(2).startswith(b"\x1f\x8b"):
            yield file
            return
        try:
            with gzip.GzipFile(fileobj=file) as unpacked:
                yield cast(IO[bytes], unpacked)
        except (gzip.BadGzipFile, EOFError, zlib.error):
            raise BadInput(
                f"{path} is a gzip file that is damaged or cut off",
                "`gzip -dc` writes out what can be read of it.",
            ) from None


def check_size(path: Path) -> None:
    """Once unpacked. A gzip file's own word for that may be false, so it is counted."""
    limits.check_bytes(path, path.stat().st_size, limits.MAX_BYTES)
    with opened(path) as file:
        if isinstance(file, gzip.GzipFile):
            size = 0
            while block := file.read(2**20):
                size += len(block)
                limits.check_bytes(f"{path}, unpacked,", size, limits.MAX_BYTES)


def refuse_foreign(path: Path, start: bytes) -> None:
    for signature, what, remedy in _FOREIGN:
        if re.match(signature, start, re.DOTALL):
            raise BadInput(f"{path} is {what}, which heartauth does not read", remedy)
    if path.suffix.lower() == ".acq":  # The format has no signature.
        raise BadInput(f"{path} is a BIOPAC AcqKnowledge file", "Save it there as text.")


@contextmanager
def damaged_unless_read(path: Path, what: str) -> Iterator[None]:
    """Around a library's reader. Its own words are dropped: they may quote a patient's name."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (BadInput, PermissionError):
        raise
    except Exception:  # Whatever a damaged file leads the library into.
        raise BadInput(f"{path} is damaged, or is not {what}") from None
