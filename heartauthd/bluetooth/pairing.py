"""When a device that needs no passkey is paired, and under which address it is then known."""

from dataclasses import replace

from heartauthd.bluetooth import discovery
from heartauthd.bluetooth.bluez import BlueZ, bonded, rotates
from heartauthd.common.errors import Unavailable

_CANNOT_WORK = (
    "heartauth cannot find such a device again. Put it in its pairing mode, accept the request on "
    "its screen, and try again, or use another device."
)


class NotPaired(Unavailable):
    """A pairing failed that the device may be able to do without."""


async def pair_if_needed(
    bluez: BlueZ, seen: discovery.Sighting, label: str, is_wanted: bool
) -> discovery.Sighting:
    """Pairing reveals the lasting address of a device that rotates its own."""
    known = (await bluez.devices()).get(seen.path, {})
    if bonded(known) or not (is_wanted or rotates(known)):
        return seen
    cause = f"{label} changes its address"
    try:
        if "PreferredBearer" in known:
            await bluez.prefer_low_energy(seen.path)
        await bluez.pair(seen.path, label)
    except Unavailable as error:
        if rotates(known):
            raise Unavailable(f"{cause}, and {error.cause}", _CANNOT_WORK) from error
        raise NotPaired(error.cause, error.remedy) from error
    if rotates(known := (await bluez.devices()).get(seen.path, known)):
        await bluez.forget(seen.path)
        raise Unavailable(f"{cause}, and reveals no lasting one when paired", _CANNOT_WORK)
    return replace(discovery.sighting_of(seen.path, known), rssi=seen.rssi)
