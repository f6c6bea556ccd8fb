"""EDF, EDF+ and BDF files, read through `edfio` a few records at a time.

The library would load a whole BDF file, so it is given the header with one slice of the records.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.recordings.binary import damaged_unless_read
from heartauthd.recordings.channels import Channel, Selection, choose_layout
from heartauthd.recordings.timeline import LEAP_S, RESTART_S
from heartauthd.recordings.track import Track, recording_of
from heartauthd.signals.samples import Floats, Samples
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

_EDF, _BDF = b"0       ", b"\xffBIOSEMI"
_FORMAT = "an EDF or BDF file"
_FIELD_BYTES = 256
_SLICE_BYTES, _MAX_RECORD_BYTES = 2**18, 2**26
_ONSET = re.compile(rb"[-+]\d{1,12}(\.\d*)?(?=\x14)")


def starts_edf(start: bytes) -> bool:
    is_header = len(start) >= _FIELD_BYTES and b"\n" not in start[:_FIELD_BYTES]
    return start[:8] in (_EDF, _BDF) and is_header


def open_edf(path: Path, selection: Selection) -> Recording:
    extras.require("edfio", _FORMAT)
    limits.check_bytes(path, path.stat().st_size)
    with damaged_unless_read(path, _FORMAT):
        file = _File(path)
        signals = file.signals(0, 1)[0]
        channels = [Channel.parse(f"{s.label} [{s.physical_dimension}]") for s in signals]
        rates_hz = [float(signal.sampling_frequency) for signal in signals]
    fast = [column for column, rate_hz in enumerate(rates_hz) if rate_hz >= limits.MIN_PPG_HZ]
    # Sleep studies have many signals in volts.
    unitless = [c if c.kind or c.is_motion else replace(c, unit="") for c in channels]
    chosen = replace(choose_layout(path, unitless, selection, fast), channels=channels)
    heart_hz = rates_hz[chosen.columns[0]]
    layout = chosen.heart_among([c for c in chosen.heart if rates_hz[c] == heart_hz])

    def motion() -> Track:
        if len({rates_hz[axis] for axis in chosen.motion}) > 1:
            raise BadInput("the acceleration's axes have different rates")
        track = file.track(chosen.motion, rates_hz[chosen.motion[0]])
        return replace(track, scales=chosen.scales(chosen.motion))

    heart = replace(file.track(layout.columns, heart_hz), remark=lambda: file.remark)
    return recording_of(path, layout, heart, motion if chosen.motion else None)


class _File:
    """Knows where the records lie. What is in them is left to the library."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as binary:
            fixed = binary.read(_FIELD_BYTES)
            count = int(fixed[252:256])
            self._header = fixed + binary.read(_FIELD_BYTES * max(count, 0))
        self._is_bdf, self._has_gaps = fixed[:8] == _BDF, fixed[195:197] == b"+D"
        self._record_s = float(fixed[244:252])
        fields, sample_bytes = self._header[_FIELD_BYTES:], 3 if self._is_bdf else 2
        sizes = [int(fields[216 * count + 8 * i :][:8]) * sample_bytes for i in range(count)]
        labels = [fields[16 * i :][:16].strip()[1:] for i in range(count)]
        self._size = sum(sizes)
        if not (self._record_s > 0 and min(sizes) > 0 and self._size <= _MAX_RECORD_BYTES):
            raise ValueError
        self._notes_at = sum(sizes[: labels.index(b"DF Annotations")]) if self._has_gaps else 0
        self._count = (path.stat().st_size - len(self._header)) // self._size
        if self._count < 1:
            raise BadInput(f"{path} has no samples after its header")
        stated = int(fixed[236:244])
        self.remark = "the file ends before its header says" if self._count < stated else ""
        self._count = min(self._count, stated) if stated > 0 else self._count

    def track(self, columns: Sequence[int], rate_hz: float) -> Track:
        return Track(rate_hz, self._count * self._record_s, partial(self._runs, columns, rate_hz))

    def signals(self, first: int, count: int) -> tuple[Sequence[Any], Floats]:
        """Those of some records, and when each record starts."""
        import edfio

        count = min(count, self._count - first)
        with self._path.open("rb") as binary:
            binary.seek(len(self._header) + first * self._size)
            data = binary.read(count * self._size)
        onsets_s = self._record_s * np.arange(first, first + count)
        if self._has_gaps:
            places = range(self._notes_at, len(data), self._size)
            onsets_s = np.array([float((_ONSET.match(data, at) or [b""])[0]) for at in places])
        read = edfio.read_bdf if self._is_bdf else edfio.read_edf
        micro = self._header.replace("µV".encode(), b"uV ")
        return read(micro + data, header_encoding="latin-1").signals, onsets_s

    def _runs(self, columns: Sequence[int], rate_hz: float, from_s: float) -> Iterator[Samples]:
        """Each unbroken stretch of each slice."""
        step = max(1, _SLICE_BYTES // self._size)
        skipped = 0 if self._has_gaps else int(min(self._count, from_s / self._record_s))
        due_s, next_s = None, skipped * self._record_s
        for first in range(skipped, self._count, step):
            with damaged_unless_read(self._path, _FORMAT):
                signals, onsets_s = self.signals(first, step)
                values = np.column_stack([signals[column].data for column in columns])
            each = len(values) // len(onsets_s)
            ends_s = onsets_s + self._record_s
            late_s = onsets_s - [onsets_s[0] if due_s is None else due_s, *ends_s[:-1]]
            gaps, due_s = np.abs(late_s) * each / self._record_s > 0.5, ends_s[-1]
            if (odd := gaps & ((late_s < 0) | (late_s > LEAP_S))).any():
                late_s[odd], self.remark = RESTART_S, "a jump of the time taken as a short gap"
            starts_s = next_s + np.cumsum(late_s + self._record_s) - self._record_s
            starts, next_s = np.union1d([0], np.flatnonzero(gaps)), starts_s[-1] + self._record_s
            for start, part in zip(starts, np.split(values, starts[1:] * each), strict=True):
                yield Samples(float(starts_s[start]), rate_hz, part, bool(gaps[start]))
