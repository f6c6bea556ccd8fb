"""Pins the bond of a device that was bound without a digest of its keys."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from heartauthd.bluetooth.bluez import open_bluez
from heartauthd.bluetooth.bonds import LOST
from heartauthd.bluetooth.faults import bluetooth_errors
from heartauthd.brokers.asking import Records
from heartauthd.common.errors import HeartauthError

_RETRY_S = 5.0


async def first_bond(address: str, records: Records, watching: Callable[[], None]) -> str:
    """The digest of the bond, or `LOST` if BlueZ changes the bond before a broker can tell it."""
    changed = asyncio.Event()
    while not changed.is_set():
        with suppress(HeartauthError), bluetooth_errors(address):
            async with open_bluez() as bluez:
                await bluez.on_bond_change(address, changed.set)
                while bluez.connected and not changed.is_set():
                    if (digest := await records.bond(address)) and not changed.is_set():
                        return digest
                    watching()
                    with suppress(TimeoutError):
                        await asyncio.wait_for(changed.wait(), _RETRY_S)
                continue
        watching()
        await asyncio.sleep(_RETRY_S)
    return LOST
