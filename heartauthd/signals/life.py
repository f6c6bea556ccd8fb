"""The Bangle.js 2's test for life, for replaying its recordings.

This follows `parts.life` in bangle-js2-wear.js, which gives the reasons, and a test holds the two
together. Life is smooth change that does not repeat itself.
"""

from typing import NamedTuple

import numpy as np

from heartauthd.signals.samples import Floats

RATE_HZ = 25
# In points at that rate.
JUDGED_OVER, HALF_RATE_JUDGED_OVER, BEGINS_AFTER = 156, 174, 85
_LAGS = range(24, 52)
_DRIFT, _SHAKING_FRESH, _SHAKING_SHARE = 0.12, 0.15, 0.33


class _Evidence(NamedTuple):
    """The share of the variance that does not repeat, and that part's correlation with itself."""

    fresh: float
    smooth: float


_TO_BEGIN, _TO_GO_ON = _Evidence(0.02, 0.7), _Evidence(0.002, 0.33)


def begins(trace: Floats, is_full_rate: bool, has_lain: bool) -> bool:
    if has_lain and not _drifts(trace):
        return False
    return _is_irregular(trace, _unrepeated(trace), is_full_rate, _TO_BEGIN)


def goes_on(trace: Floats, is_full_rate: bool) -> bool:
    if _drifts(trace):
        return True
    left = _unrepeated(trace)
    shakes = is_full_rate and _change(left, 1) < _SHAKING_SHARE * _change(left, 3)
    if shakes and _is_fresh(trace, left, _SHAKING_FRESH):
        return True
    return _is_irregular(trace, left, is_full_rate, _TO_GO_ON)


def _change(values: Floats, lag: int) -> float:
    return float(np.mean((values[lag:] - values[:-lag]) ** 2))


def _drifts(trace: Floats) -> bool:
    return bool(trace.reshape(3, -1).mean(axis=1).var() > _DRIFT * trace.var())


def _unrepeated(trace: Floats) -> Floats:
    """What is left after taking away the earlier stretch that is most alike."""
    changes = np.array([_change(trace, lag) for lag in _LAGS])
    best = 1 + int(changes[1:-1].argmin())
    before, after = changes[[best - 1, best + 1]] - changes[best]
    between = np.clip((before - after) / (before + after) / 2, -1, 1) if before + after > 0 else 0
    lag = _LAGS[best] + between
    places = np.arange(len(trace))
    later = places[int(lag) + 1 :]
    return np.asarray(trace[later] - np.interp(later - lag, places, trace))


def _is_fresh(trace: Floats, left: Floats, share: float) -> bool:
    return bool(np.mean(left**2) > 2 * share * trace.var())


def _is_irregular(trace: Floats, left: Floats, is_full_rate: bool, needed: _Evidence) -> bool:
    roughness = max(_change(left, 1), _change(left, 2 if is_full_rate else 3))
    is_smooth = roughness < 2 * (1 - needed.smooth) * float(np.mean(left**2))
    return is_smooth and _is_fresh(trace, left, needed.fresh)
