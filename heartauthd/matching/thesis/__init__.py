"""What `acdct` and `hrv` share: the record, the filters and the forest of Santos (2016)."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.matching import forest, intruders
from heartauthd.matching.method import Arrays, Cohort, Method, Sitting, seed_from, stacked
from heartauthd.signals.beats import Beats
from heartauthd.signals.filters import THESIS_RATE_HZ, Spectrum, thesis_filter
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Window

_KEPT_S = 20
_ECG_RATE_HZ = 500
_INTRUDERS = 300


class ThesisMethod(Method):
    """One row of features per record, channel after channel, judged by the owner's own forest."""

    per_channel: int
    attempt_s = 120.0

    def __init__(self, name: str, kind: Kind) -> None:
        super().__init__(name, kind)
        # The thesis records 25 s of PPG, and takes ECG in the 20 s records of ECG-ID.
        record_s = 25 if kind is Kind.PPG else _KEPT_S
        self.windowing = Windowing(record_s, record_s, hop_s=5)
        self.least_enrolment_s = 50.0 if kind is Kind.PPG else _KEPT_S - 0.5
        self.live_enrolment_s = 120.0 if kind is Kind.PPG else 60.0

    @abstractmethod
    def channel_features(self, trace: Floats, rate_hz: float) -> Floats:
        """`per_channel` features of one filtered channel."""

    def features(self, window: Window, beats: Beats) -> Floats:
        rate_hz = THESIS_RATE_HZ if self.kind is Kind.PPG else _ECG_RATE_HZ
        row = [self.channel_features(self.filtered(c, window), rate_hz) for c in window.values.T]
        return np.concatenate(row)[None]

    def filtered(self, channel: Floats, window: Window) -> Floats:
        scored = (channel - channel.mean()) / (channel.std() or 1.0)
        spectrum = Spectrum(scored, window.rate_hz)
        if self.kind is Kind.ECG:  # The thesis read ECG-ID's ready-filtered channel.
            return spectrum.band(0.8, 40.0, _ECG_RATE_HZ)
        # At 100 Hz whatever the sensor's rate, so that orders and lags mean what they did there.
        return thesis_filter(spectrum.resampled(THESIS_RATE_HZ))[: _KEPT_S * THESIS_RATE_HZ]

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        people = intruders.balanced_rows(cohorts, rng)
        return intruders.fit_mixture([rows.reshape(-1, self.per_channel) for rows in people], rng)

    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        own = stacked(sittings)
        # Intruders get the owner's differences between channels. Otherwise the forest would
        # tell them apart by the sensor's LEDs, which a real intruder shares.
        channels = rng.choice(own, _INTRUDERS).reshape(_INTRUDERS, -1, self.per_channel)
        drawn = intruders.draw(background, _INTRUDERS, rng)[:, None, : self.per_channel]
        others = (drawn + channels - channels[:, :1]).reshape(_INTRUDERS, -1)
        # Repeating the owner's rows balances the classes in every tree's sample.
        own = np.resize(own, (max(len(own), _INTRUDERS), own.shape[1]))
        rows = np.concatenate([own, others])
        return forest.grow(rows, np.arange(len(rows)) < len(own), seed_from(rng), n_estimators=100)

    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        return forest.owner_probability(template, evidence)
