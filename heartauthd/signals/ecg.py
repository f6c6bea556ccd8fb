"""Finds the beats of an electrocardiogram, whichever way up the lead is."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from heartauthd.signals.beats import (
    LONGEST_BEAT_S,
    SHORTEST_BEAT_S,
    Beats,
    likeness_to_others,
    median,
    sample_at,
)
from heartauthd.signals.filters import Spectrum, highest
from heartauthd.signals.samples import Floats

RATE_HZ = 400.0
_BAND_HZ = (0.8, 40.0)
_QRS_BAND_HZ = (8.0, 25.0)
_AROUND_QRS = np.arange(-36, 37)  # 90 ms either side.
_COMPARED_S = np.arange(-0.12, 0.2, 0.01)
_MIN_LIKENESS = 0.85
_MIN_CLEAN_BEATS = 3
# QRS energy against the lower quartile of all energy, which lies between beats.
_MIN_PROMINENCE = 14.0


def find_beats(values: Floats, rate_hz: float) -> Beats | None:
    """The beats of one lead; None without a heartbeat."""
    trace, qrs = Spectrum(values, rate_hz).bands((_BAND_HZ, _QRS_BAND_HZ), RATE_HZ)
    power = qrs * qrs
    energy = uniform_filter1d(power, int(0.1 * RATE_HZ), output=np.empty(len(power)))
    peaks = (energy == highest(energy, int(2 * 0.25 * RATE_HZ) | 1)).nonzero()[0]
    peaks = peaks[(peaks > 0.15 * RATE_HZ) & (peaks < len(energy) - 0.15 * RATE_HZ)]
    if len(peaks) < _MIN_CLEAN_BEATS:
        return None
    # A height that even a slow heart reaches this often, so that one artefact does not set it.
    rank = min(len(peaks), max(2, int(len(energy) / RATE_HZ / LONGEST_BEAT_S)))
    height = np.sort(energy[peaks])[-rank]
    quiet = np.sort(energy[::10])[len(energy) // 40]
    if not height > _MIN_PROMINENCE * quiet:
        return None
    peaks = peaks[energy[peaks] > 0.25 * height]
    if len(peaks) < _MIN_CLEAN_BEATS:
        return None

    # The centre of the QRS energy moves smoothly as a complex changes. Its tallest peak would
    # jump between R and S.
    centres = peaks.astype(float)
    for _ in range(2):
        around = (np.rint(centres).astype(int)[:, None] + _AROUND_QRS).clip(0, len(power) - 1)
        weights = power[around]
        centres = np.vecdot(weights, around) / weights.sum(axis=1)
    anchors_s = centres / RATE_HZ
    steps_s = anchors_s[1:] - anchors_s[:-1]
    period_s = median(steps_s)
    if not SHORTEST_BEAT_S < period_s < LONGEST_BEAT_S:
        return None
    periods_s = np.concatenate([[period_s], steps_s])  # A beat's length is the pause before it.

    likeness = likeness_to_others(sample_at(trace, RATE_HZ, anchors_s[:, None] + _COMPARED_S))
    heights = energy[peaks] / median(energy[peaks])
    clean = (likeness > _MIN_LIKENESS) & (heights > 0.3) & (heights < 3.0)
    if (count := np.count_nonzero(clean)) < _MIN_CLEAN_BEATS or count / len(clean) < 0.4:
        return None
    return Beats(trace.copy(), RATE_HZ, anchors_s, periods_s, clean, likeness)
