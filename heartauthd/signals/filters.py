"""Filters: the thesis's FIR pair, and zero-phase band-limiting with resampling."""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from heartauthd.signals.samples import Floats

THESIS_RATE_HZ = 100
HIGH_PASS_ORDER = 294
LOW_PASS_ORDER = 6
MAINS_HZ = (50.0, 60.0)
Bands = tuple[tuple[float, float], ...]


@lru_cache(maxsize=1)
def thesis_taps() -> tuple[Floats, Floats]:
    """Hamming FIR high-pass and low-pass. The thesis names no cut-offs; these are ours."""
    from scipy import signal  # Slow to import, and the default method does without it.

    high = signal.firwin(HIGH_PASS_ORDER + 1, 0.5, pass_zero=False, fs=THESIS_RATE_HZ)
    low = signal.firwin(LOW_PASS_ORDER + 1, 10.0, fs=THESIS_RATE_HZ)
    return high, low


def thesis_filter(values: Floats) -> Floats:
    """Both FIR filters on a 100 Hz signal, less the 300 samples in which they settle."""
    high, low = thesis_taps()
    return np.convolve(np.convolve(values, high, "valid"), low, "valid")


class Spectrum:
    """The cosine spectrum of one channel, from which any band is read back at any rate.

    The cosine transform mirrors the signal at both ends, so a window needs no padding, and a
    constant level of any size falls into one coefficient.
    """

    def __init__(self, values: Floats, rate_hz: float) -> None:
        self._length_s = len(values) / rate_hz
        self._coefficients = fft.dct(values, norm="forward")

    def band(self, low_hz: float, high_hz: float, rate_hz: float) -> Floats:
        """Half amplitude at both limits, nothing above 1.2 times the upper one."""
        return self.bands(((low_hz, high_hz),), rate_hz)[0]

    def bands(self, limits_hz: Bands, rate_hz: float) -> Floats:
        """A row for each, in one transform."""
        gains = _gains(round(self._length_s, 2), limits_hz)[:, : len(self._coefficients)]
        kept = self._coefficients[: gains.shape[1]] * gains
        return fft.idct(kept, n=round(self._length_s * rate_hz), norm="forward")

    def resampled(self, rate_hz: float) -> Floats:
        """The whole signal at another rate, cut at the lower Nyquist frequency."""
        count = round(self._length_s * rate_hz)
        return fft.idct(self._coefficients, n=count, norm="forward")


@lru_cache(maxsize=256)
def _gains(length_s: float, limits_hz: Bands) -> Floats:
    low_hz, high_hz = np.array(limits_hz).T[:, :, None]
    counts = (2 * length_s * 1.2 * high_hz).astype(int)
    hz = (at := np.arange(counts.max())) / (2 * length_s)
    rise = hz**4 / (hz**4 + low_hz**4)
    fall = 0.5 - 0.5 * np.sin(np.pi / 2 * np.clip((hz / high_hz - 1) / 0.2, -1, 1))
    return rise * fall * (at < counts)


def highest(values: Floats, size: int) -> Floats:
    """The running maximum. SciPy takes as long to choose its own output as to fill it."""
    return ndimage.maximum_filter1d(values, size, output=np.empty(len(values)))


def without_hum(values: Floats, rate_hz: float) -> Floats:
    """Subtract 50 or 60 Hz hum, wherever sampling has folded it to, if it is a large part."""
    centred = values - values.sum() / len(values)
    for mains_hz in MAINS_HZ:
        alias_hz = abs(mains_hz - rate_hz * round(mains_hz / rate_hz))
        if alias_hz < 3.5:
            continue
        wave, weighted = _hum_basis(len(values), round(mains_hz / rate_hz, 5))
        amplitudes = weighted @ centred
        # Below 8 Hz a harmonic of the pulse can pose as hum, so ask for more there.
        share = 0.3 if alias_hz < 8 else 0.02
        if amplitudes @ amplitudes / 2 > share * (centred @ centred) / len(centred):
            centred = centred - wave @ amplitudes
    return centred


@lru_cache(maxsize=64)
def _hum_basis(count: int, cycles_per_sample: float) -> tuple[Floats, Floats]:
    phase = 2 * np.pi * cycles_per_sample * np.arange(count)
    wave = np.column_stack([np.sin(phase), np.cos(phase)])
    return wave, np.linalg.pinv(wave, rcond=1e-6)
