"""Opens a file as a recording: a table, a workbook, EDF, XDF, arrays, WFDB or an E4 export.

Each reader finds a `Layout` (which channels are the heart) and a `Track` (their rows, as unbroken
runs). `track.recording_of` adds what all formats share: limits, motion and the line of summary.

A table passes through `text` (lines), `shapes` (odd layouts), `header` (where the rows start),
`table` (columns of numbers) and `series` (which of them is the clock). Its times, like an XDF
file's, are measured by `timing`, and mended and made steady by `timeline`.
"""

import re
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings import binary
from heartauthd.recordings.array_reader import open_arrays
from heartauthd.recordings.channels import Selection
from heartauthd.recordings.e4 import open_e4
from heartauthd.recordings.edf_reader import open_edf, starts_edf
from heartauthd.recordings.table_reader import open_text, open_workbook
from heartauthd.recordings.wfdb_reader import open_wfdb
from heartauthd.recordings.xdf_reader import open_xdf
from heartauthd.sources.source import Recording

__all__ = ["Selection", "open_recording"]


def open_recording(path: Path, selection: Selection | None = None) -> Recording:
    """Open any supported recording, checking its header and its size but not yet its samples."""
    try:
        return _open(path, selection or Selection())
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror or error}") from error


def _open(path: Path, selection: Selection) -> Recording:
    suffix = path.suffix.lower()
    if path.is_dir() or (suffix == ".zip" and path.is_file()):
        return open_e4(path, selection)
    header = path.with_suffix(".hea") if suffix in (".dat", ".mat") else Path(f"{path}.hea")
    if header.is_file():
        return open_wfdb(header, selection)
    if not path.exists():
        remedy = "Give a recording's path, ble, ble:ADDRESS or sim:NAME."
        raise BadInput(f"{path} does not exist", remedy)
    if not path.is_file():
        raise BadInput(f"{path} is not a regular file", "Save the recording to a file first.")
    if path.name.lower() == "bvp.csv":
        return open_e4(path.parent, selection)
    if suffix == ".hea":
        return open_wfdb(path, selection)

    with binary.opened(path) as file:
        start = file.read(512)
    binary.refuse_foreign(path, start)
    if suffix in (".mat", ".npy", ".npz") or re.match(rb"\x93NUMPY|MATLAB .{0,17}MAT-file", start):
        return open_arrays(path, selection)
    if suffix in (".edf", ".bdf") or starts_edf(start):
        return open_edf(path, selection)
    if suffix in (".xdf", ".xdfz") or start.startswith(b"XDF:"):
        return open_xdf(path, selection)
    if start.startswith(b"PK\x03\x04"):
        return open_workbook(path, selection)
    return open_text(path, selection)
