"""Finds what one device's accelerometer shows: steps, swaying, stillness and double taps."""

from collections.abc import Iterator

import numpy as np

from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Motion
from heartauthd.signals.steps import StepCounter
from heartauthd.trust.events import DeviceEvent, Gait, Moved, Tapped

_USUAL_PACKET_S, _MAX_LAG_S = 1.05, 2.0


class MotionReader:
    """Each stream needs its own, since it has its own clock."""

    def __init__(self) -> None:
        self.gestures, self.steps = Gestures(), StepCounter()

    def read(self, motion: Motion) -> Iterator[DeviceEvent]:
        tapped = self.gestures.add(motion)
        lag_s = min(motion.end_s - motion.start_s - _USUAL_PACKET_S, _MAX_LAG_S)
        if self.steps.add(motion):
            yield Moved(Gait.STEPPING, lag_s)
        elif self.gestures.walking:
            yield Moved(Gait.SWAYING, lag_s)
        elif np.isfinite(motion.magnitude_g).any():
            yield Moved(Gait.STIRRING if self.gestures.stirring else Gait.STILL, lag_s)
        if tapped:
            yield Tapped()
