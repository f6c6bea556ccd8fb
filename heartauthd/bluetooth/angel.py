"""The Angel Sensor's waveform service: bare samples, with no timestamps or sequence numbers."""

import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from enum import IntFlag
from functools import partial

from bleak import BleakClient

from heartauthd.bluetooth.counting import ArrivalClock, Block, Tether
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.bluetooth.polar.frames import unpack_integers
from heartauthd.bluetooth.private import subscription
from heartauthd.bluetooth.profiles import Profile
from heartauthd.common.errors import Unavailable
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Event, Floats, Motion, Samples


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
    began_s, stack, tether = time.monotonic(), AsyncExitStack(), None

    async def subscribe(
        uuid: str, rate_hz: float, size: int, wrap: Callable[[Block], Event]
    ) -> ArrivalClock:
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
                if tether:
                    tether.pull(now_s)

        inbox.expect(uuid)
        await stack.enter_async_context(subscription(client, uuid, notified))
        return clock

    def samples(block: Block) -> Samples:
        values = decode(block.data, len(heart.channels), heart.sample_bytes, signed=True)
        scale = heart.counts_per_mv if heart.kind is Kind.ECG else 1.0
        return Samples(block.start_s, heart.rate_hz, values / scale, block.after_gap)

    def magnitudes(rate_hz: float, counts_per_g: float, block: Block) -> Motion:
        counts = decode(block.data, 1, heart.sample_bytes, signed=False)[:, 0]
        return Motion(block.start_s, rate_hz, counts / counts_per_g)

    async with stack:
        follower = None
        if motion and gatt.motion and client.services.get_characteristic(gatt.motion):
            rate_hz = (features and features.motion_rate_hz) or motion.rate_hz
            wrap = partial(magnitudes, rate_hz, motion.counts_per_g)
            follower = await subscribe(gatt.motion, rate_hz, heart.sample_bytes, wrap)
        size = heart.sample_bytes * len(heart.channels)
        leader = await subscribe(gatt.data, heart.rate_hz, size, samples)
        tether = follower and Tether(leader, follower)
        yield follower is not None
