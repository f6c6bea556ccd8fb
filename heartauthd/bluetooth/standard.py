"""The standard services: heart rate, which is all that some watches send, battery and firmware."""

import asyncio
import logging
import struct
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from enum import IntFlag

from bleak.exc import BleakError
from bleak.uuids import normalize_uuid_16

from heartauthd.bluetooth.client import BATTERY_LEVEL, Client
from heartauthd.bluetooth.errors import BUS_ERRORS, InUse, bluetooth_errors
from heartauthd.bluetooth.event_queue import EventQueue, background
from heartauthd.common.errors import Unavailable
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT
from heartauthd.signals.repeats import RateMonitor
from heartauthd.signals.samples import Battery, Contact, Event, HeartRate, Obtained

HEART_RATE_MEASUREMENT = normalize_uuid_16(0x2A37)
_FIRMWARE_REVISION = normalize_uuid_16(0x2A26)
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
log = logging.getLogger(__name__)


class HeartRateFlag(IntFlag):
    WIDE = 1
    CONTACT_DETECTED = 2
    CONTACT_SUPPORTED = 4
    ENERGY = 8
    INTERVALS = 16


def decode(data: bytes) -> HeartRate | None:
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

    def __init__(self, client: Client) -> None:
        self._client, self._events = client, client.events
        self._is_regular = False
        self._latest: HeartRate | None = None
        self._notified_at = time.monotonic()
        self._probes = deque(filter(self._is_readable, _PROBES))

    def notified(self, data: bytes) -> None:
        if rate := decode(data):
            now = time.monotonic()
            repeats = rate == self._latest and now - self._notified_at <= _SLOWEST_REPEAT_S
            self._is_regular |= repeats or bool(rate.intervals_s)
            self._latest, self._notified_at = rate, now
            self._events.heard("rate")
            self._events.put(
                replace(rate, obtained=Obtained.REGULARLY) if self._is_regular else rate
            )
        else:
            self._events.dropped_frames += 1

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
            self._events.heard("rate")
            self._events.put(replace(self._latest, obtained=Obtained.HELD))
        else:
            self._events.put(HeartRate(0, obtained=Obtained.UNKNOWN))

    async def _answers(self, uuid: str) -> bool:
        with suppress(*BUS_ERRORS):
            await self._client.read_gatt_char(uuid)
            return True
        return False

    def _is_readable(self, uuid: str) -> bool:
        with suppress(BleakError):  # Several services have it.
            characteristic = self._client.find(uuid)
            return characteristic is not None and "read" in characteristic.properties
        return False


@asynccontextmanager
async def stream(client: Client) -> AsyncIterator[bool]:
    """Subscribe to the heart rate. Yields that there is no motion stream."""
    broadcast = _Broadcast(client)
    client.events.expect("rate")
    async with (
        client.subscription(client.profile.gatt.data, broadcast.notified),
        background(broadcast.bridge_silences()),
    ):
        yield False


class SkinHint:
    """Reads the heart-rate measurement, which a device sends also while it does not stream."""

    def __init__(self, events: EventQueue, contact_reliable: bool) -> None:
        # Whether the device claims contact or a heart rate. It is good only for waking up.
        self.seen: bool | None = None
        self._events = events
        self._contact_reliable = contact_reliable
        self._has_flag = False
        self._rates = RateMonitor()

    def notified(self, data: bytes) -> None:
        if (rate := decode(data)) is None:
            return
        flagged = self._contact_reliable and rate.touching is not None
        touching = bool(flagged and rate.touching)
        self._has_flag |= touching
        beats = not self._rates.is_frozen(time.monotonic(), rate) and rate.bpm > 0
        self.seen = touching or (not self._has_flag and beats)
        if flagged:
            self._events.put(Contact(touching))


async def follow_extras(client: Client, skin: SkinHint) -> None:
    """Firmware, battery and contact. Only another listener to the heart rate costs the link."""
    with suppress(*BUS_ERRORS):
        client.trace.journey.firmware = await firmware_version(client)
        await _follow_battery(client)
        try:
            with bluetooth_errors(client.address):
                if client.profile.can.gives_waveform and client.find(HEART_RATE_MEASUREMENT):
                    async with client.subscription(HEART_RATE_MEASUREMENT, skin.notified):
                        await asyncio.Event().wait()
        except InUse:
            overheard = "sends its heart rate to another program on this machine"
            client.events.fail(overheard, "Close it.")
        except Unavailable as error:
            if client.is_connected:
                log.warning("going on without the heart rate and skin contact: %s", error)


async def _follow_battery(client: Client) -> None:
    warned = False

    def notified(data: bytes) -> None:
        nonlocal warned
        if len(data) == 1 and data[0] <= 100:
            client.events.put(Battery(data[0]))
            if data[0] <= LOW_BATTERY_PERCENT and not warned:
                log.warning("the battery is low (%d %%)", data[0])
                warned = True

    with suppress(BleakError, TimeoutError):
        if level := client.find(BATTERY_LEVEL):
            notified(bytes(await client.read_gatt_char(level)))
            if "notify" in level.properties:
                await client.subscribe(BATTERY_LEVEL, notified)


async def firmware_version(client: Client) -> str:
    with suppress(BleakError):
        if revision := client.find(_FIRMWARE_REVISION):
            text = (await client.read_gatt_char(revision)).decode("ascii", "ignore")
            return "".join(filter(str.isprintable, text))[:40]
    return "unknown"
