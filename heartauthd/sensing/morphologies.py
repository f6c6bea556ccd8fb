"""Every kind of ECG beat that a wearer has shown, the odd ones too.

A heart can switch to another shape for minutes: a bundle branch block comes and goes, a pacemaker
takes over. Single beats of that shape nearly always came first, or usual ones still come between.
"""

from dataclasses import replace

import numpy as np

from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.beats.shapes import SHAPE
from heartauthd.matching.observer import Reading
from heartauthd.signals.beats import squared
from heartauthd.signals.samples import Floats

_MAX_BEATS = 500
_NEW = 0.02  # Squared distance from every beat that is kept.


def every_beat(method: BeatShapes, reading: Reading) -> Floats:
    if reading.observation and reading.beats.clean.all():
        return reading.observation.rows
    beats = replace(reading.beats, clean=np.ones_like(reading.beats.clean))
    return method.features(reading.window, beats)


class Morphologies:
    def __init__(self, known: Floats | None = None) -> None:
        self.beats = known

    def add(self, rows: Floats) -> None:
        """Only new shapes are kept, so that an hour of usual beats does not push out a rare one."""
        for row in rows[np.isfinite(rows).all(axis=1)].astype(float):
            if self.beats is None:
                self.beats = row[None]
            elif squared(self.beats[:, SHAPE] - row[SHAPE]).min() > _NEW:
                self.beats = np.vstack([self.beats[1 - _MAX_BEATS :], row])
