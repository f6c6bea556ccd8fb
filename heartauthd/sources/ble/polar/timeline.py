"""Places Polar frames in time. The true rate and all gaps come from their timestamps."""

from collections import deque
from dataclasses import dataclass

from heartauthd.sources.ble.polar.frames import Frame

_LONGEST_SILENCE_S = 60.0
_RATE_TOLERANCE = 0.05


@dataclass(frozen=True)
class Placed:
    frame: Frame
    start_s: float
    rate_hz: float
    after_gap: bool


class DeviceClock:
    """Maps the device's clock, which is often unset and may be reset, onto the source's."""

    def __init__(self) -> None:
        self._origin_ns: int | None = None
        self.latest_s = 0.0

    def seconds(self, stamp_ns: int) -> float | None:
        """None for a time that cannot follow what has been seen."""
        if self._origin_ns is None:
            return None
        time_s = (stamp_ns - self._origin_ns) / 1e9
        return time_s if abs(time_s - self.latest_s) < _LONGEST_SILENCE_S else None

    def restart(self, stamp_ns: int, length_s: float) -> None:
        """Put a frame of this length right after everything so far."""
        self._origin_ns = stamp_ns - round((self.latest_s + length_s) * 1e9)


class Timeline:
    """One stream's frames. `rates_hz` are the rates it may have; the first is the likeliest."""

    def __init__(self, clock: DeviceClock, rates_hz: tuple[float, ...]) -> None:
        self.dropped = 0
        self._clock = clock
        self._rates_hz = rates_hz
        self._rate_hz = rates_hz[0]
        self._measured = False
        self._last_s: float | None = None
        self._last_implied_hz = 0.0
        self._counts: deque[int] = deque(maxlen=8)
        self._stray: Frame | None = None

    def add(self, frame: Frame) -> list[Placed]:
        end_s = self._clock.seconds(frame.last_ns)
        stray, self._stray = self._stray, None
        follows = stray is not None and 0 < frame.last_ns - stray.last_ns < 5e9
        if end_s is not None and (self._last_s is None or end_s > self._last_s):
            if stray and follows and self._last_s is None:  # Another stream has set the clock.
                return self._place(stray) + self._place(frame)
            self.dropped += stray is not None
            return self._place(frame)
        # A time that does not fit is garbage, unless the next frame follows on from it.
        if stray is None or not follows:
            self.dropped += stray is not None
            self._stray = frame
            return []
        implied_hz = len(frame.counts) * 1e9 / (frame.last_ns - stray.last_ns)
        if self._possible(implied_hz):
            self._rate_hz = implied_hz
        self._clock.restart(stray.last_ns, len(stray.counts) / self._rate_hz)
        self._last_s = None
        return self._place(stray) + self._place(frame)

    def _possible(self, rate_hz: float) -> bool:
        return any(abs(rate_hz / known - 1) < _RATE_TOLERANCE for known in self._rates_hz)

    def _place(self, frame: Frame) -> list[Placed]:
        end_s, count = self._clock.seconds(frame.last_ns), len(frame.counts)
        if end_s is None:
            self.dropped += 1
            return []
        joins = self._last_s is not None and self._joins(count, end_s - self._last_s)
        short = bool(self._counts) and count < min(self._counts)
        if self._last_s is not None and not joins and short:
            # Cut off between two samples: what is left would be put at the wrong time.
            self.dropped += 1
            self._counts.append(min(self._counts) - 1)
            return []
        self._counts.append(count)
        self._last_s = end_s
        self._clock.latest_s = max(self._clock.latest_s, end_s)
        return [Placed(frame, end_s - count / self._rate_hz, self._rate_hz, not joins)]

    def _joins(self, count: int, span_s: float) -> bool:
        implied_hz, before_hz = count / span_s, self._last_implied_hz
        self._last_implied_hz = implied_hz
        if abs(span_s * self._rate_hz - count) < max(0.75, 0.01 * count):
            self._rate_hz += (0.2 if self._measured else 1) * (implied_hz - self._rate_hz)
        elif self._possible(implied_hz) and (
            not self._measured or abs(before_hz / implied_hz - 1) < 0.005
        ):
            self._rate_hz = implied_hz
        else:
            return False
        self._measured = True
        return True
