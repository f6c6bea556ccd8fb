"""Counts steps in the magnitude of acceleration, wherever on the body it is measured.

Fidgeting shakes a sensor as hard as walking does. Only walking keeps a beat for seconds on end.
Where the device gives its three axes, they decide whether that beat is a walk's. A fork or a cup
can keep a walker's beat, but it turns the wrist over, and bounces it little. A walker's limb stays
in one posture, and repeats its whole path at each stride. Only lengths and angles are used, so it
does not matter which way round the device is worn, or how its axes lie.
"""

from enum import Enum, auto
from math import inf

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter

from heartauthd.signals.beats import deviation
from heartauthd.signals.filters import highest
from heartauthd.signals.samples import Floats, Indices, Motion

RATE_HZ = 25
_NONE: Floats = np.empty(0)
_WINDOW_S = 4.5
_EVERY_S = 0.5
_MIN_RATE_HZ = 10.0
_STEP_G = 0.04
# So quick a stride is a run, which jolts. A bouncing knee is as quick, and gentle.
_RUNNING_STRIDE_S, _RUNNING_G = 0.75, 0.12
_STEP_S = (0.27, 0.9)
_MIN_STEPS = 6
_MIN_SPAN_S = 3.3
# Shaking out a hand keeps a beat too, but not for this long.
_WALK_S, _LIKELY_WALK_S, _PAUSE_S = 4.1, 7.5, 2.0
# A sensor may read some percent high, which must not pass for an arm's pull. So its level at rest
# is learnt, within these bounds, and over this much stillness.
_REST_G, _REST_S = (1.0, 1.2), 120.0
# More than any wearable measures.
_MAX_G = 1000.0
# How far one stride's time may be from the others', and how alike their shapes must be.
_UNEVEN = 0.25
_ALIKE = 0.5
# An arm that swings freely hides every second step. Its swings are large, and very much alike.
_SWING_S, _SWING_G, _MIN_SWINGS = (0.8, 1.4), 0.13, 4
_SWINGS_UNEVEN, _SWINGS_ALIKE = 0.12, 0.75

# For three axes.
_STRIDES = range(round(0.72 * RATE_HZ), round(1.5 * RATE_HZ))
# The mean acceleration over a stride is gravity. How far it may turn within the window: on an arm
# that swings, and on a chest or an arm that carries something.
_POSTURE_S, _STEADY_DEG, _RIGID_DEG = 1.12, 20.0, 12.0
# The bounce's deviation in a walk, in its calmest second, and in a run.
_BOUNCE_G, _CALMEST_G, _RUN_G = 0.08, 0.05, 0.28
# Correlations from one stride to the next.
_PATH_ALIKE, _BOUNCE_ALIKE, _ROUGHLY_ALIKE = 0.7, 0.4, 0.25
# A swinging arm pulls outwards all the time, which raises the mean magnitude above that at rest.
# A slight pull will do beside even footfalls, and a hard one can cancel the bounce.
_SLIGHT_PULL_G, _PULL_G, _HARD_PULL_G = 0.03, 0.04, 0.12


class Walk(Enum):
    NO = auto()
    LIKELY = auto()  # It is one if it goes on.
    SURE = auto()


class StepCounter:
    """`steps` counts those of every walk so far. Times are on the source's clock."""

    def __init__(self) -> None:
        self.steps = 0
        self.stepped_s = -inf
        self._unsure_s: list[float] = []
        # Rows of the magnitude and the three axes, which are NaN where they are not known.
        self._recent: Floats = np.empty((0, 4))
        self._rest_g = 1.0
        self._end_s = self._looked_s = -inf

    def add(self, motion: Motion) -> bool:
        """Whether this motion held new steps. The size of the packets does not matter."""
        rate_hz, before = motion.rate_hz, self.steps
        if abs(motion.start_s - self._end_s) > 0.2:
            self._recent, self._looked_s = self._recent[:0], motion.start_s
        new = np.empty((len(motion.magnitude_g), 4))
        new[:, 0], new[:, 1:] = motion.filled_g, np.nan if motion.axes_g is None else motion.axes_g
        samples = np.concatenate([self._recent, new])
        count, self._end_s = round(_WINDOW_S * rate_hz), motion.end_s
        while self._looked_s + _EVERY_S <= motion.end_s + 1e-6:
            self._looked_s += _EVERY_S
            end = len(samples) - round((motion.end_s - self._looked_s) * rate_hz)
            if end >= count and rate_hz >= _MIN_RATE_HZ:
                self._look(samples[end - count : end], rate_hz)
        self._recent = samples[-2 * count :]
        return self.steps > before

    def _look(self, window: Floats, rate_hz: float) -> None:
        magnitude_g, axes_g, start_s = window[:, 0], window[:, 1:], self._looked_s - _WINDOW_S
        if deviation(magnitude_g) < _STEP_G / 2:
            level_g = min(max(magnitude_g.sum() / len(magnitude_g), _REST_G[0]), _REST_G[1])
            self._rest_g += (level_g - self._rest_g) * _EVERY_S / _REST_S
        elif not (np.abs(axes_g) < _MAX_G).all():
            self._count(start_s + _steps(_bounce(magnitude_g, rate_hz)) / RATE_HZ, _WALK_S)
        else:
            bounce = _bounce(magnitude_g, rate_hz)
            steps = _steps(bounce)
            pull_g = magnitude_g.mean() - self._rest_g
            walk = _judge_walk(_smoothed(axes_g, rate_hz), bounce, pull_g, bool(len(steps)))
            if walk is not Walk.NO:
                places = steps if len(steps) else _peaks(bounce, _STEP_S[0], _STEP_G)
                min_walk_s = _WALK_S if walk is Walk.SURE else _LIKELY_WALK_S
                self._count(start_s + places / RATE_HZ, min_walk_s)

    def _count(self, times_s: Floats, min_walk_s: float) -> None:
        last_s = max([self.stepped_s, *self._unsure_s])
        if not len(new_s := times_s[times_s > last_s + _STEP_S[0] / 2]):
            return
        if new_s[0] - last_s > _PAUSE_S:
            self._unsure_s.clear()
        self._unsure_s += new_s.tolist()
        goes_on = self._unsure_s[0] - self.stepped_s <= _PAUSE_S
        if goes_on or self._unsure_s[-1] - self._unsure_s[0] >= min_walk_s:
            self.steps, self.stepped_s = self.steps + len(self._unsure_s), self._unsure_s[-1]
            self._unsure_s.clear()


def _bounce(magnitude_g: Floats, rate_hz: float) -> Floats:
    # The median takes out taps and knocks, which would ring in a linear filter.
    calm_g = median_filter(magnitude_g, int(0.1 * rate_hz) | 1, mode="nearest")
    smooth = _smoothed(calm_g[:, None], rate_hz)[:, 0]
    return np.asarray(smooth - gaussian_filter1d(smooth, 0.35 * RATE_HZ))


def _smoothed(columns: Floats, rate_hz: float) -> Floats:
    """And brought to `RATE_HZ`."""
    smooth = gaussian_filter1d(columns, 0.055 * rate_hz, axis=0)
    times_s = np.arange(len(smooth)) / rate_hz
    even_s = np.arange(0, times_s[-1], 1 / RATE_HZ)
    return np.column_stack([np.interp(even_s, times_s, column) for column in smooth.T])


def _steps(bounce: Floats) -> Floats:
    """Where the steps are, if the window is filled by a walk."""
    footfalls = _footfalls(bounce)
    return footfalls if len(footfalls) else _swings(bounce)


def _footfalls(bounce: Floats) -> Floats:
    peaks = _peaks(bounce, _STEP_S[0], _STEP_G)
    if len(peaks) < _MIN_STEPS or np.ptp(peaks) < _MIN_SPAN_S * RATE_HZ:
        return _NONE
    # An arm swings once in two steps, so on a wrist only whole strides are alike.
    strides = peaks[2:] - peaks[:-2]
    stride = round(float(np.median(strides)))
    if (
        np.diff(peaks).max() > _STEP_S[1] * RATE_HZ
        or np.abs(strides - stride).max() > _UNEVEN * stride
    ):
        return _NONE
    if stride < _RUNNING_STRIDE_S * RATE_HZ and np.median(bounce[peaks]) < _RUNNING_G:
        return _NONE
    return peaks.astype(float) if _likeness(bounce, stride) >= _ALIKE else _NONE


def _swings(bounce: Floats) -> Floats:
    """A step at each swing, and one between each two."""
    if len(peaks := _peaks(bounce, 0.75 * _SWING_S[0], _SWING_G)) < _MIN_SWINGS:
        return _NONE
    stride = round(float(np.median(strides := np.diff(peaks))))
    if (
        not _SWING_S[0] <= stride / RATE_HZ <= _SWING_S[1]
        or np.abs(strides - stride).max() > _SWINGS_UNEVEN * stride
        or _likeness(bounce, stride) < _SWINGS_ALIKE
    ):
        return _NONE
    return np.sort(np.concatenate([peaks, peaks[:-1] + strides / 2]))


def _peaks(bounce: Floats, apart_s: float, min_g: float) -> Indices:
    tops = bounce == highest(bounce, 2 * int(apart_s * RATE_HZ) + 1)
    return np.flatnonzero((tops & (bounce > min_g))[1:-1]) + 1


def _likeness(bounce: Floats, stride: int) -> float:
    return max(np.corrcoef(bounce[lag:], bounce[:-lag])[0, 1] for lag in stride + np.arange(-1, 2))


def _judge_walk(axes_g: Floats, bounce_g: Floats, pull_g: float, has_footfalls: bool) -> Walk:
    """Both signals are smoothed, and at `RATE_HZ`. `bounce_g` is the magnitude less its trend."""
    turn_deg, size_g = _turn_deg(axes_g), deviation(bounce_g)
    rigid_steps = has_footfalls and turn_deg <= _RIGID_DEG
    swung_steps = has_footfalls and size_g >= _BOUNCE_G and pull_g >= _SLIGHT_PULL_G
    if (
        (rigid_steps and size_g >= _BOUNCE_G)
        or (swung_steps and turn_deg <= _STEADY_DEG)
        or (has_footfalls and size_g >= _RUN_G)
    ):
        return Walk.SURE
    calmest_g = min(map(deviation, np.array_split(bounce_g, len(bounce_g) // RATE_HZ)))
    bounces = size_g >= _BOUNCE_G and calmest_g >= _CALMEST_G
    swings, swings_hard = pull_g >= _PULL_G, pull_g >= _HARD_PULL_G
    if swings_hard or (bounces and (swings or turn_deg <= _STEADY_DEG)):
        path_g = axes_g - gaussian_filter1d(axes_g, 0.48 * RATE_HZ, axis=0)
        path_alike, stride = max((_correlation(path_g, lag), lag) for lag in _STRIDES)
        bounce_alike = _correlation(bounce_g, stride)
        if path_alike >= _PATH_ALIKE and (swings_hard or bounce_alike >= _BOUNCE_ALIKE):
            return Walk.SURE
        # Stairs, doors and a glance at the watch break the pattern, but not the swinging.
        if swings and calmest_g >= _BOUNCE_G and bounce_alike >= _ROUGHLY_ALIKE:
            return Walk.LIKELY
    return Walk.LIKELY if rigid_steps or swung_steps else Walk.NO


def _turn_deg(axes_g: Floats) -> float:
    """The widest angle between any two of gravity's directions."""
    sums, count = axes_g.cumsum(axis=0), round(_POSTURE_S * RATE_HZ)
    down = sums[count:] - sums[:-count]
    down /= np.linalg.norm(down, axis=1, keepdims=True) + 1e-12
    return float(np.degrees(np.arccos(np.clip((down @ down.T).min(), -1, 1))))


def _correlation(values: Floats, lag: int) -> float:
    early, late = values[:-lag], values[lag:]
    return float(np.vdot(early, late) / (np.linalg.norm(early) * np.linalg.norm(late) + 1e-12))
