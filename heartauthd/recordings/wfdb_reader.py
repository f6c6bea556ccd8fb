"""WFDB records, read through the `wfdb` package a few minutes at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.recordings import limits
from heartauthd.recordings.channels import Channel, Selection
from heartauthd.recordings.clock import Block
from heartauthd.recordings.layout import choose_layout, summary, vetted
from heartauthd.sources.source import Recording

_CHUNK_SAMPLES, _HEAD_SAMPLES = 2**18, 2**13
_MAX_HEADER_BYTES = 2**20


def open_wfdb(path: Path, selection: Selection) -> Recording:
    extras.require("wfdb", "a WFDB record")
    import wfdb  # Brings pandas with it, which no other reader needs.

    limits.check_bytes(path, path.stat().st_size, _MAX_HEADER_BYTES)
    # An absolute path, so that wfdb cannot take the name for a URL.
    record = str(path.absolute().with_suffix(""))
    with _wfdb_errors(path):
        header = wfdb.rdheader(record)
        rate_hz, count = float(header.fs), header.sig_len
    if not count:
        raise BadInput(f"{path} does not state how many samples the record has")
    limits.check_rate(path, rate_hz)
    limits.check_length(path, count / rate_hz)
    with _wfdb_errors(path):
        # Reading the end finds a missing or cut-off signal file before any work is done.
        tail = wfdb.rdrecord(record, sampfrom=max(0, count - 2))
        named = zip(tail.sig_name, tail.units, strict=True)
        channels = [Channel.parse(f"{name or 'signal'} [{unit}]") for name, unit in named]
    layout = choose_layout(path, channels, selection)
    limits.check_rate(path, rate_hz, layout.sensor.kind)
    if layout.columns != layout.heart_columns:
        with _wfdb_errors(path):
            head = wfdb.rdrecord(record, 0, min(count, _HEAD_SAMPLES), list(layout.columns))
        layout = vetted(layout, head.p_signal)
    # These are a Polar's raw frames, from which the live device's decoder subtracts it too.
    layout = replace(layout, subtract_ambient=layout.sensor.channels == ("ppg0", "ppg1", "ppg2"))

    def blocks(start_s: float) -> Iterator[Block]:
        for first in range(min(count, int(start_s * rate_hz)), count, _CHUNK_SAMPLES):
            last = min(count, first + _CHUNK_SAMPLES)
            with _wfdb_errors(path):
                table = wfdb.rdrecord(record, first, last, list(layout.columns)).p_signal
            yield first / rate_hz, False, table

    def describe() -> str:
        if len(channels) == len(layout.columns) and channels[0].kind:
            return ""
        return summary(path, channels, layout, rate_hz, count / rate_hz)

    return Recording(layout.sensor, lambda at_s: layout.evenly(blocks(at_s), rate_hz), describe)


@contextmanager
def _wfdb_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError as error:
        raise BadInput(f"{path} needs the file {error.filename}, which is missing") from error
    except Exception as error:  # wfdb raises anything from IndexError to a bare Exception.
        raise BadInput(f"{path} is a damaged or cut-off WFDB record: {error}") from error
