"""Keeps a wearer's signal from the other users of this machine.

BlueZ broadcasts every value that is read or that StartNotify brings, and shows the last one to
anyone who lists its objects. So signal only ever comes through a socket from AcquireNotify. Anyone
could still end that subscription and make their own, which the bus's rules must forbid.
"""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from bleak import BleakClient
from bleak.exc import BleakCharacteristicNotFoundError, BleakDBusError, BleakError
from dbus_fast.errors import DBusError

from heartauthd.bluetooth import faults
from heartauthd.bluetooth.bluez import CHARACTERISTIC
from heartauthd.bluetooth.profiles import Profile
from heartauthd.brokers.asking import Records, ask
from heartauthd.common.bus import BUS_ITSELF, acquire, call, system_bus
from heartauthd.common.errors import Unavailable

_TAKEN = ("org.bluez.Error.InProgress", "org.bluez.Error.NotPermitted")
_ATT_HEADER_BYTES, _MIN_PACKET_BYTES = 3, 20
_RELOAD_S = 25.0
Write = Callable[[bytes], Awaitable[None]]


class Taken(Unavailable):
    """Another program had the characteristic before the rules were in force."""

    def __init__(self, address: str, doing: str) -> None:
        super().__init__(f"another program on this machine is {doing} {address}", "Close it.")


@asynccontextmanager
async def concealed(
    client: BleakClient, profile: Profile, records: Records, is_bound: bool
) -> AsyncIterator[None]:
    """Closes the device to other users. That outlasts the link if the device is bound.

    Of a watch that only broadcasts its heart rate, the other services stay open to its own app.
    """
    paths = []
    for service in client.services:
        if profile.can.gives_waveform or service.uuid == profile.gatt.service.lower():
            for characteristic in service.characteristics:
                paths.append(characteristic.obj[0])
                paths += [descriptor.obj[0] for descriptor in characteristic.descriptors]
    is_new = await _set_rules(records, client.address, paths) == "new"
    try:
        yield
    finally:
        if is_new and not is_bound:
            await reveal(records, client.address)


async def reveal(records: Records, address: str) -> None:
    """Opens a device to every user again. No fault here may stop its removal."""
    with suppress(Unavailable):
        await _set_rules(records, address, [])


async def _set_rules(records: Records, address: str, paths: list[str]) -> str | None:
    """None for a process that has no broker to ask."""
    outcome = await ask(records.socket, " ".join(["conceal", address, *paths]))
    if outcome in ("new", "changed"):
        with faults.bluetooth_errors(address):
            bus = await system_bus()
            try:
                await call(bus, *BUS_ITSELF, "ReloadConfig", timeout_s=_RELOAD_S)
            finally:
                bus.disconnect()
    return outcome


@asynccontextmanager
async def subscription(
    client: BleakClient,
    uuid: str,
    notified: Callable[[object, bytearray], None],
    is_quiet: bool = False,
) -> AsyncIterator[None]:
    """`is_quiet` if the characteristic sends no signal until it is asked to."""
    characteristic = client.services.get_characteristic(uuid)
    if characteristic and "NotifyAcquired" not in characteristic.obj[1]:
        raise Unavailable(
            f"{client.address} sends indications, which BlueZ would show to every local user",
            "Check its profile: the characteristic must offer notifications.",
        )
    try:
        await client.start_notify(
            uuid, notified, bluez={"use_start_notify": False}, is_quiet=is_quiet
        )
    except BleakDBusError as error:
        if error.dbus_error not in _TAKEN or "paired" in str(error):
            raise
        raise Taken(client.address, "listening to") from error
    try:
        yield
    finally:
        with suppress(BleakError, OSError, EOFError):
            await client.stop_notify(uuid)


@asynccontextmanager
async def sole_writer(client: BleakClient, uuid: str) -> AsyncIterator[Write]:
    """While a socket from AcquireWrite is open, BlueZ refuses everyone else's writes."""
    characteristic = client.services.get_characteristic(uuid)
    if characteristic is None:
        raise BleakCharacteristicNotFoundError(uuid)
    bus, path = await system_bus(pass_descriptors=True), characteristic.obj[0]
    try:
        try:
            descriptor, mtu = await acquire(bus, "org.bluez", path, CHARACTERISTIC, "AcquireWrite")
        except DBusError as error:
            if error.type in _TAKEN:
                raise Taken(client.address, "writing to") from error
            raise
        size = max(mtu - _ATT_HEADER_BYTES, _MIN_PACKET_BYTES)
        with socket.socket(fileno=descriptor) as pipe:
            pipe.setblocking(False)

            async def write(data: bytes) -> None:
                for at in range(0, len(data), size):
                    await asyncio.get_running_loop().sock_sendall(pipe, data[at : at + size])

            yield write
    finally:
        bus.disconnect()
