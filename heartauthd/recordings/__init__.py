"""Readers for text tables, EDF, XDF, MATLAB and NumPy files, WFDB records and E4 exports."""

from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings.array_files import is_array_file
from heartauthd.recordings.array_reader import open_arrays
from heartauthd.recordings.channels import Selection
from heartauthd.recordings.csv_reader import open_csv
from heartauthd.recordings.e4 import open_e4
from heartauthd.recordings.edf_reader import is_edf, open_edf
from heartauthd.recordings.wfdb_reader import open_wfdb
from heartauthd.recordings.xdf_reader import is_xdf, open_xdf
from heartauthd.sources.source import Recording

__all__ = ["Selection", "open_recording"]


def open_recording(path: Path, selection: Selection | None = None) -> Recording:
    """Open any supported recording, checking its header and its size but not yet its samples."""
    selection = selection or Selection()
    try:
        suffix = path.suffix.lower()
        if path.is_dir() or (suffix == ".zip" and path.is_file()):
            return open_e4(path, selection)
        if path.is_file() and path.name.lower() == "bvp.csv":
            return open_e4(path.parent, selection)
        if suffix == ".hea" and path.is_file():
            return open_wfdb(path, selection)
        header = path.with_suffix(".hea") if suffix in (".dat", ".mat") else Path(f"{path}.hea")
        if header.is_file():
            return open_wfdb(header, selection)
        if path.is_file() and is_array_file(path):
            return open_arrays(path, selection)
        if path.is_file():
            reader = open_edf if is_edf(path) else open_xdf if is_xdf(path) else open_csv
            return reader(path, selection)
        if path.exists():
            raise BadInput(f"{path} is not a regular file", "Save the recording to a file first.")
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror or error}") from error
    raise BadInput(
        f"{path} does not exist", "Give a recording's path, ble, ble:ADDRESS or sim:NAME."
    )
