"""SciPy's running filters and cosine transform, as `signals.running` named them."""

from typing import Literal

from scipy import fft, ndimage

from heartauthd.signals.samples import Floats

Ends = Literal["symmetric", "edge"]


def maximum(values: Floats, size: int) -> Floats:
    return ndimage.maximum_filter1d(values, size)


def mean(values: Floats, size: int) -> Floats:
    return ndimage.uniform_filter1d(values, size, output=float)


def median(values: Floats, size: int, ends: Ends = "symmetric") -> Floats:
    return ndimage.median_filter(values, size, mode="nearest" if ends == "edge" else "reflect")


def gaussian(values: Floats, sigma: float) -> Floats:
    return ndimage.gaussian_filter1d(values, sigma, output=float)


def dct(values: Floats) -> Floats:
    return fft.dct(values, norm="forward")


def idct(coefficients: Floats, count: int) -> Floats:
    return fft.idct(coefficients, n=count, norm="forward")
