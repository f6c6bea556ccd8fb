"""Writes a stream as a CSV recording, as it arrives, so that an interruption loses nothing."""

import io
import os
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.files import write_output
from heartauthd.signals.samples import Sensor
from heartauthd.signals.seconds import Second, Slicer
from heartauthd.sources.limits import MOST_HOURS
from heartauthd.sources.source import Stream

SIMULATED_TITLE = "# simulated by heartauth"


class Recorder:
    def __init__(self, path: Path) -> None:
        self.saved_s = 0.0
        self._path = path
        self._origin_s: float | None = None
        self._next_s = 0.0

    async def record(self, stream: Stream, duration_s: float | None) -> None:
        most_s = min(duration_s or np.inf, MOST_HOURS * 3600 - 60)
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
        rows = io.BytesIO()
        np.savetxt(rows, np.column_stack(columns), ["%.6f"] + ["%.9g"] * (len(columns) - 1), ",")
        if first:
            title = f"{SIMULATED_TITLE}\n" * sensor.simulated
            write_output(self._path, f"{title}{','.join(names)}\n".encode())
        self._write(rows.getvalue())
        self._next_s, self.saved_s = start_s + count * step_s, self.saved_s + count * step_s

    def _write(self, rows: bytes) -> None:
        try:
            with os.fdopen(
                os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW), "ab"
            ) as file:
                file.write(rows)
        except OSError as error:
            raise BadInput(f"cannot write {self._path}: {error.strerror}") from error
