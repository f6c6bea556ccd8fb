"""The standard heart-rate measurement: all that a broadcasting watch sends."""

import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from enum import IntFlag

from bleak import BleakClient

from heartauthd.signals.samples import HeartRate
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.sources.ble.private import subscription
from heartauthd.sources.ble.profiles import Profile

_MOST_BPM = 300
_INTERVALS_PER_S = 1024


class HeartRateFlag(IntFlag):
    WIDE = 1
    CONTACT_DETECTED = 2
    CONTACT_SUPPORTED = 4
    ENERGY = 8
    INTERVALS = 16


def decode(data: bytes | bytearray) -> HeartRate | None:
    """None for a packet that is shorter than its flags say, or that no heart could send."""
    flags = HeartRateFlag(data[0] & 0x1F if data else 0)
    end = 2 + (HeartRateFlag.WIDE in flags)
    bpm, rest = int.from_bytes(data[1:end], "little"), end + 2 * (HeartRateFlag.ENERGY in flags)
    intervals = data[rest:] if HeartRateFlag.INTERVALS in flags else b""
    if len(data) < rest or len(intervals) % 2 or bpm > _MOST_BPM:
        return None
    supported = HeartRateFlag.CONTACT_SUPPORTED in flags
    return HeartRate(
        bpm,
        HeartRateFlag.CONTACT_DETECTED in flags if supported else None,
        tuple(count / _INTERVALS_PER_S for (count,) in struct.iter_unpack("<H", intervals)),
    )


@asynccontextmanager
async def stream(client: BleakClient, profile: Profile, inbox: Inbox) -> AsyncIterator[bool]:
    """Subscribe. Yields that there is no motion stream."""

    def notified(_characteristic: object, data: bytearray) -> None:
        if rate := decode(data):
            inbox.heard("rate")
            inbox.put(rate)
        else:
            inbox.dropped_frames += 1

    inbox.expect("rate")
    async with subscription(client, profile.gatt.data, notified):
        yield False
