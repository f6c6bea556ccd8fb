"""Tells whether a strap now sits differently than it did when the template refused its signal.

It never sees the template, so its answer tells a thief nothing.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from heartauthd.matching.beats import comparison
from heartauthd.matching.beats.shapes import SHAPE
from heartauthd.matching.method import Observation, Sitting
from heartauthd.signals.samples import Floats
from heartauthd.trust.reasons import MAX_FAILURES

# The squared distance between mean beats, beyond their noise, from which a strap sits differently.
_MOVED = 0.03
_LATEST_WINDOWS = 8


class RefusedShapes:
    def __init__(self) -> None:
        self.evidence: deque[Floats] = deque(maxlen=MAX_FAILURES)

    def keep(self, observations: Sitting) -> None:
        if observations:
            self.evidence.append(comparison.accumulate(observations)[-1])

    def are_unlike(self, latest: Sequence[Observation]) -> bool:
        if not self.evidence or len(latest) < _LATEST_WINDOWS:
            return False
        new = comparison.accumulate(list(latest)[-_LATEST_WINDOWS:])[-1]
        old = np.array(self.evidence)
        apart = comparison.facing(old[:, 2:], new[2:][SHAPE])[:, SHAPE] - new[2:][SHAPE]
        return bool((np.square(apart).sum(axis=1) - 2 * (old[:, 1] + new[1]) > _MOVED).all())
