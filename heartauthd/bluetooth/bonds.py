"""Whether a device's bond is still the one that root bound. Any local user can make another."""

from dataclasses import replace

from heartauthd.bluetooth.bluez import BlueZ
from heartauthd.bluetooth.profiles import Profile
from heartauthd.brokers.asking import SET_UP, Records
from heartauthd.common.errors import Refused, Unavailable
from heartauthd.signals.samples import Device

# In place of a digest: the bond went before its digest was known, so no later one can be it.
LOST = "lost"
# So many links that fail alike are no longer bad luck.
IN_A_ROW = 3
BIND_AGAIN = "If it is yours, wear it and pair it again with `sudo heartauth enroll --add`."


class Rebuffed(Unavailable):
    """A bonded device has refused its keys. `plainly` is the bare fault.

    It is not certain where all that can be seen is that the device itself ended a link at once.
    """

    def __init__(self, label: str, plainly: Unavailable, is_certain: bool) -> None:
        cause = (
            f"{label} has forgotten its bond: it refuses this machine's keys"
            if is_certain
            else f"{label} seems to have forgotten its bond: it ends every link at once"
        )
        super().__init__(cause, BIND_AGAIN)
        self.plainly, self.is_certain = plainly, is_certain


class Rebuffs:
    """Those of one device, with no other outcome in between."""

    def __init__(self) -> None:
        self._count = 0

    def settle(self, rebuffed: Rebuffed) -> bool:
        """Whether the bond now counts as forgotten."""
        self._count += 1
        return rebuffed.is_certain or self._count >= IN_A_ROW


class Bond:
    """The bond with one device, as BlueZ holds it now."""

    def __init__(self, bluez: BlueZ, records: Records, path: str, found: Device) -> None:
        self._bluez, self._records, self._path, self._found = bluez, records, path, found

    async def read(self) -> Device:
        bonded, found = await self._bluez.is_bonded(self._path), self._found
        digest = await self._records.bond(found.address) if bonded else None
        return replace(found, bonded=bonded, bond=digest)

    async def checked(self, bound: Device | None, label: str) -> Device:
        now = await self.read()
        if bound and bound.bonded:
            if not now.bonded and bound.bond == (await self._records.bond(now.address) or ""):
                raise Unavailable(
                    f"{label} is paired with a Bluetooth adapter that is not there",
                    "Plug that in, or run `sudo heartauth enroll --add` to pair it with this one.",
                )
            if not now.bonded:
                raise Refused(
                    f"{label} has lost the bond it was enrolled with, or is another device",
                    BIND_AGAIN,
                )
            if replaced(bound, now):
                raise Refused(f"{label} has a new bond, which root has not bound", BIND_AGAIN)
            if bound.bond and now.bond is None:
                raise Unavailable(f"the bond with {label} cannot be checked", SET_UP)
        return now


def check_secret(bound: Device, profile: Profile, label: str) -> None:
    if profile.can.keeps_wear and bound.secret is None:
        raise Refused(
            f"{label} was set up by an earlier release, whose link to it was not safe",
            "Set it up again with `sudo heartauth enroll --add`.",
        )


def replaced(bound: Device, now: Device) -> bool:
    return now.bonded and (
        bound.bond == LOST or bool(bound.bond and now.bond not in (None, bound.bond))
    )
