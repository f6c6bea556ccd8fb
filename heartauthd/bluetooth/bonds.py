"""Whether a device's bond is still the one that root bound. Any local user can make another."""

from collections.abc import Sequence
from dataclasses import replace

from heartauthd.bluetooth import access
from heartauthd.bluetooth.bluez import ADAPTER, BlueZ, bonded, open_bluez
from heartauthd.bluetooth.errors import BIND_AGAIN, SubscriptionLost, bluetooth_errors
from heartauthd.bluetooth.profiles import Profile
from heartauthd.brokers.asking import SET_UP, Records
from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.signals.samples import Device

# In place of a digest: the bond went before its digest was known, so no later one can be it.
LOST = "lost"


async def read(bluez: BlueZ, records: Records, path: str, device: Device) -> Device:
    """The device, with the bond that BlueZ holds now."""
    is_bonded = bonded(await bluez.device(path))
    digest = await records.bond(device.address) if is_bonded else None
    return replace(device, bonded=is_bonded, bond=digest)


async def check(bound: Device, now: Device, records: Records, label: str) -> None:
    if not bound.bonded:
        return
    if not now.bonded and bound.bond == (await records.bond(now.address) or ""):
        raise Unavailable(
            f"{label} is paired with a Bluetooth adapter that is not there",
            "Plug that in, or run `sudo heartauth enroll --add` to pair it with this one.",
        )
    if not now.bonded:
        cause = f"{label} has lost the bond it was enrolled with, or is another device"
        raise Refused(cause, BIND_AGAIN)
    if is_replaced(bound, now):
        raise Refused(f"{label} has a new bond, which root has not bound", BIND_AGAIN)
    if bound.bond and now.bond is None:
        raise Unavailable(f"the bond with {label} cannot be checked", SET_UP)


def check_secret(bound: Device, profile: Profile, label: str) -> None:
    if profile.can.keeps_wear and bound.secret is None:
        raise Refused(
            f"{label} was set up by an earlier release, whose link to it was not safe",
            "Set it up again with `sudo heartauth enroll --add`.",
        )


def is_replaced(bound: Device, now: Device) -> bool:
    if not (now.bonded and bound.bond):
        return False
    return bound.bond == LOST or now.bond not in (None, bound.bond)


async def release(devices: Sequence[Device], records: Records) -> list[str]:
    """Unpairs devices that are being removed, and opens them to every user again.

    Returns what became of each bond. No fault here may stop a removal.
    """
    notes = []
    for device in devices:
        if device.bonded:
            notes.append(await unpair(device, records))
        await access.reveal(records, device.address)
    return notes


async def unpair(bound: Device, records: Records) -> str:
    address = bound.address
    try:
        with bluetooth_errors(address):
            async with open_bluez() as bluez:
                was_paired = await _remove_bond(bluez, bound, records)
    except HeartauthError as error:
        # Without this remedy first, the command below crashes BlueZ.
        first = f"{error.remedy} " if isinstance(error, SubscriptionLost) else ""
        return (
            f"{address} may still be paired with this machine: {error.cause}. "
            f"{first}To unpair it, run `bluetoothctl remove {address}`."
        )
    return f"Unpaired {address}." if was_paired else f"{address} was no longer paired."


async def _remove_bond(bluez: BlueZ, bound: Device, records: Records) -> bool:
    """False if there is none."""
    for path in await bluez.paths_of(bound.address):
        now = await read(bluez, records, path, bound)
        if not now.bonded:
            continue
        if is_replaced(bound, now):
            raise Unavailable("it was paired again since enrolment, so that bond is not ours")
        if bound.bond and now.bond is None:
            raise Unavailable("it cannot be checked whether its bond is still ours")
        if not await bluez.forget(path):
            raise Unavailable("BlueZ did not remove it")
        return True
    if await records.bond(bound.address) or not await bluez.objects(ADAPTER):
        raise Unavailable("its Bluetooth adapter is not there")
    return False
