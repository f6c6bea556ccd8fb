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
_NO_AXES = np.full((1, 3), np.nan)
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
        if strength is None:
            return await self._record(stream, duration_s)
        self._heard, self._written_at = [], time.monotonic()
        listening = asyncio.create_task(_listen(strength, self._heard))
        try:
            await self._record(stream, duration_s)
        finally:
            listening.cancel()

    async def _record(self, stream: Stream, duration_s: float | None) -> None:
        most_s = min(duration_s or np.inf, MAX_HOURS * 3600 - 60)
        slicer = Slicer(stream.sensor.has_motion)
        try:
            async for event in stream.events:
                for second in slicer.feed(event):
                    self._append(stream.sensor, second)
                    if self._next_s >= most_s - 0.05:
                        return
        finally:
            for second in slicer.flush():
                if self._next_s < most_s - 0.05:
                    self._append(stream.sensor, second)

    def _append(self, sensor: Sensor, second: Second) -> None:
        count, step_s = len(second.values), 1 / second.rate_hz
        first = self._origin_s is None
        self._origin_s = second.start_s if self._origin_s is None else self._origin_s
        # Unbroken signal gets even times, and a gap is wide enough for any reader to see.
        start_s = self._next_s
        if second.after_gap and not first:
            start_s = max(second.start_s - self._origin_s, self._next_s + 4 * step_s)
        names, columns = (
            ["time", *sensor.channels],
            [start_s + step_s * np.arange(count), *second.values.T],
        )
        if sensor.has_motion:
            motion_g = second.motion_g if len(second.motion_g) else np.array([np.nan])
            names.append("acc")
            columns.append(motion_g[np.arange(count) * len(motion_g) // count])
        if second.ambient is not None:
            names.append("ambient")
            columns.append(second.ambient)
        self._has_axes |= first and second.axes_g is not None
        if self._has_axes:  # Their direction tells a walk from a meal.
            axes_g = _NO_AXES if second.axes_g is None or not len(second.axes_g) else second.axes_g
            names += ["acc_x", "acc_y", "acc_z"]
            columns += list(axes_g[np.arange(count) * len(axes_g) // count].T)
        rows = io.BytesIO()
        np.savetxt(rows, np.column_stack(columns), ["%.6f"] + ["%.9g"] * (len(columns) - 1), ",")
        text = rows.getvalue()
        if (readings := self._readings(second)) is not None:
            names.append("rssi")
            places = np.clip(np.rint(readings[:, 0] / step_s), 0, count - 1).astype(int)
            cells = {at: b"%g" % dbm for at, dbm in zip(places, readings[:, 1], strict=True)}
            lines = enumerate(text.splitlines())
            text = b"".join(b"%s,%s\n" % (line, cells.get(at, b"")) for at, line in lines)
        if first:
            title = f"{SIMULATED_TITLE}\n" * sensor.simulated
            write_output(self._path, f"{title}{','.join(names)}\n".encode())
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
            with os.fdopen(
                os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW), "ab"
            ) as file:
                file.write(rows)
        except OSError as error:
            raise BadInput(f"cannot write {self._path}: {error.strerror}") from error


async def _listen(strength: Readings, heard: list[tuple[float, float]]) -> None:
    async for dbm in strength:
        if dbm is not None:
            heard.append((time.monotonic(), dbm))
