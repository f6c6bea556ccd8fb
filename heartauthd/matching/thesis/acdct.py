"""AC/DCT: the cosine transform of the autocorrelation (Santos 2016, section 5.3)."""

import numpy as np
from scipy import fft

from heartauthd.common.vocabulary import Kind
from heartauthd.matching.thesis import ThesisMethod
from heartauthd.signals.samples import Floats

_PPG_COEFFICIENTS = 4
_ECG_COEFFICIENTS = 10


def ac_dct(trace: Floats, coefficients: int) -> Floats:
    """The first DCT-II coefficients of the autocorrelation at lags 0 to 10·log10(N)."""
    centred = trace - trace.mean()
    lags = int(10 * np.log10(len(trace)))
    products = np.correlate(np.concatenate([centred, np.zeros(lags)]), centred, "valid")
    return np.asarray(fft.dct(products / (products[0] or 1.0), norm="ortho")[:coefficients])


class AcDct(ThesisMethod):
    def __init__(self, name: str, kind: Kind) -> None:
        super().__init__(name, kind)
        self.per_channel = 3 * _PPG_COEFFICIENTS if kind is Kind.PPG else _ECG_COEFFICIENTS

    def channel_features(self, trace: Floats, rate_hz: float) -> Floats:
        if self.kind is Kind.ECG:
            return ac_dct(trace, _ECG_COEFFICIENTS)
        derivatives = (np.diff(trace, order) * rate_hz**order for order in range(3))
        return np.concatenate([ac_dct(series, _PPG_COEFFICIENTS) for series in derivatives])
