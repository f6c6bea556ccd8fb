"""Puts the samples of the watch's reports on one clock.

The watch resamples its pulse to the profile's rate, and numbers those points by its own clock.
A report holds 16-bit integers: the number of the point after its last one, how many points it
has, those points, and then three axes for each sample of motion.
"""

import numpy as np

from heartauthd.bluetooth.profiles import Profile
from heartauthd.signals.samples import Event, Floats, Motion, Samples

NUMBERS_WRAP = 0x8000
# No link outlasts a longer silence, so a larger step is a fault, and counts as this.
_MAX_STEP_S = 30.0
_MOTION_DRIFT_S = 0.4


class Timeline:
    def __init__(self, profile: Profile) -> None:
        assert profile.motion
        self._rate_hz, self._movement = profile.heart.rate_hz, profile.motion
        self._number: int | None = None
        # In points since the link began: where the last report ended, and where its pulse did.
        self._end = self._pulse_end = 0
        self._was_off: bool | None = None
        self._motion_s = 0.0

    def events(self, wear: int, samples: bytes) -> list[Event]:
        """`samples` is what `takeSamples` made on the watch. Any bytes are safe."""
        values = np.frombuffer(samples, "<i2", len(samples) // 2).astype(float)
        if len(values) < 2 or not 0 <= values[1] <= len(values) - 2:
            return []
        number, count = int(values[0]), int(values[1])
        step = count if self._number is None else (number - self._number) % NUMBERS_WRAP
        self._number = number
        self._end += min(step, round(_MAX_STEP_S * self._rate_hz))
        points, motion = values[2 : 2 + count], values[2 + count :]
        return [*self._motion(motion), *self._pulse(wear, points)]

    def _pulse(self, wear: int, points: Floats) -> list[Samples]:
        """Off the wrist the sensor is off, which is given as a flat line."""
        room, is_off = self._end - self._pulse_end, not wear and not len(points)
        points = np.zeros(room) if is_off else points[max(len(points) - room, 0) :]
        if not len(points):
            return []
        after_gap = len(points) < room or is_off != self._was_off
        self._was_off, self._pulse_end = is_off, self._end
        start_s = (self._end - len(points)) / self._rate_hz
        return [Samples(start_s, self._rate_hz, points[:, None], after_gap)]

    def _motion(self, counts: Floats) -> list[Motion]:
        axes_g = counts[: len(counts) // 3 * 3].reshape(-1, 3) / self._movement.counts_per_g
        if not len(axes_g):
            return []
        end_s, length_s = self._end / self._rate_hz, len(axes_g) / self._movement.rate_hz
        if abs(self._motion_s + length_s - end_s) > _MOTION_DRIFT_S:
            self._motion_s = end_s - length_s
        start_s, self._motion_s = self._motion_s, self._motion_s + length_s
        return [Motion.of_axes(start_s, self._movement.rate_hz, axes_g)]
