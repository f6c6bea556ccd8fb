"""Writes a stream as a CSV recording, as it arrives, so that an interruption loses nothing."""

import asyncio
import io
import os
import time
from collections.abc import AsyncIterator
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.files import write_output
from heartauthd.signals.samples import Floats, Sensor
from heartauthd.signals.seconds import Second, Slicer
from heartauthd.sources.limits import MAX_HOURS
from heartauthd.sources.source import Stream

SIMULATED_TITLE = "# simulated by heartauth"
_MAX_LAG_S = 5.0
Readings = AsyncIterator[int | None]


class Recorder:
    def __init__(self, path: Path) -> None:
        self.saved_s = 0.0
        self._path = path
        self._origin_s: float | None = None
        self._next_s = 0.0
        self._heard: list[tuple[float, float]] | None = None
        self._written_at, self._has_axes = 0.0, False

    async def record(
        self, stream: Stream, duration_s: float | None, strength: Readings | None = None
    ) -> None:
        """`strength` is that of a live link."""
        max_s = min(duration_s or np.inf, MAX_HOURS * 3600 - 60)
        listening = None
        if strength is not None:
            self._heard, self._written_at = [], time.monotonic()
            listening = asyncio.create_task(_listen(strength, self._heard))
        slicer = Slicer(stream.sensor.has_motion)
        try:
            async for event in stream.events:
                for second in slicer.feed(event):
                    self._append(stream.sensor, second)
                    if self._next_s >= max_s - 0.05:
                        return
        finally:
            if listening:
                listening.cancel()
            for second in slicer.flush():
                if self._next_s < max_s - 0.05:
                    self._append(stream.sensor, second)

    def _append(self, sensor: Sensor, second: Second) -> None:
        count, step_s = len(second.values), 1 / second.rate_hz
        first = self._origin_s is None
        self._origin_s = second.start_s if self._origin_s is None else self._origin_s
        # Unbroken signal gets even times, and a gap is wide enough for any reader to see.
        start_s = self._next_s
        if second.after_gap and not first:
            start_s = max(second.start_s - self._origin_s, self._next_s + 4 * step_s)
        columns = {"time": start_s + step_s * np.arange(count)}
        columns |= dict(zip(sensor.channels, second.values.T, strict=True))
        if sensor.has_motion:
            columns["acc"] = _stretched(second.motion_g, count)
        if second.ambient is not None:
            columns["ambient"] = second.ambient
        if first:
            self._has_axes = second.axes_g is not None
        if self._has_axes:  # Their direction tells a walk from a meal.
            axes_g = np.empty((0, 3)) if second.axes_g is None else second.axes_g
            for axis, values in zip("xyz", axes_g.T, strict=True):
                columns[f"acc_{axis}"] = _stretched(values, count)
        if (readings := self._readings(second)) is not None:
            places = np.clip(np.rint(readings[:, 0] / step_s), 0, count - 1).astype(int)
            columns["rssi"] = np.full(count, np.nan)
            columns["rssi"][places] = readings[:, 1]
        rows, formats = io.BytesIO(), ["%.6f"] + ["%.9g"] * (len(columns) - 1)
        np.savetxt(rows, np.column_stack(list(columns.values())), formats, ",")
        text = rows.getvalue()
        if "rssi" in columns:  # It is empty between readings.
            text = text.replace(b",nan\n", b",\n")
        if first:
            title = f"{SIMULATED_TITLE}\n" if sensor.simulated else ""
            write_output(self._path, f"{title}{','.join(columns)}\n".encode())
        self._write(text)
        self._next_s, self.saved_s = start_s + count * step_s, self.saved_s + count * step_s

    def _readings(self, second: Second) -> Floats | None:
        """With times from the second's start. A live one gets the next second's worth."""
        if self._heard is None:
            return None if second.rssi is None else second.rssi - (second.start_s, 0)
        now = time.monotonic()
        start = min(max(self._written_at, now - _MAX_LAG_S), now - 1)
        self._written_at = start + 1
        taken = [(at - start, dbm) for at, dbm in self._heard if start <= at < start + 1]
        self._heard[:] = [reading for reading in self._heard if reading[0] >= start + 1]
        return np.array(taken).reshape(-1, 2)

    def _write(self, rows: bytes) -> None:
        try:
            descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW)
            with os.fdopen(descriptor, "ab") as file:
                file.write(rows)
        except OSError as error:
            raise BadInput(f"cannot write {self._path}: {error.strerror}") from error


def _stretched(values: Floats, count: int) -> Floats:
    """Motion has its own rate, so each row gets the value that was current."""
    if not len(values):
        return np.full(count, np.nan)
    return values[np.arange(count) * len(values) // count]


async def _listen(strength: Readings, heard: list[tuple[float, float]]) -> None:
    async for dbm in strength:
        if dbm is not None:
            heard.append((time.monotonic(), dbm))
