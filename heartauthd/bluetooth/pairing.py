"""When a device is paired, and under which address it is then known."""

import re
from dataclasses import replace

from heartauthd.bluetooth import discovery
from heartauthd.bluetooth.agent import Passkey
from heartauthd.bluetooth.bluez import BlueZ, bonded, rotates
from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.results import Ask, Question

_CANNOT_WORK = (
    "heartauth cannot find such a device again. Put it in its pairing mode, accept the request on "
    "its screen, and try again, or use another device."
)


class NotPaired(Unavailable):
    """A pairing failed that the device may be able to do without."""


async def pair_if_needed(
    bluez: BlueZ, seen: discovery.Sighting, label: str, is_wanted: bool, ask: Ask | None = None
) -> discovery.Sighting:
    """Pairing reveals the lasting address of a device that rotates its own."""
    known = (await bluez.devices()).get(seen.path, {})
    if bonded(known) or not (is_wanted or rotates(known)):
        return seen
    cause = f"{label} changes its address"
    try:
        if "PreferredBearer" in known:
            await bluez.prefer_low_energy(seen.path)
        await bluez.pair(seen.path, label, _passkey(ask, label) if ask else None)
    except Unavailable as error:
        if rotates(known):
            raise Unavailable(f"{cause}, and {error.cause}", _CANNOT_WORK) from error
        raise NotPaired(error.cause, error.remedy) from error
    if rotates(known := (await bluez.devices()).get(seen.path, known)):
        await bluez.forget(seen.path)
        raise Unavailable(f"{cause}, and reveals no lasting one when paired", _CANNOT_WORK)
    return replace(discovery.sighting_of(seen.path, known), rssi=seen.rssi)


def _passkey(ask: Ask, label: str) -> Passkey:
    async def typed() -> int:
        text = f"Type the six digits of the passkey in the settings of {label}:"
        digits = "".join((await ask(Question("passkey", text))).split())
        if not re.fullmatch("[0-9]{6}", digits):
            raise BadInput("no passkey of six digits was typed", "Run the command again.")
        return int(digits)

    return typed
