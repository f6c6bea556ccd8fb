"""Finds P and T waves, either way up, in windows that follow the heart rate."""

import numpy as np
from scipy import ndimage, signal

from heartauthd.lab.delineation.qrs import RATE_HZ, levels, samples
from heartauthd.signals.beats import unit_rows
from heartauthd.signals.samples import Floats, Indices, Mask

# Both formulas give a usual length, not a longest one.
_QT_MARGIN_S, _PR_MARGIN_S = 0.05, 0.12
_MIN_P_LIKENESS = 0.75


def qt_s(heart_rate_bpm: float) -> float:
    """The QT nomogram. The paper prints its slope with the wrong sign."""
    return 0.484 if heart_rate_bpm < 64 else (627.41 - 2.2095 * min(heart_rate_bpm, 190)) / 1000


def pr_s(heart_rate_bpm: float) -> float:
    return (176.7 - 0.351 * min(max(heart_rate_bpm, 60), 190)) / 1000


def find(trace: Floats, complexes: Indices) -> tuple[Indices, Mask, Indices, Mask]:
    """Onset, peak and offset of each P wave, whether it is there, and the same of each T wave."""
    onsets, offsets = complexes[:, 0], complexes[:, -1]
    blanked = trace.copy()
    for on, off in zip(onsets, offsets, strict=True):
        blanked[on : off + 1] = np.linspace(trace[on], trace[off], off - on + 1)
    smooth = levels(blanked, 4)[0]
    steps = np.diff(onsets) if len(onsets) > 1 else np.array([RATE_HZ])
    periods = ndimage.median_filter(np.append(steps, steps[-1]), 5, mode="mirror")
    rates_bpm = 60 * RATE_HZ / np.maximum(periods, 1)
    following = np.append(onsets[1:], len(trace) + RATE_HZ)

    p_waves, t_waves, free_from = [], [], 0
    for on, off, next_on, bpm in zip(onsets, offsets, following, rates_bpm, strict=True):
        start = max(free_from, on - samples(pr_s(bpm) + _PR_MARGIN_S))
        p_waves.append(_wave(smooth, min(start, on - samples(0.06)), on, reach_s=0.07))
        wide = max(0, off - on - samples(0.1))  # A wide complex delays the T wave.
        end = min(on + wide + samples(qt_s(bpm) + _QT_MARGIN_S), next_on - samples(0.7 * pr_s(bpm)))
        end = min(max(end, off + samples(0.08)), next_on)
        t_waves.append(_wave(smooth, off + samples(0.02), end, reach_s=0.15))
        free_from = t_waves[-1][2]
    p_points, t_points = np.array(p_waves), np.array(t_waves)
    has_p = (p_points[:, 3] > 0) & _recur(smooth, onsets) & (p_points[:, 0] > 0)
    has_t = (t_points[:, 3] > 0) & (t_points[:, 2] < len(trace) - 1)
    return p_points[:, :3], has_p, t_points[:, :3], has_t


def _wave(smooth: Floats, start: int, end: int, reach_s: float) -> tuple[int, int, int, bool]:
    """The most prominent hump or trough, and the knees on both sides of it."""
    start, end = max(0, min(start, len(smooth) - 1)), max(0, min(end, len(smooth) - 1))
    part = smooth[start : end + 1]
    candidates = []
    if len(part) > 4:
        part = part - np.linspace(part[0], part[-1], len(part))
        for sign, weight in ((1, 1.3), (-1, 1)):
            peaks = signal.find_peaks(sign * part)[0]
            candidates += [(sign * part[peak] * weight, int(peak), sign) for peak in peaks]
    height, peak, sign = max(candidates, default=(-1.0, 0, 0))
    if height < 0:
        return start, (start + end) // 2, max(start, end), False
    first, last = max(0, peak - samples(1.3 * reach_s)), min(len(part) - 1, peak + samples(reach_s))
    on = first + _knee(sign * part[first : peak + 1])
    off = peak + _knee(sign * part[peak : last + 1])
    return start + min(on, peak - 1), start + peak, start + max(off, peak + 1), True


def _knee(flank: Floats) -> int:
    """Where a flank sags furthest below its chord; else its lower end."""
    sag = np.linspace(flank[0], flank[-1], len(flank)) - flank
    return int(sag.argmax() if sag.max() > 0.02 * np.ptp(flank) else flank.argmin())


def _recur(smooth: Floats, onsets: Indices) -> Mask:
    """A P wave keeps its place before the complex. Fibrillation's ripples do not."""
    before = smooth[np.maximum(onsets[:, None] + np.arange(-samples(0.22), -samples(0.02), 2), 0)]
    shapes = unit_rows(signal.detrend(before))
    if len(shapes) < 3:
        return np.ones(len(shapes), bool)
    others = ndimage.uniform_filter1d(shapes, 9, axis=0, mode="constant") * 9 - shapes
    likeness = (shapes * unit_rows(others)).sum(axis=1)
    return ndimage.median_filter(likeness, 7, mode="reflect") > _MIN_P_LIKENESS
