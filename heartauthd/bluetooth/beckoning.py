"""Calls a watch away from its phone, with a beacon that BlueZ advertises.

A watch that shares a secret with this machine has a module `beacon` in its package, to make one.
"""

import asyncio
import importlib
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

from heartauthd.bluetooth import faults
from heartauthd.bluetooth.bluez import ADAPTER, BlueZ
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.bus import call, system_bus
from heartauthd.signals.samples import Device

# The company identifier that the Bluetooth SIG gives to nobody.
COMPANY = 0xFFFF
# A watch heeds each beacon once. Renewing it also gets over a restart of BlueZ or of the adapter.
RENEW_S = 10.0
# The least that Bluetooth 4 allows. BlueZ before 5.77 ignores it, and Linux then takes 1.28 s.
_INTERVAL_MS = 100
_PATH = "/org/heartauth/beacon"
_REGISTER = ("org.bluez.LEAdvertisingManager1", "RegisterAdvertisement")
log = logging.getLogger(__name__)


class Beckoning:
    """`has_failed`: no adapter can advertise, so the wearer must part watch and phone by hand."""

    def __init__(self) -> None:
        self.has_failed = False

    async def keep_up(self, make: Callable[[], bytes]) -> None:
        while True:
            try:
                async with _advertised(make()):
                    self.has_failed = False
                    await asyncio.sleep(RENEW_S)
            except faults.FOREIGN as error:
                if not self.has_failed:
                    log.info("cannot advertise, to call the watch from a phone: %s", error)
                self.has_failed = True
                await asyncio.sleep(RENEW_S)


@asynccontextmanager
async def beckoning(device: Device, catalogue: Catalogue) -> AsyncIterator[Beckoning]:
    """Hold this while waiting for a bound device. It does nothing for one that has no beacon."""
    state, profile = Beckoning(), catalogue.profiles.get(device.profile)
    if not (profile and device.secret):
        yield state
        return
    package = importlib.import_module(f"heartauthd.bluetooth.{profile.protocol}.beacon")
    task = asyncio.create_task(state.keep_up(lambda: package.beacon(device.secret, time.time())))
    try:
        yield state
    finally:
        task.cancel()


@asynccontextmanager
async def _advertised(data: bytes) -> AsyncIterator[None]:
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
        yield
    finally:
        bus.disconnect()


async def _register(bus: MessageBus) -> None:
    """With the first adapter that takes it."""
    refusal: Exception = OSError("no adapter is on")
    for path, adapter in (await BlueZ(bus).objects(ADAPTER)).items():
        if adapter.get("Powered"):
            try:
                await call(bus, "org.bluez", path, *_REGISTER, "oa{sv}", _PATH, {})
                return
            except DBusError as error:
                refusal = error
    raise refusal
