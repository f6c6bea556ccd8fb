"""The Angel Sensor's waveform service: bare samples, with no timestamps or sequence numbers.

So its streams are timed by counting their samples as they arrive.
"""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from enum import IntFlag

from heartauthd.bluetooth.client import Client
from heartauthd.bluetooth.polar.frames import unpack_integers
from heartauthd.common.errors import Unavailable
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Event, Floats, Motion, Samples

_BLOCK_S = 0.25
# Packets this late are held back. If the stream has not caught up after the patience, samples
# were lost. Less loss than this cannot be told from radio delay.
_LATE_S = 0.25
_PATIENCE_S = 1.0
_CLOCK_TOLERANCE = 0.01
_APART_S, _APART_FOR_S = 1.0, 5.0


class Feature(IntFlag):
    OPTICAL = 1
    MAGNITUDE = 2
    XYZ = 4
    ACOUSTIC = 8
    GYROSCOPE = 16


@dataclass(frozen=True)
class Features:
    mask: Feature
    motion_rate_hz: int | None

    @classmethod
    def from_bytes(cls, data: bytes) -> "Features | None":
        if not data:
            return None
        mask, at = Feature(data[0] & 0x1F), 1
        if Feature.OPTICAL in mask:
            at += 1 + 2 * (data[1] if len(data) > 1 else 0)  # A count, then the wavelengths.
        has_rate = mask & (Feature.MAGNITUDE | Feature.XYZ) and len(data) > at and data[at] >= 10
        return cls(mask, data[at] if has_rate else None)


def decode(data: bytes, channels: int, width: int, signed: bool) -> Floats:
    """Whole frames of one value a channel; a trailing part is ignored."""
    whole = len(data) - len(data) % (channels * width)
    return unpack_integers(data[:whole], width, signed).reshape(-1, channels).astype(float)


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


async def _read_features(client: Client) -> Features | None:
    profile, characteristic = client.profile, client.find(client.profile.gatt.features)
    if not characteristic:
        return None
    features = Features.from_bytes(bytes(await client.read_gatt_char(characteristic)))
    if features and Feature.OPTICAL not in features.mask and profile.heart.kind is Kind.PPG:
        cause = f"this {profile.model} reports no optical waveform"
        raise Unavailable(cause, "Update its firmware.")
    return features


@asynccontextmanager
async def stream(client: Client) -> AsyncIterator[bool]:
    """Subscribe, which starts the streams. Yields whether there is a motion stream."""
    gatt, heart, motion = client.profile.gatt, client.profile.heart, client.profile.motion
    features = await _read_features(client)
    began_s, stack, tether = time.monotonic(), AsyncExitStack(), None

    async def subscribe(
        uuid: str, rate_hz: float, size: int, event_of: Callable[[Block], Event]
    ) -> ArrivalClock:
        clock = ArrivalClock(rate_hz, size)

        def notified(packet: bytes) -> None:
            if len(packet) < size:
                client.events.dropped_frames += 1
                return
            now_s = time.monotonic()
            client.events.heard(uuid)
            clock.begin_at(max(0.0, now_s - began_s - len(packet) / size / rate_hz))
            if block := clock.add(packet, now_s):
                client.events.put(event_of(block))
                if tether:
                    tether.pull(now_s)

        client.events.expect(uuid)
        await stack.enter_async_context(client.subscription(uuid, notified))
        return clock

    def samples_of(block: Block) -> Samples:
        values = decode(block.data, len(heart.channels), heart.sample_bytes, signed=True)
        scale = heart.counts_per_mv if heart.kind is Kind.ECG else 1.0
        return Samples(block.start_s, heart.rate_hz, values / scale, block.after_gap)

    async with stack:
        motion_clock = None
        if motion and gatt.motion and client.find(gatt.motion):
            rate_hz = (features and features.motion_rate_hz) or motion.rate_hz

            def motion_of(block: Block) -> Motion:
                counts = decode(block.data, 1, heart.sample_bytes, signed=False)[:, 0]
                return Motion(block.start_s, rate_hz, counts / motion.counts_per_g)

            motion_clock = await subscribe(gatt.motion, rate_hz, heart.sample_bytes, motion_of)
        size = heart.sample_bytes * len(heart.channels)
        heart_clock = await subscribe(gatt.data, heart.rate_hz, size, samples_of)
        if motion_clock:
            tether = Tether(heart_clock, motion_clock)
        yield motion_clock is not None
