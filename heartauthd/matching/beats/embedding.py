"""Runs the small network that maps an ECG beat to a direction which a new sitting hardly moves.

`benchmarks/embedding` trains it. A site can adapt it to one sensor, by centring and whitening it on
that sensor's wearers. They all point in much the same direction, and differ in only a few others.
Whitening takes out what they share and spreads the rest, so it is wrong for any other sensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heartauthd.matching.beats.comparison import MEAN, facing
from heartauthd.matching.beats.shapes import ECG_VIEWS, ECG_WAVE, LOG_PERIOD, SHAPE
from heartauthd.matching.method import Arrays, nested
from heartauthd.signals.beats import squared, unit_rows
from heartauthd.signals.samples import Floats

TRAINED_ON = ("handheld", "twelve-lead")
# The parts of a background model that hold the network and its whitening.
EMBEDDING, WHITENING = "embedding", "whitening"
# Whitened strangers lie at right angles whatever the sensor, which costs every score about this
# much. Adding it back keeps the scale that thresholds and limits are given in.
_LOST_LOG_ODDS = 9.0
_MIN_SHRINKAGE = 0.1
# The measure of a difference in size. That of the period and the embedding's two follow it.
_SIZE_MEASURE = -4
_STEEPEST_SIZE_SLOPE = 5.0
_MIN_RETURNED = 15


def upright(rows: Floats) -> Floats:
    """A column of 1 and -1 that turns most beats the same way up. No match depends on it."""
    wave = rows[:, ECG_WAVE]
    wave = wave - np.median(wave[:, ECG_VIEWS[0]], axis=1, keepdims=True)
    early, t_wave = wave[:, 14:23], wave[:, 36:50]
    lean = (early * np.abs(early)).sum(axis=1) + 0.3 * t_wave.sum(axis=1)
    return np.where(lean < 0, -1.0, 1.0)[:, None]


def inputs(rows: Floats, turn: Floats) -> Floats:
    wave = unit_rows(rows[:, ECG_WAVE]) * turn
    slopes = wave[:, 1:] - wave[:, :-1]
    slow = (unit_rows(wave[:, ECG_VIEWS[0]]), unit_rows(wave[:, ECG_VIEWS[2]]))
    parts = [wave, np.arcsinh(40 * slopes), *slow, rows[:, LOG_PERIOD, None]]
    return np.concatenate(parts, axis=1, dtype=np.float32)


def embed(network: Arrays, rows: Floats, turn: Floats) -> Floats:
    values = (inputs(rows, turn) - network["centre"]) / network["scale"]
    values = values @ network["in.weights"] + network["in.biases"]
    for weights, biases in zip(network["weights"], network["biases"], strict=True):
        values = values + np.maximum(values, 0) @ weights + biases
    values = np.maximum(values, 0) @ network["out.weights"] + network["out.biases"]
    return values / np.sqrt(squared(values))[:, None]


class Directions:
    """Where a template points as a whole, and in each of its stretches."""

    def __init__(self, network: Arrays, template: Arrays, whitening: Arrays) -> None:
        self._network, self._shape = network, template["mean"][SHAPE]
        self._turn, self._whitening = upright(template["mean"][None]), whitening
        each = self._embedded(template["stretches"])
        whole = each.mean(axis=0)
        self._directions = np.vstack([whole / np.linalg.norm(whole), each]).T

    def measures(self, evidence: Floats) -> Floats:
        """How far the evidence points from the whole, and from the nearest part."""
        rows = facing(evidence[:, MEAN], self._shape)
        cosines = self._embedded(rows) @ self._directions
        return np.log(1.02 - np.array([cosines[:, 0], cosines.max(axis=1)]).T)

    def _embedded(self, rows: Floats) -> Floats:
        return whiten(self._whitening, embed(self._network, rows, self._turn))


@dataclass(frozen=True)
class Wearer:
    """The embedding of each stretch of all their sittings, and the log size of their beats."""

    directions: Floats
    enrolled_size: float
    other_day_sizes: Floats


def fit_whitening(wearers: Sequence[Wearer], background: Arrays) -> Arrays:
    """That background, with a whitening and the line that judges whitened measures.

    Half of the covariance is how people differ, and half is how one person varies. Fewer people
    tell less about it, so it is shrunk towards the identity by dimensions per person.
    """
    people = [wearer.directions for wearer in wearers]
    centre = np.mean([own.mean(axis=0) for own in people], axis=0)
    total = _covariance([own - centre for own in people])
    within = _covariance([own - own.mean(axis=0) for own in people])
    variances, axes = np.linalg.eigh((total + within) / 2)
    shrinkage = max(len(centre) / len(people), _MIN_SHRINKAGE)
    slopes = background["slopes"].copy()
    slopes[_SIZE_MEASURE] = min(slopes[_SIZE_MEASURE], -_size_slope(wearers))
    fitted = {
        "centre": centre,
        "projection": axes / np.sqrt(variances * len(centre) + shrinkage),
        "slopes": slopes,
        "intercept": background["intercept"] + _LOST_LOG_ODDS,
    }
    return background | nested(WHITENING, fitted)


def _size_slope(wearers: Sequence[Wearer]) -> float:
    """One sensor has one gain, so size tells people apart as far as it lasts to another day.

    This is the slope of the log likelihood ratio, if both kinds of difference are exponential.
    """
    returned = [wearer for wearer in wearers if len(wearer.other_day_sizes)]
    if len(returned) < _MIN_RETURNED:
        return 0.0
    enrolled = np.array([wearer.enrolled_size for wearer in returned])
    apart = np.array([np.abs(w.other_day_sizes[:, None] - enrolled).mean(axis=0) for w in returned])
    own, others = apart.diagonal().mean(), apart[~np.eye(len(apart), dtype=bool)].mean()
    return float(min(1 / (own + 1e-6) - 1 / (others + 1e-6), _STEEPEST_SIZE_SLOPE))


def _covariance(deviations: Sequence[Floats]) -> Floats:
    """Everyone counts equally. It is scaled to a trace of one, unless nothing varies."""
    mean = np.mean([own.T @ own / len(own) for own in deviations], axis=0, dtype=float)
    return np.asarray(mean / (np.trace(mean) + 1e-12))


def whiten(whitening: Arrays, directions: Floats) -> Floats:
    """With no whitening, they stay as they are."""
    if not whitening:
        return directions
    values = (directions - whitening["centre"]) @ whitening["projection"]
    return np.asarray(values / np.sqrt(squared(values) + 1e-24)[:, None])


def unwhitened(background: Arrays) -> Arrays:
    """The model that a site's was built on, for comparisons that the site has not measured."""
    return {name: a for name, a in background.items() if not name.startswith(f"{WHITENING}.")}
