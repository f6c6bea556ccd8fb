"""Lets go of a device that is being removed: its bond, and its protection from other users."""

from collections.abc import Sequence

from heartauthd.bluetooth import bonds, private
from heartauthd.bluetooth.bluez import ADAPTER, open_bluez
from heartauthd.bluetooth.faults import Stuck, bluetooth_errors
from heartauthd.brokers.asking import Records
from heartauthd.common.errors import HeartauthError, Unavailable
from heartauthd.signals.samples import Device


async def release(devices: Sequence[Device], records: Records) -> list[str]:
    """Returns what became of each bond."""
    notes = []
    for device in devices:
        if device.bonded:
            notes.append(await unpair(device, records))
        await private.reveal(records, device.address)
    return notes


async def unpair(bound: Device, records: Records) -> str:
    """Returns what became of the bond. No fault here may stop a removal."""
    address = bound.address
    try:
        with bluetooth_errors(address):
            return await _unpair(bound, records)
    except HeartauthError as error:
        # Without this remedy first, the command below crashes BlueZ.
        first = f"{error.remedy} " if isinstance(error, Stuck) else ""
        return (
            f"{address} may still be paired with this machine: {error.cause}. "
            f"{first}To unpair it, run `bluetoothctl remove {address}`."
        )


async def _unpair(bound: Device, records: Records) -> str:
    address = bound.address
    async with open_bluez() as bluez:
        for path in await bluez.paths_of(address):
            if not (now := await bonds.Bond(bluez, records, path, bound).read()).bonded:
                continue
            if bonds.replaced(bound, now):
                raise Unavailable("it was paired again since enrolment, so that bond is not ours")
            if bound.bond and now.bond is None:
                raise Unavailable("it cannot be checked whether its bond is still ours")
            if not await bluez.forget(path):
                raise Unavailable("BlueZ did not remove it")
            return f"Unpaired {address}."
        if await records.bond(address) or not await bluez.objects(ADAPTER):
            raise Unavailable("its Bluetooth adapter is not there")
    return f"{address} was no longer paired."
