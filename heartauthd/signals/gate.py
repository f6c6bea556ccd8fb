"""The dual-buffer motion gate of Santos (2016), algorithm 1."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.beats import deviation
from heartauthd.signals.samples import GateBounds, Window
from heartauthd.signals.seconds import Second

# A band whose resting magnitude lies outside the bounds would never open the gate. After this
# many steady seconds at one level, that level is taken as rest.
_RECENTRE_AFTER = 5


class MotionGate:
    """Judges each second still or moving, with bounds that follow the last still second."""

    def __init__(self, bounds: GateBounds, has_motion: bool) -> None:
        self._bounds = bounds
        self._has_motion = has_motion
        self._low, self._high = bounds.low_g, bounds.high_g
        self._steady_outside = 0

    def is_still(self, second: Second) -> bool:
        if not self._has_motion:
            return True
        motion = second.motion_g
        if len(motion) < 2:
            return False
        mean = float(motion.sum()) / len(motion)
        # A mean alone hides shaking.
        if not deviation(motion) < self._bounds.spread_g:
            self._steady_outside = 0
            return False
        if not self._low <= mean <= self._high:
            self._steady_outside += 1
            if self._steady_outside < _RECENTRE_AFTER or not 0.5 < mean < 1.5:
                return False
        self._steady_outside = 0
        self._low, self._high = mean - self._bounds.margin_g, mean + self._bounds.margin_g
        return True


@dataclass(frozen=True)
class Windowing:
    """A first window after `min_s` still seconds, then one every `hop_s`, up to `max_s` long."""

    min_s: int
    max_s: int
    hop_s: int


class RecordBuffer:
    """The long buffer: joins still seconds into windows, and empties on motion or a gap."""

    def __init__(self, kind: Kind, windowing: Windowing) -> None:
        self._kind = kind
        self._windowing = windowing
        self._seconds: deque[Second] = deque(maxlen=windowing.max_s)
        self._unreported = 0
        self._reported_s: float | None = None

    def add(self, second: Second, still: bool) -> Window | None:
        last = self.close() if second.after_gap or not still else None
        if not still:
            return last
        self._seconds.append(second)
        self._unreported += 1
        due = self._windowing.min_s if self._reported_s is None else self._windowing.hop_s
        return self._window() if self._unreported >= due else last

    def close(self) -> Window | None:
        """End the record. Overlapping windows hand over the seconds not yet reported."""
        overlapping = self._windowing.hop_s < self._windowing.min_s
        tail = overlapping and self._unreported and self._reported_s is not None
        window = self._window() if tail else None
        self._seconds.clear()
        self._unreported, self._reported_s = 0, None
        return window

    def _window(self) -> Window:
        first = self._seconds[0]
        values = np.concatenate([second.values for second in self._seconds])
        rate = sum(second.rate_hz for second in self._seconds) / len(self._seconds)
        fresh_s = first.start_s if self._reported_s is None else self._reported_s
        self._unreported, self._reported_s = 0, self._seconds[-1].end_s
        return Window(self._kind, first.start_s, rate, values, fresh_s)
