"""Keeps the daemon from spending a user's few tries on signal that has been refused already.

It never sees the template, so waiting tells a thief nothing, and every try is still paid for.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from heartauthd.matching.beats import comparison
from heartauthd.matching.beats.shapes import SHAPE
from heartauthd.matching.method import Observation, Sitting
from heartauthd.signals.samples import Floats
from heartauthd.trust.wear import MOST_FAILURES, Lockout

# The squared distance between mean beats, beyond their noise, from which a strap sits differently.
_MOVED = 0.03
_LATEST_WINDOWS = 8
_LEAST_WAIT_S = 30.0
# Electrodes grow wet and a pulse settles, so even the same shape earns a try, ever more rarely.
_STALE_S, _STALER = 300.0, 3.0


class Refusals:
    def __init__(self, lockout: Lockout) -> None:
        self._lockout = lockout
        self._evidence: deque[Floats] = deque(maxlen=MOST_FAILURES)
        self._last_at = 0.0

    def add(self, observations: Sitting, now: float) -> None:
        if observations:
            self._evidence.append(comparison.accumulate(observations)[-1])
            self._last_at = now

    def is_new(self, latest: Sequence[Observation], now: float) -> bool:
        if not self._lockout.failures:
            self._evidence.clear()
        waited_s = now - self._last_at
        if not self._evidence or waited_s >= _STALE_S * _STALER ** (len(self._evidence) - 1):
            return True
        if waited_s < _LEAST_WAIT_S or len(latest) < _LATEST_WINDOWS:
            return False
        new = comparison.accumulate(list(latest)[-_LATEST_WINDOWS:])[-1]
        old = np.array(self._evidence)
        apart = comparison.facing(old[:, 2:], new[2:][SHAPE])[:, SHAPE] - new[2:][SHAPE]
        return bool((np.square(apart).sum(axis=1) - 2 * (old[:, 1] + new[1]) > _MOVED).all())
