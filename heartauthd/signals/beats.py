"""Beats found in a window, and the arithmetic that both kinds of signal share."""

from dataclasses import dataclass

import numpy as np

from heartauthd.signals.samples import Floats, Mask

SHORTEST_BEAT_S = 0.28
LONGEST_BEAT_S = 2.0


@dataclass(frozen=True)
class Beats:
    """A filtered trace with its beats. Times count from the start of the window.

    `anchors_s` is the steepest rise of a pulse wave or the centre of a QRS complex. `periods_s`
    is each beat's length, and `clean` marks those that look like their neighbours.
    """

    trace: Floats
    rate_hz: float
    anchors_s: Floats
    periods_s: Floats
    clean: Mask
    likeness: Floats

    @property
    def period_s(self) -> float:
        return median(self.periods_s[self.clean])

    @property
    def heart_rate_bpm(self) -> float:
        return 60 / self.period_s

    @property
    def quality(self) -> float:
        """From 0 to 1: the share of clean beats times their likeness to one another."""
        return float(self.clean.mean() * self.likeness[self.clean].mean())


def sample_at(trace: Floats, rate_hz: float, times_s: Floats) -> Floats:
    """The trace between its samples, held at both ends."""
    return np.interp(times_s * rate_hz, np.arange(len(trace), dtype=float), trace)


def squared(rows: Floats) -> Floats:
    """Each row's squared length."""
    return np.vecdot(rows, rows)


def unit_rows(rows: Floats) -> Floats:
    """Each row less its mean, at length one."""
    centred = rows - np.add.reduce(rows, -1, keepdims=True) / rows.shape[-1]
    return centred / (np.sqrt(squared(centred))[..., None] + 1e-300)


def likeness_to_others(rows: Floats) -> Floats:
    """Each row's correlation with the mean of the other rows of the commonest shape.

    Leaving the row itself out keeps a few rows of noise from resembling their own mean.
    """
    unit = unit_rows(rows)
    pairs = unit @ unit.T
    commonest = pairs[np.sort(pairs)[:, (len(rows) - 1) // 2 :].sum(axis=1).argmax()]
    members = commonest >= min(0.8, median(commonest))
    return np.vecdot(unit, unit_rows(members @ unit - unit * members[:, None]))


def median(values: Floats) -> float:
    """Much faster than numpy's on the handful of values that a window holds."""
    ordered = sorted(values.tolist())
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def deviation(values: Floats) -> float:
    """The standard deviation, without the overhead of numpy's."""
    centred = values - values.sum() / len(values)
    return float(centred @ centred / len(values)) ** 0.5
