"""Any pair of electrodes, as a mix of the eight leads of a clinical ECG."""

import numpy as np
from numpy.random import Generator

from heartauthd.signals.samples import Floats

_I, _II = np.eye(8)[:2]
_CHEST = np.eye(8)[2:]
_RIGHT_ARM = -(_I + _II) / 3  # Against the central terminal, as the chest leads are.


def _chest(place: Floats) -> Floats:
    """A column of places along the chest, from 0 for V1 to 5 for V6."""
    return np.maximum(1 - np.abs(place.clip(0, 5) - np.arange(6)), 0) @ _CHEST


def placement(rng: Generator) -> Floats:
    """The left electrode's place, the right one's share of V1, and the shares of leads I and II."""
    kind = rng.random()
    if kind < 0.6:  # A strap.
        return np.array([rng.uniform(1.8, 4.2), rng.uniform(0, 1), *rng.normal(0, 0.15, 2)])
    if kind < 0.8:  # Electrodes anywhere on the chest.
        return np.array([rng.uniform(0, 5), rng.uniform(0, 0.6), *rng.normal(0, 0.3, 2)])
    return np.array([4.5, 0.2, *rng.uniform(0, 6, 2)])  # Limbs.


def displaced(placements: Floats, far: Floats, rng: Generator) -> Floats:
    """`far` is a column, as in `changes.new_sittings`. Places are about 3 cm apart."""
    return placements + far * [0.15, 0.05, 0.06, 0.1] * rng.laplace(0, 0.7, (len(far), 4))


def weights(placements: Floats) -> Floats:
    left, right, one, two = np.hsplit(placements, 4)
    return _chest(left) - right * _CHEST[0] - (1 - right) * _RIGHT_ARM + one * _I + two * _II
