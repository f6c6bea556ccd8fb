"""Describes each clean beat as one row: its shape in several views, its size and its length."""

from itertools import pairwise

import numpy as np
from scipy import fft

from heartauthd.signals.beats import Beats, sample_at, unit_rows
from heartauthd.signals.samples import Floats, Window

# The last two columns of every row. Only their differences are ever used: their levels would
# tell one sensor from another, not one person from another.
LOG_SIZE, LOG_PERIOD = -2, -1
SHAPE = slice(0, LOG_SIZE)

_PHASES = np.arange(32) / 32 - 0.2
_PULSE_S = np.arange(28) * 0.025 - 0.2
_HARMONICS = 8

_P_WAVE_S = np.arange(12) * 0.015 - 0.24
_QRS_S = np.arange(20) * 0.006 - 0.06
_T_WAVE_S = np.arange(24) * 0.015 + 0.06
USUAL_PERIOD_S = 0.85
_ECG_S = np.concatenate([_P_WAVE_S, _QRS_S, _T_WAVE_S])
_STILL_S = _ECG_S.clip(_QRS_S[0], _T_WAVE_S[0])
_P_SPAN_S, _T_SPAN_S = np.minimum(_ECG_S - _STILL_S, 0), np.maximum(_ECG_S - _STILL_S, 0)


def _blocks(*widths: int) -> tuple[slice, ...]:
    return tuple(slice(*ends) for ends in pairwise(np.cumsum([0, *widths])))


# A row's blocks of shape, which the matcher also compares one by one.
PPG_VIEWS = _blocks(32, 31, 28, 27, 26, 26, _HARMONICS)
ECG_VIEWS = _blocks(len(_P_WAVE_S), len(_QRS_S), len(_T_WAVE_S), len(_QRS_S) - 1, len(_T_WAVE_S))
ECG_WAVE = slice(0, len(_ECG_S))  # The first three: together they have mean zero and length one.


def _slopes(rows: Floats) -> Floats:
    return rows[:, 1:] - rows[:, :-1]


# A pulse is read at its phases, once more a whole period after the first, and at fixed times.
_AFTER = len(_PHASES)
_BY_PERIOD = np.concatenate([_PHASES, [1 + _PHASES[0]], 0 * _PULSE_S])
_FIXED_S = np.concatenate([0 * _PHASES, [0], _PULSE_S])


def _linear_views(samples: Floats, drift: Floats) -> tuple[Floats, Floats]:
    """The centred views and the overtones, once the drift in a second is taken out."""
    stretched, after, fixed = np.hsplit(samples, [_AFTER, _AFTER + 1])
    stretched, fixed = stretched - (after - stretched[:, :1]) * _PHASES, fixed - drift * _PULSE_S
    views = (stretched, _slopes(stretched), fixed, _slopes(fixed), _slopes(_slopes(fixed)))
    centred = np.hstack([view - view.mean(axis=1, keepdims=True) for view in views])
    return centred, fft.rfft(stretched)[:, 1 : _HARMONICS + 1] / (len(_PHASES) / 2)


# That is linear, so it is done once to the identity, and then costs a window two products.
_TO_VIEWS, _TO_OVERTONES = _linear_views(*np.hsplit(np.eye(len(_FIXED_S) + 1), [-1]))
_VIEW_OF = np.repeat(np.eye(5), [view.stop - view.start for view in PPG_VIEWS[:5]], axis=0)


def ppg_rows(window: Window, beats: Beats) -> Floats:
    """The pulse wave stretched to its period and in fixed time, their slopes, its overtones."""
    ends_s = window.start_s + beats.anchors_s + beats.periods_s
    new = beats.clean & (ends_s > window.fresh_s - 0.1) & (beats.anchors_s > 0.25)
    anchors_s, periods_s = beats.anchors_s[new][:, None], beats.periods_s[new][:, None]
    samples = sample_at(beats.trace, beats.rate_hz, anchors_s + periods_s * _BY_PERIOD + _FIXED_S)
    drift = (samples[:, _AFTER, None] - samples[:, :1]) / periods_s
    samples = np.concatenate([samples, drift], axis=1)
    views = samples @ _TO_VIEWS
    lengths = np.sqrt((views * views) @ _VIEW_OF)
    views /= lengths @ _VIEW_OF.T + 1e-300
    size = lengths[:, :1] / len(_PHASES) ** 0.5
    # Compressed, so that the small late waves count beside the systolic one.
    compressed = 0.7 * unit_rows(np.arcsinh(24 * views[:, PPG_VIEWS[4]]))
    overtones = np.log(np.abs(samples @ _TO_OVERTONES) / size + 0.003) / 5
    return np.concatenate([views, compressed, overtones, np.log(size), np.log(periods_s)], axis=1)


def ecg_rows(window: Window, beats: Beats) -> Floats:
    """P, QRS and T, with P and T moved to where they would be at 70 beats a minute."""
    ends_s = window.start_s + beats.anchors_s + 0.45
    new = beats.clean & (ends_s > window.fresh_s) & (ends_s <= window.end_s)
    anchors_s = beats.anchors_s[new & (beats.anchors_s > 0.26), None]
    wave = sample_at(beats.trace, beats.rate_hz, anchors_s + ecg_offsets_s(beats.period_s))
    return describe_ecg(wave, beats.period_s)


def ecg_offsets_s(period_s: float | Floats) -> Floats:
    """Where a beat is read, from its anchor. A column of periods gives a row for each."""
    pace = period_s / USUAL_PERIOD_S
    return _STILL_S + _P_SPAN_S * pace**0.12 + _T_SPAN_S * pace**0.6


def describe_ecg(wave: Floats, period_s: float | Floats) -> Floats:
    qrs, t_wave = wave[:, ECG_VIEWS[1]], wave[:, ECG_VIEWS[2]]
    whole = unit_rows(wave)
    size = np.log(np.vecdot(wave, whole)[:, None] / wave.shape[1] ** 0.5)  # Its deviation.
    views = (whole, 0.5 * unit_rows(_slopes(qrs)), 0.2 * unit_rows(t_wave))
    return np.concatenate([*views, size, np.zeros(size.shape) + np.log(period_s)], axis=1)


def ecg_tangents(shape: Floats) -> Floats:
    """Usual changes of this very beat: P or T earlier, T or R taller, the anchor moved."""
    p_wave, qrs, t_wave, qrs_slope, t_shape = ECG_VIEWS
    level = np.median(shape[p_wave])
    tangents = np.zeros((5, len(shape)))
    tangents[0, p_wave] = 1.5 * np.gradient(shape[p_wave])
    for view in (t_wave, t_shape):
        tangents[1, view] = 2.0 * np.gradient(shape[view])
    for view in (qrs, qrs_slope):
        tangents[2, view] = 0.9 * np.gradient(shape[view])
    tangents[3, t_wave] = 0.45 * (shape[t_wave] - level)
    tangents[4, qrs] = 0.3 * np.abs(shape[qrs] - level)
    wave = ECG_WAVE
    tangents[:, wave] -= tangents[:, wave].mean(axis=1, keepdims=True)
    tangents[:, wave] -= np.outer(tangents[:, wave] @ shape[wave], shape[wave])
    return tangents
