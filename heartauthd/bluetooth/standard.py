"""The standard battery, heart-rate and device-information services, where a device has them."""

import logging
import time
from contextlib import AsyncExitStack, suppress

from bleak import BleakClient
from bleak.exc import BleakError
from bleak.uuids import normalize_uuid_16

from heartauthd.bluetooth.client import BATTERY_LEVEL
from heartauthd.bluetooth.faults import bluetooth_errors
from heartauthd.bluetooth.heart_rate import decode
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.bluetooth.private import Taken, subscription
from heartauthd.common.errors import Unavailable
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT
from heartauthd.signals.rates import RateMonitor
from heartauthd.signals.samples import Battery, Contact

HEART_RATE_MEASUREMENT = normalize_uuid_16(0x2A37)
FIRMWARE_REVISION = normalize_uuid_16(0x2A26)
log = logging.getLogger(__name__)


async def follow_battery(client: BleakClient, inbox: Inbox) -> None:
    warned = False

    def notified(_characteristic: object, data: bytearray) -> None:
        nonlocal warned
        if len(data) == 1 and data[0] <= 100:
            inbox.put(Battery(data[0]))
            if data[0] <= LOW_BATTERY_PERCENT and not warned:
                log.warning("the battery is low (%d %%)", data[0])
                warned = True

    with suppress(BleakError, TimeoutError):
        if level := client.services.get_characteristic(BATTERY_LEVEL):
            notified(level, await client.read_gatt_char(level))
            if "notify" in level.properties:
                await client.start_notify(level, notified)


class SkinSign:
    """Reads the heart-rate measurement, which a device sends also while it does not stream."""

    def __init__(self, inbox: Inbox, contact_reliable: bool) -> None:
        # Whether the device claims contact or a heart rate. A hint, good only for waking up.
        self.seen: bool | None = None
        self._inbox = inbox
        self._contact_reliable = contact_reliable
        self._has_flag = False
        self._rates = RateMonitor()

    async def follow(self, client: BleakClient, stack: AsyncExitStack) -> None:
        """The device works without it, so only a listener to it costs the link."""
        try:
            with bluetooth_errors(client.address):
                if client.services.get_characteristic(HEART_RATE_MEASUREMENT):
                    await stack.enter_async_context(
                        subscription(client, HEART_RATE_MEASUREMENT, self.notified)
                    )
        except Taken:
            self._inbox.fail("sends its heart rate to another program on this machine", "Close it.")
        except Unavailable as error:
            if client.is_connected:
                log.warning("going on without the heart rate and skin contact: %s", error)

    def notified(self, _characteristic: object, data: bytearray) -> None:
        if (rate := decode(data)) is None:
            return
        flagged = self._contact_reliable and rate.touching is not None
        touching = bool(flagged and rate.touching)
        self._has_flag |= touching
        beats = not self._rates.is_frozen(time.monotonic(), rate) and rate.bpm > 0
        self.seen = touching or (not self._has_flag and beats)
        if flagged:
            self._inbox.put(Contact(touching))


async def firmware_version(client: BleakClient) -> str:
    with suppress(BleakError):
        if revision := client.services.get_characteristic(FIRMWARE_REVISION):
            text = (await client.read_gatt_char(revision)).decode("ascii", "ignore")
            return "".join(filter(str.isprintable, text))[:40]
    return "unknown"
