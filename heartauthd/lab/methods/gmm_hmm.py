"""A mixture that starts a hidden Markov model, with a threshold that follows heart rate (Lim)."""

import warnings
from collections.abc import Sequence

import numpy as np

from heartauthd.lab.delineation import POINTS, Q_ON, R_PEAK, delineate
from heartauthd.lab.delineation.qrs import RATE_HZ
from heartauthd.lab.methods import markov as chains
from heartauthd.matching.method import Arrays, Cohort, Method, Sitting, seed_from, stacked
from heartauthd.signals.beats import Beats, sample_at
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Window

SEQUENCE_S = 10
_PEAKS = [index for index, name in enumerate(POINTS) if name.endswith("peak")]
_FEATURES = len(POINTS) + len(_PEAKS)
_MAX_BEATS = 36
_MIN_BEATS = 4
_MAX_STATES = 25
# In units of the usual variation within one person. It keeps a short enrolment's model broad.
_COVARIANCE_FLOOR = 0.1
_RANGE_MARGIN = 0.15
_OUTSIDE_RANGE = 100.0  # Log likelihood lost for each unit of log heart rate beyond the range.


def sequence_row(values: Floats, rate_hz: float) -> Floats:
    """One row of beats, padded with zeros: ten times from R, the interval, five peak heights.

    There is no row if there are too few beats.
    """
    result = delineate(values, rate_hz)
    beats = result.times_s - result.times_s[:, [R_PEAK]]
    beats[:, R_PEAK] = result.periods_s
    levels = sample_at(result.trace, RATE_HZ, result.times_s)
    heights = levels[:, _PEAKS] - levels[:, [Q_ON]]
    beats = np.hstack([beats, heights / (np.ptp(heights, axis=1, keepdims=True) + 1e-12)])
    beats = beats[result.whole(0.3, 0.45)][:_MAX_BEATS]
    row = np.zeros((_MAX_BEATS, _FEATURES))
    row[: len(beats)] = beats
    return row.reshape(1, -1)[: int(len(beats) >= _MIN_BEATS)]


def _unpacked(rows: Floats) -> tuple[Floats, np.ndarray]:
    beats = rows.reshape(len(rows), _MAX_BEATS, _FEATURES).astype(float)
    return beats, beats[:, :, R_PEAK] > 0


def heart_rates_bpm(rows: Floats) -> Floats:
    beats, real = _unpacked(rows)
    return 60 / np.nanmedian(np.where(real, beats[:, :, R_PEAK], np.nan), axis=1)


def beats_of(rows: Floats) -> list[Floats]:
    return [beats[real] for beats, real in zip(*_unpacked(rows), strict=True)]


def usual_variation(people: Sequence[Floats]) -> Floats:
    return (
        np.median([np.concatenate(beats_of(rows)).std(axis=0) for rows in people], axis=0) + 0.002
    )


def fit_mixture(rows: Floats, scale: Floats, seed: int) -> Arrays:
    from sklearn.mixture import GaussianMixture

    beats = np.concatenate(beats_of(rows)) / scale
    fitted: list[tuple[float, int, GaussianMixture]] = []
    with warnings.catch_warnings(action="ignore"):
        for count in range(1, int(np.clip(len(beats) // (2 * _FEATURES), 1, _MAX_STATES)) + 1):
            mixture = GaussianMixture(count, reg_covar=_COVARIANCE_FLOOR, random_state=seed)
            fitted.append((mixture.fit(beats).bic(beats), count, mixture))
            if count - min(fitted)[1] >= 3:
                break
    _, count, mixture = min(fitted)
    steps = np.tile(mixture.weights_, (count, 1))
    return _model(rows, scale, mixture.weights_, steps, mixture.means_, mixture.covariances_)


def fit_chain(mixture: Arrays, rows: Floats) -> Arrays:
    if len(mixture["start"]) == 1:
        return mixture
    start, steps, means, covariances = chains.refine(*_problem(mixture, rows))
    floor = _COVARIANCE_FLOOR * np.eye(_FEATURES)
    return _model(rows, mixture["scale"], start, steps, means, covariances + floor)


def _problem(model: Arrays, rows: Floats) -> tuple[chains.Chain, Floats, np.ndarray]:
    beats, real = _unpacked(rows)
    chain, longest = chains.Chain(*(model[k] for k in chains.Chain._fields)), real.sum(axis=1).max()
    return chain, beats[:, :longest] / model["scale"], real[:, :longest]


def _model(rows: Floats, *parts: Floats) -> Arrays:
    model = dict(zip(("scale", "start", "steps", "means", "covariances"), parts, strict=True))
    return model | _thresholds(log_likelihoods(model, rows), heart_rates_bpm(rows))


def log_likelihoods(model: Arrays, rows: Floats) -> Floats:
    """For each beat, since a fast heart has more of them."""
    chain, beats, real = _problem(model, rows)
    return chains.log_likelihoods(chain, beats, real) / real.sum(axis=1)


def _thresholds(scores: Floats, rates_bpm: Floats) -> Arrays:
    centred = rates_bpm - rates_bpm.mean()
    # The slope is held back where the enrolment saw few heart rates.
    slope = centred @ (scores - scores.mean()) / (centred @ centred + 15**2)
    return {
        "median": np.array(np.median(scores)),
        "line": np.array([slope, np.median(scores - slope * rates_bpm)]),
        "range": np.array([rates_bpm.min(), rates_bpm.max()]),
    }


def margins(model: Arrays, rows: Floats, follow_heart_rate: bool = True) -> Floats:
    """How far each sequence lies above the user's threshold, compressed on both sides."""
    margin = log_likelihoods(model, rows)
    if follow_heart_rate:
        rates_bpm = heart_rates_bpm(rows)
        within = rates_bpm.clip(*model["range"])
        outside = np.maximum(np.abs(np.log(rates_bpm / within)) - _RANGE_MARGIN, 0)
        margin = margin - np.polyval(model["line"], within) - _OUTSIDE_RANGE * outside
    else:
        margin = margin - model["median"]
    return np.arcsinh(margin)


class GmmHmm(Method):
    windowing = Windowing(SEQUENCE_S, SEQUENCE_S, SEQUENCE_S)
    min_enrolment_s = SEQUENCE_S
    live_enrolment_s = 120.0
    attempt_s = 30.0
    natural_threshold = -2.0
    takes_cohort = False

    def features(self, window: Window, beats: Beats) -> Floats:
        return sequence_row(window.values[:, 0], window.rate_hz)

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        people = [stacked(p.sittings()) for cohort in cohorts for p in cohort if p.sittings()]
        return {"scale": usual_variation(people)}

    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        rows = stacked(sittings)
        return fit_chain(fit_mixture(rows, background["scale"], seed_from(rng)), rows)

    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        return margins(template, evidence)

    def pool(self, scores: Floats) -> Floats:
        return np.cumsum(scores) / np.arange(1, len(scores) + 1)
