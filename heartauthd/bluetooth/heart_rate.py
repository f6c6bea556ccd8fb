"""The standard heart-rate measurement: all that a broadcasting watch sends."""

import asyncio
import struct
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from enum import IntFlag

from bleak import BleakClient
from bleak.exc import BleakError
from bleak.uuids import normalize_uuid_16

from heartauthd.bluetooth.faults import FOREIGN
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.bluetooth.private import subscription
from heartauthd.bluetooth.profiles import Profile
from heartauthd.signals.samples import Event, HeartRate, Obtained

_MAX_BPM = 300
_INTERVALS_PER_S = 1024
# Signal strength counts only for 4 s after a device was heard.
_QUIET_S = 2.0
# A device that sends the same again this soon notifies by the clock, and its silence is a stall.
_SLOWEST_REPEAT_S = 6.0
# After this long with no notification, the link is left to stall: the subscription may be lost.
_RENEW_S = 600.0
# Firmware revision, battery level, body sensor location and manufacturer. BlueZ shows what is read
# to every local user, so the measurement itself is never read.
_PROBES = tuple(map(normalize_uuid_16, (0x2A26, 0x2A19, 0x2A38, 0x2A29)))


class HeartRateFlag(IntFlag):
    WIDE = 1
    CONTACT_DETECTED = 2
    CONTACT_SUPPORTED = 4
    ENERGY = 8
    INTERVALS = 16


def decode(data: bytes | bytearray) -> HeartRate | None:
    """None for a packet that is shorter than its flags say, or that no heart could send."""
    flags = HeartRateFlag(data[0] & 0x1F if data else 0)
    end = 3 if HeartRateFlag.WIDE in flags else 2
    bpm = int.from_bytes(data[1:end], "little")
    rest = end + 2 if HeartRateFlag.ENERGY in flags else end
    intervals = data[rest:] if HeartRateFlag.INTERVALS in flags else b""
    if len(data) < rest or len(intervals) % 2 or bpm > _MAX_BPM:
        return None
    supported = HeartRateFlag.CONTACT_SUPPORTED in flags
    return HeartRate(
        bpm,
        HeartRateFlag.CONTACT_DETECTED in flags if supported else None,
        tuple(count / _INTERVALS_PER_S for (count,) in struct.iter_unpack("<H", intervals)),
    )


def is_given(event: Event) -> bool:
    """Whether it shows that the device gives its heart rate on this link."""
    return isinstance(event, HeartRate) and event.obtained is not Obtained.UNKNOWN


class _Broadcast:
    """One link's heart rates. While a device that notifies only changes is quiet, its last rate is
    given again each time that it answers a read."""

    def __init__(self, client: BleakClient, inbox: Inbox) -> None:
        self._client, self._inbox = client, inbox
        self._is_regular = False
        self._latest: HeartRate | None = None
        self._notified_at = time.monotonic()
        self._probes = deque(filter(self._is_readable, _PROBES))

    def notified(self, _characteristic: object, data: bytearray) -> None:
        if rate := decode(data):
            now = time.monotonic()
            repeats = rate == self._latest and now - self._notified_at <= _SLOWEST_REPEAT_S
            self._is_regular |= repeats or bool(rate.intervals_s)
            self._latest, self._notified_at = rate, now
            self._inbox.heard("rate")
            self._inbox.put(
                replace(rate, obtained=Obtained.REGULARLY) if self._is_regular else rate
            )
        else:
            self._inbox.dropped_frames += 1

    async def bridge_silences(self) -> None:
        while self._probes:
            quiet_s = time.monotonic() - self._notified_at
            if _QUIET_S <= quiet_s < _RENEW_S and not self._is_regular:
                await self._ask()
            await asyncio.sleep(_QUIET_S - quiet_s if quiet_s < _QUIET_S else _QUIET_S)

    async def _ask(self) -> None:
        if not await self._answers(self._probes[0]):
            self._probes.rotate(-1)
        elif self._latest:
            self._inbox.heard("rate")
            self._inbox.put(replace(self._latest, obtained=Obtained.HELD))
        else:
            self._inbox.put(HeartRate(0, obtained=Obtained.UNKNOWN))

    async def _answers(self, uuid: str) -> bool:
        with suppress(*FOREIGN):
            await self._client.read_gatt_char(uuid)
            return True
        return False

    def _is_readable(self, uuid: str) -> bool:
        with suppress(BleakError):  # Several services have it.
            characteristic = self._client.services.get_characteristic(uuid)
            return characteristic is not None and "read" in characteristic.properties
        return False


@asynccontextmanager
async def stream(client: BleakClient, profile: Profile, inbox: Inbox) -> AsyncIterator[bool]:
    """Subscribe. Yields that there is no motion stream."""
    broadcast = _Broadcast(client, inbox)
    inbox.expect("rate")
    async with subscription(client, profile.gatt.data, broadcast.notified):
        bridging = asyncio.create_task(broadcast.bridge_silences())
        try:
            yield False
        finally:
            bridging.cancel()
            await asyncio.wait([bridging])
