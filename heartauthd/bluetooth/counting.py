"""Times streams of bare samples, which carry no timestamps, by counting them as they arrive."""

from dataclasses import dataclass

_BLOCK_S = 0.25
# Packets this late are held back. If the stream has not caught up after the patience, samples
# were lost. Less loss than this cannot be told from radio delay.
_LATE_S = 0.25
_PATIENCE_S = 1.0
_CLOCK_TOLERANCE = 0.01
_APART_S, _APART_FOR_S = 1.0, 5.0


@dataclass(frozen=True)
class Block:
    start_s: float
    data: bytes
    after_gap: bool


class ArrivalClock:
    """Times one stream by counting its frames, and finds loss as a shortfall against the host."""

    def __init__(self, rate_hz: float, frame_bytes: int) -> None:
        self._bytes_per_s = rate_hz * frame_bytes
        self._frame_bytes = frame_bytes
        self._held = bytearray()
        self._on_time = 0  # How many of the held bytes came before the stream fell behind.
        self._start_s = 0.0
        self._after_gap = False
        self._offset_s: float | None = None
        self._heard_s = 0.0
        self._late_since_s: float | None = None

    def begin_at(self, start_s: float) -> None:
        if self._offset_s is None:
            self._start_s = start_s

    @property
    def position_s(self) -> float:
        return self._start_s + len(self._held) / self._bytes_per_s

    def shift(self, seconds: float) -> None:
        if self._offset_s is not None:
            self._start_s += seconds
            self._offset_s -= seconds

    def add(self, packet: bytes, host_s: float) -> Block | None:
        self._held += packet[: len(packet) - len(packet) % self._frame_bytes]
        # The offset between the two clocks is the least delay so far, which may drift upwards.
        delay_s = offset_s = host_s - self.position_s
        if self._offset_s is not None:
            drift_s = _CLOCK_TOLERANCE * min(host_s - self._heard_s, _PATIENCE_S)
            offset_s = min(delay_s, self._offset_s + drift_s)
        self._offset_s, self._heard_s = offset_s, host_s
        late_s = delay_s - offset_s
        if late_s <= _LATE_S:
            self._late_since_s, self._on_time = None, len(self._held)
            return self._release() if len(self._held) >= _BLOCK_S * self._bytes_per_s else None
        if self._late_since_s is None:
            self._late_since_s = host_s
        if host_s - self._late_since_s < _PATIENCE_S:
            return None
        # The loss lies somewhere among the late packets, so none of them can be used.
        last = self._release()
        self._start_s += len(self._held) / self._bytes_per_s + late_s
        self._held.clear()
        self._late_since_s, self._after_gap = None, True
        return last

    def _release(self) -> Block | None:
        if not self._on_time:
            return None
        block = Block(self._start_s, bytes(self._held[: self._on_time]), self._after_gap)
        self._start_s += self._on_time / self._bytes_per_s
        del self._held[: self._on_time]
        self._on_time, self._after_gap = 0, False
        return block


class Tether:
    """Keeps one stream on the clock of another from the same device.

    A host that falls behind takes the delay for loss, and by another amount in each stream. Left
    apart, no second of heart signal would ever meet its motion again.
    """

    def __init__(self, leader: ArrivalClock, follower: ArrivalClock) -> None:
        self._leader, self._follower = leader, follower
        self._since_s, self._least_s = 0.0, 0.0

    def pull(self, host_s: float) -> None:
        apart_s = self._leader.position_s - self._follower.position_s
        if abs(apart_s) <= _APART_S or apart_s * self._least_s <= 0:
            self._since_s, self._least_s = host_s, apart_s
        self._least_s = min(self._least_s, apart_s, key=abs)
        if abs(self._least_s) <= _APART_S:
            self._least_s = 0.0
        elif host_s - self._since_s >= _APART_FOR_S:
            self._follower.shift(self._least_s)
            self._least_s = 0.0
