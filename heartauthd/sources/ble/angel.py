"""The Angel Sensor's waveform service: bare samples, with no timestamps or sequence numbers."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from enum import IntFlag
from functools import partial

from bleak import BleakClient

from heartauthd.common.errors import Unavailable
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Event, Floats, Motion, Samples
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.sources.ble.integers import unpack_integers
from heartauthd.sources.ble.private import subscription
from heartauthd.sources.ble.profiles import Profile

_BLOCK_S = 0.25
# Packets this late are held back. If the stream has not caught up after the patience, samples
# were lost. Less loss than this cannot be told from radio delay.
_LATE_S = 0.25
_PATIENCE_S = 1.0
_CLOCK_TOLERANCE = 0.01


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

    def add(self, packet: bytes, host_s: float) -> Block | None:
        self._held += packet[: len(packet) - len(packet) % self._frame_bytes]
        offset_s = host_s - self._start_s - len(self._held) / self._bytes_per_s
        if self._offset_s is not None:
            drift_s = _CLOCK_TOLERANCE * min(host_s - self._heard_s, _PATIENCE_S)
            offset_s, behind_s = min(offset_s, self._offset_s + drift_s), offset_s
        else:
            behind_s = offset_s
        self._offset_s, self._heard_s = offset_s, host_s
        if behind_s - offset_s <= _LATE_S:
            self._late_since_s, self._on_time = None, len(self._held)
            return self._release() if len(self._held) >= _BLOCK_S * self._bytes_per_s else None
        if self._late_since_s is None:
            self._late_since_s = host_s
        if host_s - self._late_since_s < _PATIENCE_S:
            return None
        # The loss lies somewhere among the late packets, so none of them can be used.
        last = self._release()
        self._start_s += len(self._held) / self._bytes_per_s + behind_s - offset_s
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


@asynccontextmanager
async def stream(client: BleakClient, profile: Profile, inbox: Inbox) -> AsyncIterator[bool]:
    """Subscribe, which starts the streams. Yields whether there is a motion stream."""
    gatt, heart, motion = profile.gatt, profile.heart, profile.motion
    features = None
    if gatt.features and client.services.get_characteristic(gatt.features):
        features = Features.from_bytes(bytes(await client.read_gatt_char(gatt.features)))
    if features and Feature.OPTICAL not in features.mask and heart.kind is Kind.PPG:
        raise Unavailable(
            f"this {profile.model} reports no optical waveform", "Update its firmware."
        )
    began_s, stack = time.monotonic(), AsyncExitStack()

    async def subscribe(
        uuid: str, rate_hz: float, size: int, wrap: Callable[[Block], Event]
    ) -> None:
        clock = ArrivalClock(rate_hz, size)

        def notified(_characteristic: object, packet: bytearray) -> None:
            if len(packet) < size:
                inbox.dropped_frames += 1
                return
            now_s = time.monotonic()
            inbox.heard(uuid)
            clock.begin_at(max(0.0, now_s - began_s - len(packet) / size / rate_hz))
            if block := clock.add(bytes(packet), now_s):
                inbox.put(wrap(block))

        inbox.expect(uuid)
        await stack.enter_async_context(subscription(client, uuid, notified))

    def samples(block: Block) -> Samples:
        values = decode(block.data, len(heart.channels), heart.sample_bytes, signed=True)
        scale = heart.counts_per_mv if heart.kind is Kind.ECG else 1.0
        return Samples(block.start_s, heart.rate_hz, values / scale, block.after_gap)

    def magnitudes(rate_hz: float, counts_per_g: float, block: Block) -> Motion:
        counts = decode(block.data, 1, heart.sample_bytes, signed=False)[:, 0]
        return Motion(block.start_s, rate_hz, counts / counts_per_g)

    async with stack:
        has_motion = False
        if motion and gatt.motion and client.services.get_characteristic(gatt.motion):
            has_motion = True
            rate_hz = (features and features.motion_rate_hz) or motion.rate_hz
            wrap = partial(magnitudes, rate_hz, motion.counts_per_g)
            await subscribe(gatt.motion, rate_hz, heart.sample_bytes, wrap)
        await subscribe(gatt.data, heart.rate_hz, heart.sample_bytes * len(heart.channels), samples)
        yield has_motion
