"""Finds the beats of an optical pulse wave."""

import numpy as np
from scipy import fft

from heartauthd.signals.beats import (
    LONGEST_BEAT_S,
    SHORTEST_BEAT_S,
    Beats,
    likeness_to_others,
    median,
    sample_at,
    unit_rows,
)
from heartauthd.signals.filters import Spectrum, highest
from heartauthd.signals.samples import Floats

RATE_HZ = 200.0
_BAND_HZ = (0.45, 14.0)
_SLOPE_BAND_HZ = (0.6, 6.0)
_PHASES = np.linspace(-0.25, 0.75, 24, endpoint=False)
_MIN_LIKENESS = 0.9
_MIN_CLEAN_BEATS = 4
_EDGE_S = 0.1
_APART = int(2 * SHORTEST_BEAT_S * RATE_HZ) | 1
_SPAN = int(1.6 * RATE_HZ)  # Holds a beat of any heart above 38 a minute.


def find_beats(values: Floats, rate_hz: float) -> Beats | None:
    """The beats of one channel, turned so that the pulse points up; None without a pulse."""
    traces = Spectrum(values, rate_hz).bands((_BAND_HZ, _SLOPE_BAND_HZ), RATE_HZ)
    rises = np.zeros(traces.shape)
    rises[:, 1:-1] = traces[:, 2:] - traces[:, :-2]
    sign = _polarity(rises[0])
    slope = sign * rises[1]

    steepest = (slope == highest(slope, _APART)) & (slope > 0.55 * highest(slope, _SPAN))
    (peaks,) = steepest.nonzero()
    peaks = peaks[(peaks > _EDGE_S * RATE_HZ) & (peaks < len(slope) - _EDGE_S * RATE_HZ)]
    if len(peaks) <= _MIN_CLEAN_BEATS:
        return None
    before, top, after = slope[peaks - 1], slope[peaks], slope[peaks + 1]
    rises_s = (peaks + 0.5 * (before - after) / (before - 2 * top + after - 1e-300)) / RATE_HZ
    anchors_s, periods_s = rises_s[:-1], rises_s[1:] - rises_s[:-1]
    period_s = median(periods_s)
    if not SHORTEST_BEAT_S < period_s < LONGEST_BEAT_S:
        return None

    # Slopes are compared, in fixed time: any two swings of filtered noise look alike as levels.
    slopes = sample_at(slope, RATE_HZ, anchors_s[:, None] + period_s * _PHASES)
    likeness = likeness_to_others(slopes)
    heights = top[:-1] / median(top)
    clean = (
        (likeness > _MIN_LIKENESS)
        & (np.abs(periods_s / period_s - 1) < 0.25)
        & (heights > 0.5)
        & (heights < 2.0)
    )
    needed = max(_MIN_CLEAN_BEATS, len(clean) / 2)
    if np.count_nonzero(clean) < needed or _is_a_sine(slopes[clean]):
        return None
    return Beats(sign * traces[0], RATE_HZ, anchors_s, periods_s, clean, likeness)


def _polarity(slope: Floats) -> float:
    """A pulse rises faster than it falls. Raw sensors show it upside down."""
    # Dividing by the local peak keeps one artefact from outvoting the beats around it.
    levelled = slope / (highest(np.abs(slope), _SPAN) + 1e-300)
    squared = levelled * levelled
    return 1.0 if (squared * squared) @ levelled >= 0 else -1.0


def _is_a_sine(slopes: Floats) -> bool:
    """Flicker and vibration repeat too, but have no overtones."""
    power = np.abs(fft.rfft(unit_rows(slopes).sum(axis=0))) ** 2
    return bool(power[2:].sum() < 0.005 * power[1])
