"""The standard battery, heart-rate and device-information services, where a device has them."""

import logging
from contextlib import suppress
from enum import IntFlag

from bleak import BleakClient
from bleak.exc import BleakError
from bleak.uuids import normalize_uuid_16

from heartauthd.signals.samples import Battery, Contact
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.vocabulary import LOW_BATTERY_PERCENT

BATTERY_LEVEL = normalize_uuid_16(0x2A19)
HEART_RATE_MEASUREMENT = normalize_uuid_16(0x2A37)
FIRMWARE_REVISION = normalize_uuid_16(0x2A26)
log = logging.getLogger(__name__)


class HeartRateFlag(IntFlag):
    CONTACT_DETECTED = 2
    CONTACT_SUPPORTED = 4


async def follow_battery(client: BleakClient, inbox: Inbox) -> None:
    warned = False

    def notified(_characteristic: object, data: bytearray) -> None:
        nonlocal warned
        if len(data) == 1 and data[0] <= 100:
            inbox.put(Battery(data[0]))
            if data[0] <= LOW_BATTERY_PERCENT and not warned:
                log.warning("the battery is low (%d %%)", data[0])
                warned = True

    with suppress(BleakError):
        if level := client.services.get_characteristic(BATTERY_LEVEL):
            notified(level, await client.read_gatt_char(level))
            if "notify" in level.properties:
                await client.start_notify(level, notified)


async def follow_contact(client: BleakClient, inbox: Inbox) -> None:
    def notified(_characteristic: object, data: bytearray) -> None:
        if len(data) >= 2 and data[0] & HeartRateFlag.CONTACT_SUPPORTED:
            inbox.put(Contact(bool(data[0] & HeartRateFlag.CONTACT_DETECTED)))

    with suppress(BleakError):
        if measurement := client.services.get_characteristic(HEART_RATE_MEASUREMENT):
            await client.start_notify(measurement, notified)


async def firmware_version(client: BleakClient) -> str:
    with suppress(BleakError):
        if revision := client.services.get_characteristic(FIRMWARE_REVISION):
            text = (await client.read_gatt_char(revision)).decode("ascii", "ignore")
            return "".join(filter(str.isprintable, text))[:40]
    return "unknown"
