"""Running filters and the cosine transform. They equal SciPy's, which the daemon does without.

Importing SciPy would add half to its memory and its time to start. Ends are mirrored unless said.
"""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from heartauthd.signals.samples import Floats

Ends = Literal["symmetric", "edge"]


def maximum(values: Floats, size: int) -> Floats:
    """Each pass doubles the span that every value covers."""
    greatest, span = _padded(values, size), 1
    while span < size:
        step = min(span, size - span)
        greatest, span = np.maximum(greatest[:-step], greatest[step:]), span + step
    return greatest


def mean(values: Floats, size: int) -> Floats:
    return np.convolve(_padded(values, size), np.full(size, 1 / size), "valid")


def median(values: Floats, size: int, ends: Ends = "symmetric") -> Floats:
    """`size` is odd."""
    return np.sort(sliding_window_view(_padded(values, size, ends), size))[:, size // 2]


def gaussian(values: Floats, sigma: float) -> Floats:
    reach = int(4 * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.convolve(_padded(values, len(weights)), weights / weights.sum(), "valid")


def _padded(values: Floats, size: int, ends: Ends = "symmetric") -> Floats:
    before, after = size // 2, (size - 1) // 2
    if ends == "symmetric" and before <= len(values):  # Several times quicker than `np.pad`.
        return np.concatenate([values[:before][::-1], values, values[::-1][:after]])
    return np.pad(values, (before, after), ends)


def dct(values: Floats) -> Floats:
    """Type II, scaled so that the first coefficient is the mean. By Makhoul's reordering."""
    count = len(values)
    half = np.fft.rfft(np.concatenate([values[::2], values[1::2][::-1]]), norm="forward")
    half = half * _twiddles(count)
    return np.concatenate([half.real, -half.imag[1 : (count + 1) // 2][::-1]])


def idct(coefficients: Floats, count: int) -> Floats:
    """The signal of those coefficients, in `count` samples."""
    full, kept = np.zeros(count + 1), min(count, len(coefficients))
    full[:kept] = coefficients[:kept]
    half = (full[: count // 2 + 1] - 1j * full[::-1][: count // 2 + 1]) * _twiddles(count).conj()
    shuffled, values = np.fft.irfft(half, count, norm="forward"), np.empty(count)
    values[::2], values[1::2] = shuffled[: (count + 1) // 2], shuffled[::-1][: count // 2]
    return values


@lru_cache(maxsize=32)
def _twiddles(count: int) -> NDArray[np.complexfloating[Any, Any]]:
    return np.exp(-0.5j * np.pi * np.arange(count // 2 + 1) / count)
