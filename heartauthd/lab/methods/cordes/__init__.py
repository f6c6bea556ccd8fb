"""Cordes (2018): fragments of beats, the vote, and the classifier that needs no PyTorch."""

import numpy as np
from scipy import signal
from scipy.special import softmax

from heartauthd.common.vocabulary import Kind
from heartauthd.lab.delineation import Q_ON, R_PEAK, T_OFF, delineate
from heartauthd.lab.methods.closed_set import ClosedSet
from heartauthd.matching.method import Arrays
from heartauthd.signals.beats import sample_at, unit_rows
from heartauthd.signals.filters import Spectrum
from heartauthd.signals.samples import Floats, Indices

VOTERS, MIN_VOTES = 6, 3
_RATE_HZ = 500
_TIMES_S = (np.arange(250) - 80) / _RATE_HZ
_ST_START_S = 0.05
_BAND = signal.butter(2, (0.6, 20), "bandpass", fs=_RATE_HZ, output="sos")
_JOINED_BEATS = 4
_OUTLIER = 2.5  # Times the median distance from the mean fragment.


def fragments(values: Floats, rate_hz: float) -> Floats:
    """250 samples of each beat at unit length, with the QT interval corrected by Framingham."""
    result = delineate(values, rate_hz)
    beats = result.times_s[result.whole(0.17, 0.42)]
    if len(beats) < 2:
        return np.empty((0, len(_TIMES_S)))
    qt_s, period_s = np.median(beats[:, T_OFF] - beats[:, Q_ON]), np.median(result.periods_s)
    pace = np.clip(qt_s / max(0.1, qt_s + 0.154 * (1 - period_s)), 0.6, 1.25)
    times_s = np.minimum(_TIMES_S, _ST_START_S) + pace * np.maximum(_TIMES_S - _ST_START_S, 0)
    trace = signal.sosfiltfilt(_BAND, Spectrum(values, rate_hz).resampled(_RATE_HZ))
    return unit_rows(sample_at(trace, _RATE_HZ, beats[:, [R_PEAK]] + times_s))


def _distances(rows: Floats) -> Floats:
    return np.linalg.norm(rows - rows.mean(axis=0), axis=1)


def vote(probabilities: Floats) -> int | None:
    """The class that at least three of the six best beats choose; None is "unknown"."""
    best = probabilities[:VOTERS]
    votes = np.bincount(best.argmax(axis=1), minlength=best.shape[1])
    winner = int(np.argmax(votes + best.mean(axis=0) / 2))
    return winner if votes[winner] >= MIN_VOTES else None


def principal_axes(rows: Floats, count: int) -> Arrays:
    centre = rows.mean(axis=0)
    return {"centre": centre, "axes": np.linalg.svd(rows - centre, full_matrices=False)[2][:count]}


def reduced(model: Arrays, rows: Floats) -> Floats:
    return (rows - model["centre"]) @ model["axes"].T


class Cordes(ClosedSet):
    """A name that ends in -fft takes the spectra of joined fragments."""

    rows_judged = VOTERS

    def __init__(self, name: str, kind: Kind) -> None:
        super().__init__(name, kind)
        self.spectral = name.endswith("-fft")

    def rows(self, values: Floats, rate_hz: float) -> Floats:
        """Without outliers, and those nearest to their mean first."""
        rows = fragments(values, rate_hz)
        if len(rows) < MIN_VOTES:
            return rows[:0]
        rows = rows[_distances(rows) <= _OUTLIER * np.median(_distances(rows))]
        if self.spectral:
            joined = rows[(np.arange(len(rows))[:, None] + np.arange(_JOINED_BEATS)) % len(rows)]
            rows = np.abs(np.fft.rfft(joined.reshape(len(rows), -1)))[:, : len(_TIMES_S)]
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return rows[np.argsort(_distances(rows))]

    def verdicts(self, owner: Floats) -> Floats:
        """The third-highest probability, which passes one half just when three beats vote so."""
        return np.sort(owner, axis=1)[:, -MIN_VOTES].astype(float)


class PcaLda(Cordes):
    """Linear discriminant analysis on principal components."""

    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

        model = principal_axes(rows, 56 if self.spectral else 40)
        # The band limit leaves the last components almost empty; shrinkage keeps them quiet.
        lda = LinearDiscriminantAnalysis("lsqr", shrinkage=0.01).fit(reduced(model, rows), labels)
        slopes, intercepts = lda.coef_, lda.intercept_
        if len(slopes) == 1:  # Two classes come as their difference.
            slopes = np.vstack([0 * slopes, slopes])
            intercepts = np.append(np.zeros(1), intercepts)
        return model | {"slopes": slopes, "intercepts": intercepts}

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        return softmax(
            reduced(model, rows).astype(float) @ model["slopes"].T + model["intercepts"], axis=1
        )
