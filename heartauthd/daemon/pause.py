"""A user's pause, which may end by itself."""

import time
from math import inf

from heartauthd.common.vocabulary import Standing
from heartauthd.daemon import clock


class Pause:
    """`until` is in Unix seconds. It runs on the daemon's clock, which no date moves."""

    def __init__(self, standing: Standing) -> None:
        until = standing.paused_until
        self.set(standing.paused, None if until is None else until - time.time())

    def set(self, on: bool, for_s: float | None = None) -> None:
        self.on = on
        self.until = time.time() + for_s if on and for_s is not None else None
        self._ends_at = clock.now() + for_s if on and for_s is not None else inf

    @property
    def is_over(self) -> bool:
        return clock.now() >= self._ends_at
