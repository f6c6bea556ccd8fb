"""Wavelet delineation of the 11 points of an ECG beat (Lim 2018, chapter 3)."""

from dataclasses import dataclass

import numpy as np

from heartauthd.lab.delineation import qrs, slow_waves
from heartauthd.lab.delineation.bands import RATE_HZ, Bands
from heartauthd.signals.samples import Floats, Mask

POINTS = (
    "p_on",
    "p_peak",
    "p_off",
    "q_on",
    "q_peak",
    "r_peak",
    "s_peak",
    "s_off",
    "t_on",
    "t_peak",
    "t_off",
)
P_ON, Q_ON, R_PEAK, T_OFF = (POINTS.index(name) for name in ("p_on", "q_on", "r_peak", "t_off"))


@dataclass(frozen=True)
class Delineation:
    """A row a beat, a column a point. Where a wave was not `found`, its times are a best guess."""

    trace: Floats
    times_s: Floats
    found: Mask

    @property
    def periods_s(self) -> Floats:
        """The interval before each beat; the first beat takes the one after it."""
        steps = np.diff(self.times_s[:, R_PEAK])
        return np.concatenate([steps[:1], steps]) if len(steps) else np.ones(len(self.times_s))

    def whole(self, before_s: float, after_s: float) -> Mask:
        r_s = self.times_s[:, R_PEAK]
        return (r_s >= before_s) & (r_s + after_s < len(self.trace) / RATE_HZ)


def delineate(values: Floats, rate_hz: float) -> Delineation:
    """`trace` is the lead at 360 Hz, without its baseline."""
    bands = Bands.of(values, rate_hz)
    complexes = qrs.limits(bands, qrs.find_complexes(bands))
    if not len(complexes):
        return Delineation(
            bands.trace, np.empty((0, len(POINTS))), np.empty((0, len(POINTS)), bool)
        )
    p_waves, has_p, t_waves, has_t = slow_waves.find(bands.trace, complexes)
    found = np.repeat(np.column_stack([has_p, np.ones(len(has_p), bool), has_t]), (3, 5, 3), axis=1)
    return Delineation(bands.trace, np.hstack([p_waves, complexes, t_waves]) / RATE_HZ, found)
