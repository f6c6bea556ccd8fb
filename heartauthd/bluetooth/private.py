"""Streams that other users of this machine can neither overhear nor write into."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import cache, partial

from bleak import BleakClient
from bleak.exc import BleakCharacteristicNotFoundError, BleakDBusError, BleakError
from dbus_fast.errors import DBusError

from heartauthd.bluetooth.bluez import CHARACTERISTIC
from heartauthd.common.bus import acquire, system_bus
from heartauthd.common.errors import Unavailable

_TAKEN = ("org.bluez.Error.InProgress", "org.bluez.Error.NotPermitted")
_ATT_HEADER_BYTES, _MIN_PACKET_BYTES = 3, 20
Write = Callable[[bytes], Awaitable[None]]
log = logging.getLogger(__name__)


@asynccontextmanager
async def subscription(
    client: BleakClient, uuid: str, notified: Callable[[object, bytearray], None]
) -> AsyncIterator[None]:
    """StartNotify would broadcast each value on the system bus. AcquireNotify gives a socket."""
    characteristic = client.services.get_characteristic(uuid)
    if characteristic and "NotifyAcquired" not in characteristic.obj[1]:
        _warn_of_broadcast(client.address)
    try:
        await client.start_notify(uuid, notified, bluez={"use_start_notify": False})
    except BleakDBusError as error:
        if error.dbus_error not in _TAKEN or "paired" in str(error):
            raise
        raise _taken(client, "listening to") from error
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
    path, properties = characteristic.obj
    if "WriteAcquired" not in properties:
        log.warning("BlueZ cannot keep other local users from writing to %s", client.address)
        yield _in_packets(lambda p: client.write_gatt_char(uuid, p, False), _MIN_PACKET_BYTES)
        return
    bus = await system_bus(pass_descriptors=True)
    try:
        try:
            descriptor, mtu = await acquire(bus, "org.bluez", path, CHARACTERISTIC, "AcquireWrite")
        except DBusError as error:
            if error.type in _TAKEN:
                raise _taken(client, "writing to") from error
            raise
        with socket.socket(fileno=descriptor) as pipe:
            pipe.setblocking(False)
            send = partial(asyncio.get_running_loop().sock_sendall, pipe)
            yield _in_packets(send, max(mtu - _ATT_HEADER_BYTES, _MIN_PACKET_BYTES))
    finally:
        bus.disconnect()


def _in_packets(send: Write, size: int) -> Write:
    async def write(data: bytes) -> None:
        for at in range(0, len(data), size):
            await send(data[at : at + size])

    return write


def _taken(client: BleakClient, doing: str) -> Unavailable:
    return Unavailable(
        f"another program on this machine is {doing} {client.address}",
        "Close it. `sudo heartauth setup --private` keeps other users out.",
    )


@cache
def _warn_of_broadcast(address: str) -> None:
    log.warning("BlueZ offers no private stream from %s: every local user can see it", address)
