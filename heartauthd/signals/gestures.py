"""Intent, from the accelerometer: a double tap, and whether the wearer is walking."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from heartauthd.signals.samples import Floats, Motion

_KEPT_S = 4.0
_TAP_G = 0.35
_LONGEST_TAP_S = 0.13
_BETWEEN_TAPS_S = (0.1, 0.65)
# The arm is at rest this long before and after, which typing, knocks and footsteps are not.
_QUIET_S = 0.5
# A tap rattles the sensor and leaves the arm where it is. A flick of the wrist moves the arm.
_ARM_S, _ARM_G = 0.2, 0.1
_UNLIKE = 2.5
_WALKING_G, _STIRRING_G = 0.06, 0.02


class Gestures:
    """Keeps the last few seconds of motion."""

    def __init__(self) -> None:
        self._recent: Floats = np.empty(0)
        self._lasting_g = 0.0
        self._end_s = -np.inf
        self._tapped_s = -np.inf

    def add(self, motion: Motion) -> bool:
        """Whether this motion completes a double tap."""
        joins = abs(motion.start_s - self._end_s) < 0.2
        before = self._recent if joins else self._recent[:0]
        samples = np.concatenate([before, motion.filled_g])
        self._recent, self._end_s = samples[-int(_KEPT_S * motion.rate_hz) :], motion.end_s
        range_g = samples.max() - samples.min() if len(samples) else 0.0
        self._lasting_g = _lasting(self._recent, motion.rate_hz) if range_g > 2 * _STIRRING_G else 0
        if range_g < _TAP_G:
            return False
        origin_s = motion.end_s - len(samples) / motion.rate_hz
        times_s = [origin_s + time_s for time_s in double_taps(samples, motion.rate_hz)]
        if not times_s or times_s[-1] < self._tapped_s + _QUIET_S:
            return False
        self._tapped_s = times_s[-1]
        return True

    @property
    def walking(self) -> bool:
        """Sustained swinging in each of the last seconds but one."""
        return self._lasting_g > _WALKING_G

    @property
    def stirring(self) -> bool:
        """Movement that lasts as long as that, however gentle."""
        return self._lasting_g > _STIRRING_G


def _lasting(magnitude_g: Floats, rate_hz: float) -> float:
    """The swing that all seconds but one reach, and two at least. Taps are filtered out."""
    count = round(rate_hz)
    if (seconds := len(magnitude_g) // count) < 2:
        return 0.0
    smooth = median_filter(magnitude_g, int(0.2 * count) | 1)[-seconds * count :]
    return float(np.sort(smooth.reshape(seconds, count).std(axis=1))[-max(2, seconds - 1)])


def double_taps(magnitude_g: Floats, rate_hz: float) -> list[float]:
    """When each pair of short, sharp knocks begins, in seconds."""
    swing = magnitude_g - np.median(magnitude_g)
    jolt = np.abs(swing)
    loud = np.flatnonzero(jolt > _TAP_G)
    if not len(loud):
        return []
    knocks = np.split(loud, np.flatnonzero(np.diff(loud) > 0.07 * rate_hz) + 1)
    quiet, edge = round(_QUIET_S * rate_hz), max(1, round(0.06 * rate_hz))
    arm = median_filter(magnitude_g, int(_ARM_S * rate_hz) | 1, mode="nearest")
    sway = np.abs(arm - np.median(magnitude_g))
    found = []
    for first, second in pairwise(knocks):
        start, end = first[0] - edge, second[-1] + 1 + edge
        if start < quiet or end + quiet > len(jolt):
            continue
        is_paired = _BETWEEN_TAPS_S[0] <= (second[0] - first[0]) / rate_hz <= _BETWEEN_TAPS_S[1]
        are_short = max(np.ptp(first), np.ptp(second)) <= _LONGEST_TAP_S * rate_hz
        are_alike = 1 / _UNLIKE <= jolt[first].max() / jolt[second].max() <= _UNLIKE
        same_way = (swing[first[0]] > 0) == (swing[second[0]] > 0)
        around = max(jolt[start - quiet : start].max(), jolt[end : end + quiet].max())
        arm_rests = around < _TAP_G / 2 and sway[start - quiet : end + quiet].max() < _ARM_G
        if is_paired and are_short and are_alike and same_way and arm_rests:
            found.append(float(first[0] / rate_hz))
    return found
