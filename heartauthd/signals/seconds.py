"""Cuts the heart and motion streams, however they are packeted, into aligned seconds."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from heartauthd.signals.samples import Event, Floats, Motion, Rssi, Samples

# Motion travels in its own packets and may trail the heart signal by this much.
MOTION_LAG_S = 4
_MOTION_KEPT_S = 60.0
_MAX_READINGS = 2**14
_CLOCK_JUMP_S = 0.5


@dataclass(frozen=True, kw_only=True)
class Second(Samples):
    """One second of unbroken signal, the thesis's short buffer, and what was measured with it."""

    motion_g: Floats
    motion_rate_hz: float
    axes_g: Floats | None = None
    # Rows of time and dBm, if the source records the link's strength.
    rssi: Floats | None = None

    @property
    def motion(self) -> Motion:
        return Motion(self.start_s, self.motion_rate_hz, self.motion_g, self.axes_g)


class Slicer:
    """Feed it events; it gives back each second once its motion is known or overdue."""

    def __init__(self, has_motion: bool) -> None:
        self._has_motion = has_motion
        self._rest: Samples | None = None
        self._carry = 0.0  # Fraction of a sample carried over, for rates that are not whole.
        self._waiting: deque[Samples] = deque()
        self._motion: deque[Motion] = deque()
        self._rssi: Floats | None = None

    def feed(self, event: Event) -> list[Second]:
        if isinstance(event, Samples):
            self._cut(event)
        elif isinstance(event, Motion):
            self._motion.append(event)
            while self._motion[0].end_s < event.start_s - _MOTION_KEPT_S:
                self._motion.popleft()
        elif isinstance(event, Rssi):
            held = event.readings[:0] if self._rssi is None else self._rssi[-_MAX_READINGS:]
            self._rssi = np.concatenate([held, event.readings])
        seconds = []
        while self._waiting and (len(self._waiting) > MOTION_LAG_S or self._motion_known()):
            seconds.append(self._with_motion(self._waiting.popleft()))
        return seconds

    def flush(self) -> list[Second]:
        """The whole seconds still waiting for motion when the source ends."""
        seconds = [self._with_motion(part) for part in self._waiting]
        self._waiting.clear()
        return seconds

    def _motion_known(self) -> bool:
        if not self._has_motion:
            return True
        return bool(self._motion) and self._motion[-1].end_s >= self._waiting[0].end_s - 0.05

    def _cut(self, block: Samples) -> None:
        rest, rate = self._rest, float(block.rate_hz)
        values, ambient, start, gap = block.values, block.ambient, float(block.start_s), True
        if rest and not block.after_gap and abs(block.start_s - rest.end_s) < _CLOCK_JUMP_S:
            values = np.concatenate([rest.values, values])
            if ambient is not None and rest.ambient is not None:
                ambient = np.concatenate([rest.ambient, ambient])
            start, gap = start - len(rest.values) / rate, rest.after_gap
        else:
            self._carry = 0.0

        def part(first: int, last: int) -> Samples:
            light = None if ambient is None else ambient[first:last]
            return Samples(start + first / rate, rate, values[first:last], gap, light)

        done = 0
        while done + (count := round(rate + self._carry)) <= len(values):
            self._waiting.append(part(done, done + count))
            self._carry += rate - count
            done, gap = done + count, False
        self._rest = part(done, len(values))

    def _with_motion(self, part: Samples) -> Second:
        start, end = part.start_s, part.end_s
        while self._motion and self._motion[0].end_s <= start:
            self._motion.popleft()
        pieces, rate = [], 0.0
        for block in self._motion:
            if block.start_s >= end:
                break
            rate = block.rate_hz
            first = max(0, round((start - block.start_s) * rate))
            pieces.append(block.part(first, round((end - block.start_s) * rate)))
        motion = np.concatenate([piece.magnitude_g for piece in pieces]) if pieces else np.empty(0)
        known = [piece.axes_g for piece in pieces if piece.axes_g is not None]
        axes = np.concatenate(known) if known and len(known) == len(pieces) else None
        rssi = None
        if self._rssi is not None:
            first, last = np.searchsorted(self._rssi[:, 0], (start - _CLOCK_JUMP_S, end - 1e-4))
            rssi, self._rssi = self._rssi[first:last], self._rssi[last:]
        return Second(**vars(part), motion_g=motion, motion_rate_hz=rate, axes_g=axes, rssi=rssi)
