"""H10s as some owners find them: with no contact bits, and with timestamps that jump about."""

import numpy as np

from tests.rigs.polar import DATA, ECG, EPOCH_NS, H10, frame


class UnsteadyH10(H10):
    """Each ECG frame's timestamp is wrong by up to `jitter_s`. Its samples are right."""

    reports_contact, jitter_s = False, 0.03

    def emit(self):
        ecg = self.streams.pop(ECG, None)
        super().emit()
        while ecg is not None and ecg + self.frame_samples <= self.clock_s * self.rate_hz:
            payload = self.heart_payload(ecg, self.frame_samples)
            ecg += self.frame_samples
            error_s = np.random.default_rng(ecg).uniform(-self.jitter_s, self.jitter_s)
            last_ns = EPOCH_NS + round(((ecg - 1) / self.rate_hz + error_s) * 1e9)
            self.carrier.notify(self, DATA, frame(ECG, last_ns, *payload))
        if ecg is not None:
            self.streams[ECG] = ecg
