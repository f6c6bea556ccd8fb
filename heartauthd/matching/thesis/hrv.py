"""The thesis's baseline: seven statistics of the beat intervals (Santos 2016, section 4.6.3)."""

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.matching.thesis import ThesisMethod
from heartauthd.signals import ecg, ppg
from heartauthd.signals.samples import Floats


def interval_statistics(intervals_s: Floats) -> Floats:
    """RMSSD, mean heart rate, longest, shortest, mean and median interval, SD of heart rate."""
    rates_bpm = 60 / intervals_s
    rmssd = np.sqrt(np.mean(np.diff(intervals_s) ** 2))
    spans = (intervals_s.max(), intervals_s.min(), intervals_s.mean(), np.median(intervals_s))
    return np.array([rmssd, rates_bpm.mean(), *spans, rates_bpm.std(ddof=1)])


class Hrv(ThesisMethod):
    per_channel = 7

    def channel_features(self, trace: Floats, rate_hz: float) -> Floats:
        beats = (ecg if self.kind is Kind.ECG else ppg).find_beats(trace, rate_hz)
        if beats is None:
            return np.full(self.per_channel, np.nan)  # The window then counts as no evidence.
        return interval_statistics(np.diff(beats.anchors_s))
