"""The advertisement that makes a Bangle.js 2 drop its phone. bangle-js2-phone.js reads it.

It is the time, and a tag that only a watch with the link's secret can check. So it names neither
the machine nor the watch, and a recording of it soon stops working.
"""

import asyncio
import hmac
import logging
import time

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

from heartauthd.bluetooth.bluez import ADAPTER, SERVICE, BlueZ
from heartauthd.bluetooth.errors import BUS_ERRORS
from heartauthd.common.bus import call, system_bus

_TAG_BYTES = 8
# The company identifier that the Bluetooth SIG gives to nobody.
COMPANY = 0xFFFF
# A watch heeds each beacon once. Renewing it also gets over a restart of BlueZ or of the adapter.
RENEW_S = 10.0
# The least that Bluetooth 4 allows. BlueZ before 5.77 ignores it, and Linux then takes 1.28 s.
_INTERVAL_MS = 100
_PATH = "/org/heartauth/beacon"
_REGISTER = ("org.bluez.LEAdvertisingManager1", "RegisterAdvertisement")
log = logging.getLogger(__name__)


def beacon(secret: bytes, time_s: float) -> bytes:
    key = hmac.digest(secret, b"beacon", "sha256")
    stamp = int(time_s).to_bytes(4)
    return stamp + hmac.digest(key, stamp, "sha256")[:_TAG_BYTES]


class Advertiser:
    """`has_failed`: no adapter can advertise, so the wearer must part watch and phone by hand."""

    def __init__(self, secret: bytes | None) -> None:
        self.has_failed = False
        self._secret = secret

    async def run(self) -> None:
        """For ever. Only a watch has a secret, and any other device gets no beacon."""
        while self._secret:
            try:
                await self._advertise(beacon(self._secret, time.time()))
            except BUS_ERRORS as error:
                if not self.has_failed:
                    log.info("cannot advertise, to call the watch from a phone: %s", error)
                self.has_failed = True
                await asyncio.sleep(RENEW_S)

    async def _advertise(self, data: bytes) -> None:
        """BlueZ withdraws an advertisement when the connection that registered it closes."""
        properties = {
            "Type": Variant("s", "broadcast"),
            "ManufacturerData": Variant("a{qv}", {COMPANY: Variant("ay", data)}),
            "MinInterval": Variant("u", _INTERVAL_MS),
            "MaxInterval": Variant("u", _INTERVAL_MS),
        }

        def asked(message: Message) -> Message | None:
            is_call = message.message_type is MessageType.METHOD_CALL
            if is_call and (message.path, message.member) == (_PATH, "GetAll"):
                return Message.new_method_return(message, "a{sv}", [properties])
            return None

        bus = await system_bus()
        try:
            bus.add_message_handler(asked)
            await _register(bus)
            self.has_failed = False
            await asyncio.sleep(RENEW_S)
        finally:
            bus.disconnect()


async def _register(bus: MessageBus) -> None:
    """With the first adapter that takes it."""
    refusal: Exception = OSError("no adapter is on")
    for path, adapter in (await BlueZ(bus).objects(ADAPTER)).items():
        if adapter.get("Powered"):
            try:
                await call(bus, SERVICE, path, *_REGISTER, "oa{sv}", _PATH, {})
                return
            except DBusError as error:
                refusal = error
    raise refusal
