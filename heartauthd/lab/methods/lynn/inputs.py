"""Lynn's two inputs: groups of beats, and blind windows at several resolutions."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from heartauthd.lab.delineation import R_PEAK, delineate
from heartauthd.lab.delineation.qrs import RATE_HZ, levels
from heartauthd.signals.filters import Spectrum
from heartauthd.signals.samples import Floats

BEAT = 250
WINDOW = 2 * RATE_HZ
COMPONENTS = 5
# A recurrent network reads this many samples, or lags, at each step.
BEAT_FRAME, LAG_FRAME = 25, 6
# Close together where the fast levels have their shape, and then as the slow ones need.
_LAGS = np.concatenate([np.arange(0, 72, 2), np.arange(72, WINDOW, 9)])
_BAND = signal.butter(3, (5, 15), "bandpass", fs=RATE_HZ, output="sos")  # Of order 6.


def _detrended(values: Floats, rate_hz: float) -> Floats:
    trace = Spectrum(values, rate_hz).resampled(RATE_HZ)
    at = np.arange(len(trace))
    return trace - np.polynomial.Chebyshev.fit(at, trace, 6)(at)


def beat_groups(values: Floats, rate_hz: float, count: int) -> Floats:
    """Every run of `count` consecutive beats, end to end; each beat spans 0 to 1 less its mean."""
    result, trace = (
        delineate(values, rate_hz),
        signal.sosfiltfilt(_BAND, _detrended(values, rate_hz)),
    )
    peaks = np.rint(result.times_s[result.whole(0.36, 0.36), R_PEAK] * RATE_HZ).astype(int)
    if len(peaks) < count:
        return np.empty((0, count * BEAT))
    beats = trace[peaks[:, None] + np.arange(BEAT) - BEAT // 2]
    beats = (beats - beats.mean(axis=1, keepdims=True)) / (
        np.ptp(beats, axis=1, keepdims=True) + 1e-12
    )
    return sliding_window_view(beats.ravel(), count * BEAT)[::BEAT].copy()


def blind_windows(values: Floats, rate_hz: float, count: int, rng: np.random.Generator) -> Floats:
    """Autocorrelations of random 2 s windows, in wavelet levels 6 to 2, lag after lag.

    Each is scaled to 1 at lag 0, and that lag then gives way to the level's share of the energy.
    """
    components = np.array(levels(_detrended(values, rate_hz), 6)[1 : 1 + COMPONENTS])
    starts = rng.integers(components.shape[1] - WINDOW + 1, size=count)
    windows = sliding_window_view(components, WINDOW, axis=1)[:, starts]
    correlations = fft.irfft(np.abs(fft.rfft(windows, 2 * WINDOW)) ** 2)[:, :, _LAGS]
    energies = correlations[:, :, 0] + 1e-300
    correlations /= energies[:, :, None]
    correlations[:, :, 0] = np.log(energies / energies.sum(axis=0)) / 2
    return correlations.transpose(1, 2, 0).reshape(count, -1)
