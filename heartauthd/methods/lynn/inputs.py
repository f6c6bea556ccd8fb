"""Lynn's two inputs: groups of beats, and blind windows at several resolutions."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal

from heartauthd.methods.delineation import R_PEAK, delineate
from heartauthd.methods.delineation.bands import RATE_HZ, levels
from heartauthd.signals.filters import Spectrum
from heartauthd.signals.samples import Floats

BEAT = 250
WINDOW = 2 * RATE_HZ
COMPONENTS = 4
# A recurrent network reads this many samples, or lags, at each step.
BEAT_FRAME, LAG_FRAME = 25, 6
_LAG_STEP = 4  # Nothing is lost: the signal ends near 15 Hz.
_BAND = signal.butter(3, (5, 15), "bandpass", fs=RATE_HZ, output="sos")  # Of order 6.


def conditioned(values: Floats, rate_hz: float) -> Floats:
    trace = Spectrum(values, rate_hz).resampled(RATE_HZ)
    at = np.arange(len(trace))
    return signal.sosfiltfilt(_BAND, trace - np.polynomial.Chebyshev.fit(at, trace, 6)(at))


def beat_groups(values: Floats, rate_hz: float, count: int) -> Floats:
    """Every run of `count` consecutive beats, end to end; each beat spans 0 to 1 less its mean."""
    result, trace = delineate(values, rate_hz), conditioned(values, rate_hz)
    peaks = np.rint(result.times_s[result.whole(0.36, 0.36), R_PEAK] * RATE_HZ).astype(int)
    if len(peaks) < count:
        return np.empty((0, count * BEAT))
    beats = trace[peaks[:, None] + np.arange(BEAT) - BEAT // 2]
    beats = (beats - beats.mean(axis=1, keepdims=True)) / (
        np.ptp(beats, axis=1, keepdims=True) + 1e-12
    )
    return sliding_window_view(beats.ravel(), count * BEAT)[::BEAT].copy()


def blind_windows(values: Floats, rate_hz: float, count: int, rng: np.random.Generator) -> Floats:
    """Autocorrelations of random 2 s windows, in four wavelet components, lag after lag."""
    components = np.array(levels(conditioned(values, rate_hz), 5)[:COMPONENTS])
    starts = rng.integers(components.shape[1] - WINDOW + 1, size=count)
    windows = sliding_window_view(components, WINDOW, axis=1)[:, starts]
    correlations = fft.irfft(np.abs(fft.rfft(windows, 2 * WINDOW)) ** 2)[:, :, :WINDOW:_LAG_STEP]
    return (correlations / (correlations[:, :, :1] + 1e-300)).transpose(1, 2, 0).reshape(count, -1)
