"""What an emulated band senses: a recording, or a simulated person."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from scipy import signal

from heartauthd.common.vocabulary import Kind
from heartauthd.recordings import open_recording
from heartauthd.signals.samples import Motion, Samples
from heartauthd.sources.simulator import simulate


@dataclass
class Wearer:
    heart: np.ndarray
    rate_hz: float
    motion_g: np.ndarray
    motion_rate_hz: float
    name: str = ""  # Only a simulated person has one.

    @classmethod
    def of(cls, recording, start_s=0, duration_s=np.inf):
        events = list(recording.events(start_s, duration_s))
        hearts, moves = ([e for e in events if isinstance(e, kind)] for kind in (Samples, Motion))
        heart = np.concatenate([block.values[:, 0] for block in hearts])
        motion = np.concatenate([block.magnitude_g for block in moves]) if moves else np.ones(2)
        return cls(
            heart - heart.mean(), hearts[0].rate_hz, motion, moves[0].rate_hz if moves else 1
        )

    @classmethod
    def recorded(cls, path, start_s=0, duration_s=np.inf):
        return cls.of(open_recording(path), start_s, duration_s)

    @classmethod
    @cache
    def simulated(cls, name, kind=Kind.ECG, start_s=0, duration_s=1500):
        """They sit still: the simulator's fidgeting would make a login depend on its moment."""
        wearer = cls.of(simulate(name, kind), start_s, duration_s)
        return cls(wearer.heart, wearer.rate_hz, np.ones(2), 1, f"{name}-{kind.name}-{start_s}")

    def heart_at(self, rate_hz):
        ratio = Fraction(rate_hz / self.rate_hz).limit_denominator(500)
        return signal.resample_poly(self.heart, ratio.numerator, ratio.denominator)

    def motion_at(self, times_s):
        return self.motion_g[
            np.minimum((times_s * self.motion_rate_hz).astype(int), len(self.motion_g) - 1)
        ]
