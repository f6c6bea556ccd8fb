"""The db4 decomposition, at the 360 Hz for which Lim chose its levels."""

from dataclasses import dataclass

import numpy as np
import pywt

from heartauthd.signals.filters import Spectrum, without_hum
from heartauthd.signals.samples import Floats

RATE_HZ = 360


def samples(seconds: float) -> int:
    return round(seconds * RATE_HZ)


def levels(trace: Floats, depth: int) -> list[Floats]:
    """The approximation, then the details from the coarsest, each rebuilt at full length.

    The transform is the stationary one: a decimated one moves a wave by where it happens to fall.
    """
    edge = 8 * 2**depth
    padded = np.pad(trace, (edge, edge + -len(trace) % 2**depth), mode="reflect")
    return [
        part[edge : edge + len(trace)] for part in pywt.mra(padded, "db4", depth, transform="swt")
    ]


@dataclass(frozen=True)
class Bands:
    """`qrs` is detail levels 3 to 5; `steep` leaves out level 5, where T waves reach."""

    trace: Floats
    qrs: Floats
    steep: Floats

    @classmethod
    def of(cls, values: Floats, rate_hz: float) -> "Bands":
        trace = Spectrum(without_hum(values, rate_hz), rate_hz).band(0.5, 45.0, RATE_HZ)
        _, fifth, fourth, third, *_ = levels(trace, 5)
        return cls(trace, third + fourth + fifth, third + fourth)
