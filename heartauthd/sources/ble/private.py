"""Subscriptions that other users of this machine cannot overhear."""

import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import cache

from bleak import BleakClient
from bleak.exc import BleakDBusError, BleakError

from heartauthd.common.errors import Unavailable

_TAKEN = ("org.bluez.Error.InProgress", "org.bluez.Error.NotPermitted")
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
        raise Unavailable(
            f"another program on this machine is listening to {client.address}",
            "Close it. `sudo heartauth setup --private` keeps other users out.",
        ) from error
    try:
        yield
    finally:
        with suppress(BleakError, OSError, EOFError):
            await client.stop_notify(uuid)


@cache
def _warn_of_broadcast(address: str) -> None:
    log.warning("BlueZ offers no private stream from %s: every local user can see it", address)
