"""Turns the watch's reports into evenly spaced samples.

The sensor drops some samples and delivers others in bursts, so one sample's time means little.
Each report's samples are spread evenly over the time that it covers, and then resampled.
"""

import struct
from typing import NamedTuple

import numpy as np

from heartauthd.bluetooth.profiles import Profile
from heartauthd.signals.samples import Event, Floats, Motion, Samples

CLOCK_WRAPS_MS = 10**8
_HEAD = struct.Struct("<iiI")
# With fewer than this share of its samples, a report has a hole in it.
_MIN_SHARE = 0.6
# Longer than this, the watch's clock was set.
_LONGEST_S = 30.0
_MOTION_DRIFT_S = 0.4


class Report(NamedTuple):
    wear: int
    end_ms: int
    span_ms: int
    ppg: bytes
    motion: bytes


class Timeline:
    def __init__(self, profile: Profile) -> None:
        assert profile.motion
        self._rate_hz, self._movement = profile.heart.rate_hz, profile.motion
        self._end_ms: int | None = None
        self._wear, self._end_s, self._motion_s = 0, 0.0, 0.0
        # The last sample, unless there has been a gap since.
        self._last: float | None = None

    def events(self, wear: int, samples: bytes) -> list[Event]:
        """`samples` is what `takeSamples` made on the watch."""
        if len(samples) < _HEAD.size:
            return []
        end_ms, span_ms, count = _HEAD.unpack_from(samples)
        values = samples[_HEAD.size :]
        report = Report(wear, end_ms, span_ms, values[: 2 * count], values[2 * count :])
        span_s, skipped_s = report.span_ms / 1000, 0.0
        if self._end_ms is not None:
            skipped_s = (report.end_ms - report.span_ms - self._end_ms) % CLOCK_WRAPS_MS / 1000
        self._end_ms = report.end_ms
        if skipped_s or report.wear != self._wear:
            self._last, self._wear = None, report.wear
        if not 0 < span_s < _LONGEST_S:
            self._last = None
            return []
        start_s = self._end_s + (skipped_s if skipped_s < _LONGEST_S else 0.0)
        self._end_s = start_s + span_s
        return [*self._motion(report), *self._pulse(report, start_s)]

    def _pulse(self, report: Report, start_s: float) -> list[Samples]:
        """Off the wrist the sensor is off, which shows as a flat line."""
        rate_hz, end_s, last = self._rate_hz, self._end_s, self._last
        values = _integers(report.ppg, 1)[:, 0]
        if not report.wear:
            values = np.zeros(1)
        elif len(values) < _MIN_SHARE * rate_hz * (end_s - start_s):
            self._last = None
            return []
        self._last = values[-1]
        grid_s = np.arange(int(start_s * rate_hz) + 1, int(end_s * rate_hz) + 1) / rate_hz
        if not len(grid_s):
            self._last = None if last is None else self._last
            return []
        times_s = np.linspace(start_s, end_s, len(values) + 1)
        even = np.interp(grid_s, times_s, [values[0] if last is None else last, *values])
        return [Samples(float(grid_s[0]), rate_hz, even[:, None], after_gap=last is None)]

    def _motion(self, report: Report) -> list[Motion]:
        axes_g = _integers(report.motion, 3) / self._movement.counts_per_g
        if not len(axes_g):
            return []
        length_s = len(axes_g) / self._movement.rate_hz
        if abs(self._motion_s + length_s - self._end_s) > _MOTION_DRIFT_S:
            self._motion_s = self._end_s - length_s
        start_s, self._motion_s = self._motion_s, self._motion_s + length_s
        return [Motion.of_axes(start_s, self._movement.rate_hz, axes_g)]


def _integers(data: bytes, columns: int) -> Floats:
    whole = len(data) - len(data) % (2 * columns)
    return np.frombuffer(data[:whole], "<i2").reshape(-1, columns).astype(float)
