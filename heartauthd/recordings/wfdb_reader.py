"""WFDB records, read through the `wfdb` package a few minutes at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.recordings.channels import Channel, Selection, choose_layout
from heartauthd.recordings.track import Track, recording_of, vetted
from heartauthd.signals.samples import Floats
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

_HEAD_SAMPLES, _MAX_HEADER_BYTES = 2**13, 2**20


def open_wfdb(path: Path, selection: Selection) -> Recording:
    extras.require("wfdb", "a WFDB record")
    import wfdb  # Brings pandas with it, which no other reader needs.

    limits.check_bytes(path, path.stat().st_size, _MAX_HEADER_BYTES)
    # An absolute path, so that wfdb cannot take the name for a URL.
    record = str(path.absolute().with_suffix(""))
    with _wfdb_errors(path):
        header = wfdb.read_header(record)
        rate_hz, count = float(header.fs), header.n_frames
    if not count:
        raise BadInput(f"{path} does not state how many samples the record has")
    limits.check_rate(path, rate_hz)
    limits.check_length(path, count / rate_hz)
    with _wfdb_errors(path):
        # Reading the end finds a missing or cut-off signal file before any work is done.
        tail = wfdb.read_record(record, layout="uniform", start=max(0, count - 2))
    channels = [Channel.parse(f"{s.name or 'signal'} [{s.units}]") for s in tail.metadata.signals]
    layout = choose_layout(path, channels, selection)

    def rows(first: int, end: int) -> Floats:
        part = {"start": first, "stop": min(count, end), "channels": layout.columns}
        with _wfdb_errors(path):
            return wfdb.read_record(record, layout="uniform", **part).signals.values

    if len(layout.columns) > len(layout.heart):
        layout = vetted(layout, rows(0, _HEAD_SAMPLES))
    # These are a Polar's raw frames, from which the live device's decoder subtracts it too.
    is_polar = list(layout.heart.values()) == ["ppg0", "ppg1", "ppg2"]
    is_plain = len(channels) == len(layout.columns) and bool(channels[0].kind)
    layout = replace(layout, subtract_ambient=is_polar, is_plain=is_plain)
    return recording_of(path, layout, Track.unbroken(rate_hz, count, rows))


@contextmanager
def _wfdb_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise BadInput(f"{path} needs the file {error.filename}, which is missing") from error
    except Exception as error:  # wfdb raises anything from IndexError to a bare Exception.
        raise BadInput(f"{path} is a damaged or cut-off WFDB record: {error}") from error
