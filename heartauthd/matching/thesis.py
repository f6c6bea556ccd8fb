"""The methods `acdct` and `hrv`: the records, filters, features and forest of Santos (2016).

The thesis grows a forest for each owner, on the features themselves. That forest knows only the
impostors whom it was shown, and votes for the owner on many others. So the forest here is grown
once, across people, on how far a probe's features lie from a template's.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import fft

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.matching import classifier
from heartauthd.matching.beats.comparison import fit_metric, stretch_means
from heartauthd.matching.method import (
    COHORT,
    Arrays,
    Cohort,
    Method,
    Person,
    Sitting,
    nested,
    part,
    seed_from,
    stacked,
)
from heartauthd.signals import ecg, ppg
from heartauthd.signals.beats import Beats, squared
from heartauthd.signals.filters import THESIS_RATE_HZ, Spectrum, thesis_filter
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Mask, Window

_ECG_RATE_HZ = 500
# The FIR filters take 300 samples to settle.
_SETTLING_S = 3
_HOP_S = 4
_MIN_HEARD_S = 13
_COHORT_ROWS = 300

_SHRINKAGE = 3e-4
_STRETCH_RECORDS = 15
_IMPOSTORS_PER_GENUINE = 3
# How much the owner's own variation counts, beside that of people in general.
_OWN_VARIATION = 2.0
_MAX_RADII = 1.5
# Added to a squared distance, so that one near zero by chance is not taken for a perfect match.
_FLOOR = 0.3


@dataclass(frozen=True)
class Recipe:
    """How a record becomes features. `record_s` is its length after it was filtered.

    `extended` goes beyond the thesis. It adds each feature's square, so that the features' spread
    is compared as well as their mean, and last the log of the size that the z-score took out.
    """

    record_s: int
    coefficients: int
    derivatives: bool = True
    lags: int | None = None
    extended: bool = False


class ThesisMethod(Method):
    """A row of features for each record, channel after channel."""

    # For each kind: the recipe that the thesis chose, and that of the shipped background model.
    recipes: ClassVar[dict[Kind, tuple[Recipe, Recipe]]]
    attempt_s = 120.0
    shuffles = 3
    # Taken off the score, divided by the number of windows: an early stop must be surer.
    early_penalty = 1.0
    rarity_weight = 0.2

    def __init__(self, name: str, kind: Kind, recipe: Recipe | None = None) -> None:
        super().__init__(name, kind)
        self.published, self.to_verify = self.recipes[kind]
        self.recipe = recipe or self.to_verify
        is_ppg = kind is Kind.PPG
        # PPG is taken at 100 Hz whatever the sensor's rate, so that the filters' orders and the
        # lags mean what they did in the thesis.
        self.rate_hz = THESIS_RATE_HZ if is_ppg else _ECG_RATE_HZ
        window_s = self.recipe.record_s + (_SETTLING_S if is_ppg else 0)
        self.windowing = Windowing(window_s, window_s, min(_HOP_S, window_s - 1))
        self.long_attempts_score_higher = is_ppg
        self.min_enrolment_s = 30.0 if is_ppg else 14.0
        self.live_enrolment_s = 120.0 if is_ppg else 60.0

    @property
    @abstractmethod
    def per_channel(self) -> int:
        """The number of features of one channel."""

    @abstractmethod
    def channel_features(self, record: Floats) -> Floats:
        """Of one filtered channel of one record."""

    def filtered(self, channel: Floats, rate_hz: float) -> Floats:
        z_scored = (channel - channel.mean()) / (channel.std() or 1.0)
        spectrum = Spectrum(z_scored, rate_hz)
        if self.kind is Kind.ECG:  # The thesis read ECG-ID's ready-filtered channel.
            return spectrum.band(0.8, 40.0, self.rate_hz)
        return thesis_filter(spectrum.resampled(self.rate_hz))

    def features(self, window: Window, beats: Beats) -> Floats:
        return self.records(window)

    def records(self, window: Window) -> Floats:
        """A window that is longer than a record is cut into records, as in section 4.3.4."""
        # AC/DCT is blind to the scale, so it can be put back for the recipe that wants it.
        traces = [self.filtered(c, window.rate_hz) * c.std() for c in window.values.T]
        size = self.recipe.record_s * self.rate_hz
        # A sensor's second may be a sample short, so a record may be too.
        count = max(1, int(len(traces[0]) / size + 0.05))
        rows = []
        for start in range(0, count * size, size):
            rows.append([self.channel_features(trace[start : start + size]) for trace in traces])
        return np.reshape(rows, (count, -1))

    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        """The mean of each channel's features, and their covariance."""
        rows = stacked(sittings).astype(float)
        if COHORT in background:
            return self._owners_forest(rows, background[COHORT], rng)
        channels = rows.reshape(len(rows), -1, self.per_channel)
        deviations = channels - channels.mean(axis=0)
        # A pulse wave drifts, so the end of a sitting says most about what comes after it.
        weights = np.concatenate([np.linspace(0.1, 1.9, len(stacked([s]))) for s in sittings])
        return {
            "mean": np.average(channels, axis=0, weights=weights),
            "covariance": np.einsum("rci,rcj->cij", deviations, deviations) / len(rows),
        }

    def _owners_forest(self, own: Floats, cohort: Floats, rng: np.random.Generator) -> Arrays:
        """The thesis's own verifier, for a user who brings real impostors."""
        # Impostors get the owner's differences between channels. Otherwise the forest would
        # tell them apart by the sensor's LEDs, which a real impostor shares.
        channels = rng.choice(own, _COHORT_ROWS).reshape(_COHORT_ROWS, -1, self.per_channel)
        drawn = rng.choice(cohort, _COHORT_ROWS)[:, None, : self.per_channel]
        others = (drawn + channels - channels[:, :1]).reshape(_COHORT_ROWS, -1)
        # Repeating the owner's rows balances the classes in every tree's sample.
        own = np.resize(own, (max(len(own), _COHORT_ROWS), own.shape[1]))
        rows = np.concatenate([own, others])
        forest = classifier.grow_forest(rows, np.arange(len(rows)) < len(own), seed_from(rng))
        return nested("forest", forest)

    def can_score(self, template: Arrays) -> bool:
        return "roots" not in template  # That is a bare forest, grown on records of 20 s.

    def accumulate(self, observations: Sitting) -> Floats:
        """After each window: the number of windows so far, and the mean of their rows."""
        counts = np.arange(1, len(observations) + 1)[:, None]
        sums = super().accumulate(observations).cumsum(axis=0, dtype=float)
        return np.hstack([counts, sums / counts])

    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        """Every channel must match, so the score is that of the least alike."""
        if forest := part("forest", template):
            scores = classifier.owner_probability(forest, evidence[:, 1:])
        else:
            metric, counts = part("metric", background), evidence[:, 0]
            probes = np.hsplit(evidence[:, 1:], len(template["mean"]))
            channels = zip(template["mean"], template["covariance"], probes, strict=True)
            measures = [self._measures(metric, *channel, counts) for channel in channels]
            odds = [classifier.log_odds(background, each) for each in measures]
            scores = np.min(odds, axis=0) - self.early_penalty / counts
        return np.where(self._is_enough(evidence[:, 0]), scores, np.nan)

    def pool(self, scores: Floats) -> Floats:
        return scores  # The evidence is already a running mean.

    def _is_enough(self, windows: Floats | int) -> Mask:
        heard_s = self.windowing.min_s + (windows - 1) * self.windowing.hop_s
        return np.asarray(heard_s >= _MIN_HEARD_S)

    def _measures(
        self, metric: Arrays, mean: Floats, covariance: Floats, probes: Floats, counts: Floats
    ) -> Floats:
        """What the forest sees of each probe: its distance, the template's breadth, its records."""
        projection = metric["projection"] * np.sqrt(metric["weights"])
        difference = (probes - mean) @ projection
        # Directions in which the owner varied while enrolling count for less.
        spread = np.eye(len(mean)) + _OWN_VARIATION * projection.T @ covariance @ projection
        distance = np.vecdot(difference @ np.linalg.inv(spread), difference)
        breadth = np.linalg.slogdet(spread)[1] / len(mean)
        # A likeness says more where few people are. But on a foreign sensor everyone is far from
        # the centre, so that counts only up to a limit.
        outward = (probes + mean) / 2 - metric["centre"]
        if self.recipe.extended:
            outward[:, -1] = 0  # The size itself depends on the sensor's unit.
        rarity = np.minimum(squared(outward @ projection), (_MAX_RADII * metric["radius"]) ** 2)
        relative = np.log(distance + _FLOOR) - self.rarity_weight * np.log(rarity + _FLOOR)
        return np.column_stack([relative, np.full(len(probes), breadth), np.log(counts)])

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        cohorts = [[person for person in cohort if person.enrolment] for cohort in cohorts]
        cohorts = [cohort for cohort in cohorts if len(cohort) > 1]
        stretches = [[self._stretches(p) for p in cohort] for cohort in cohorts]
        if not any(len(own) > 1 for people in stretches for own in people):
            raise BadInput("too few people, or too little signal, to fit a background model")
        # The metric's shrinkage treats all features alike, so they need one scale.
        scale = np.concatenate([own for people in stretches for own in people]).std(axis=0) + 1e-9
        metric = fit_metric([[own / scale for own in people] for people in stretches], _SHRINKAGE)
        metric["centre"] *= scale
        metric["projection"] /= scale[:, None]

        def evidence_of(probe: Sitting) -> Floats:
            rows = self.accumulate(probe)
            return rows[self._is_enough(rows[:, 0]), : 1 + self.per_channel]

        def measure(person: Person, tried: Floats) -> Floats:
            template = self.enrol(person.enrolment, {}, rng)
            first_channel = template["mean"][0], template["covariance"][0]
            return self._measures(metric, *first_channel, tried[:, 1:], tried[:, 0])

        trials = classifier.draw_trials(cohorts, evidence_of, measure, _IMPOSTORS_PER_GENUINE, rng)
        # Distance and a broad template count against a match, and more records for it.
        fitted = classifier.fit_classifier(*trials, favourable=2, seed=seed_from(rng))
        return nested("metric", metric) | fitted

    def _stretches(self, person: Person) -> Floats:
        """The mean features of each minute or so, in the first channel."""
        sittings = [s for s in person.sittings() if self._is_enough(len(s))] or person.enrolment
        each = (stacked([sitting])[:, : self.per_channel] for sitting in sittings)
        return np.concatenate([stretch_means(rows, _STRETCH_RECORDS, 4) for rows in each])


def autocorrelation(trace: Floats, lags: int | None = None) -> Floats:
    """From lag 0, by default to 10·log10(N), as R's `acf` has it."""
    centred = trace - trace.mean()
    lags = lags or int(10 * np.log10(len(trace)))
    products = np.correlate(np.concatenate([centred, np.zeros(lags)]), centred, "valid")
    return np.asarray(products / (products[0] or 1.0))


def ac_dct(trace: Floats, coefficients: int, lags: int | None = None) -> Floats:
    """The first DCT-II coefficients of the autocorrelation."""
    return np.asarray(fft.dct(autocorrelation(trace, lags), norm="ortho")[:coefficients])


def interval_statistics(intervals_s: Floats) -> Floats:
    """RMSSD, mean heart rate, longest, shortest, mean and median interval, SD of heart rate."""
    rates_bpm = 60 / intervals_s
    rmssd = np.sqrt(np.mean(np.diff(intervals_s) ** 2))
    spans = (intervals_s.max(), intervals_s.min(), intervals_s.mean(), np.median(intervals_s))
    return np.array([rmssd, rates_bpm.mean(), *spans, rates_bpm.std(ddof=1)])


class AcDct(ThesisMethod):
    """Section 5.3. To verify it takes the shortest records of the thesis's grid, since a wrist
    is seldom still for the 25 s that the longest need."""

    recipes: ClassVar = {
        Kind.ECG: (Recipe(20, 10, derivatives=False), Recipe(5, 10, derivatives=False)),
        Kind.PPG: (Recipe(20, 4), Recipe(5, 6, lags=33, extended=True)),
    }

    def __init__(self, name: str, kind: Kind, recipe: Recipe | None = None) -> None:
        super().__init__(name, kind, recipe)
        if kind is Kind.PPG:
            self.early_penalty, self.rarity_weight = 3.0, 0.4

    @property
    def per_channel(self) -> int:
        count = self.recipe.coefficients * (3 if self.recipe.derivatives else 1)
        return 2 * count + 1 if self.recipe.extended else count

    def channel_features(self, record: Floats) -> Floats:
        orders = range(3 if self.recipe.derivatives else 1)
        derivatives = (np.diff(record, order) for order in orders)
        coefficients, lags = self.recipe.coefficients, self.recipe.lags
        features = np.concatenate([ac_dct(each, coefficients, lags) for each in derivatives])
        if not self.recipe.extended:
            return features
        return np.concatenate([features, features**2, [np.log(record.std() or 1.0)]])


class Hrv(ThesisMethod):
    """Section 4.6.3, the thesis's baseline."""

    recipes: ClassVar = dict.fromkeys(
        Kind, (Recipe(20, 0, derivatives=False), Recipe(10, 0, derivatives=False))
    )
    per_channel = 7

    def channel_features(self, record: Floats) -> Floats:
        beats = (ecg if self.kind is Kind.ECG else ppg).find_beats(record, self.rate_hz)
        if beats is None:
            return np.full(self.per_channel, np.nan)  # The record then counts as no evidence.
        return interval_statistics(np.diff(beats.anchors_s))
