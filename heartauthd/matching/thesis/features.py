"""The two kinds of features of Santos (2016): AC/DCT, and the statistics of beat intervals."""

from dataclasses import replace

import numpy as np
from scipy import fft

from heartauthd.common.vocabulary import Kind
from heartauthd.matching.thesis import Recipe, ThesisMethod
from heartauthd.signals import ecg, ppg
from heartauthd.signals.samples import Floats

_ECG_COEFFICIENTS = 10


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

    def __init__(self, name: str, kind: Kind, recipe: Recipe | None = None) -> None:
        super().__init__(name, kind, recipe)
        if kind is Kind.PPG:
            self.haste, self.rarity_weight = 3.0, 0.4

    @property
    def published(self) -> Recipe:
        if self.kind is Kind.ECG:
            return Recipe(20, _ECG_COEFFICIENTS, derivatives=False)
        return Recipe(20, 4)

    @property
    def to_verify(self) -> Recipe:
        if self.kind is Kind.ECG:
            return replace(self.published, record_s=5)
        return Recipe(5, 6, lags=33, extended=True)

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

    @property
    def published(self) -> Recipe:
        return Recipe(20, 0, derivatives=False)

    @property
    def to_verify(self) -> Recipe:
        return replace(self.published, record_s=10)

    @property
    def per_channel(self) -> int:
        return 7

    def channel_features(self, record: Floats) -> Floats:
        beats = (ecg if self.kind is Kind.ECG else ppg).find_beats(record, self.rate_hz)
        if beats is None:
            return np.full(self.per_channel, np.nan)  # The record then counts as no evidence.
        return interval_statistics(np.diff(beats.anchors_s))
