"""Makes one link to a device, and tells why it failed.

BlueZ is asked to connect here and not by bleak, which tries again without a pause after the very
error that a forgotten bond gives, and hides that error behind a timeout.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from heartauthd.bluetooth import bonds, faults
from heartauthd.bluetooth.bluez import BlueZ, bonded
from heartauthd.bluetooth.client import CONNECT_S, Client
from heartauthd.bluetooth.diary import Diary
from heartauthd.bluetooth.discovery import Sighting
from heartauthd.brokers.asking import Strength
from heartauthd.common.errors import LinkLost, Unavailable

WEAK_DBM = -85  # Below this, links fail by themselves.
WENT_AWAY = "went away"
_BLIND_S = 4.0
# A link that has lasted so long has worked, even if the device only rested on it.
_SETTLED_S = 40.0
_DISCONNECT_S = 4.0  # BlueZ waits about 2 s before it ends a link.
_NO_CLASSIC = 0x04  # In the flags of an advertisement.
# By the reason that BlueZ gives from 5.83.
_ENDINGS = {
    "Timeout": ("it is out of range or switched off", "Wear it near this machine, and charge it."),
    "Remote": ("it ended the link itself", "Check that it is worn, and that no phone has it."),
    "Local": ("this machine ended the link", "Close other programs that use the device."),
    "Suspend": ("the machine went to sleep", "It is connected again when the machine wakes."),
}
_FORGOTTEN = "If it was reset, run `bluetoothctl remove {}` and then `sudo heartauth enroll --add`."
# Addresses at which BlueZ's own Connect has failed, and a link made for it has not.
_dual_mode: set[str] = set()


class Call:
    """`on_gone` is called when a link that was made has ended."""

    def __init__(
        self,
        bluez: BlueZ,
        adapter: Strength,
        seen: Sighting,
        label: str,
        diary: Diary,
        on_gone: Callable[[], None] = lambda: None,
    ) -> None:
        self._bluez, self._adapter, self._diary, self._on_gone = bluez, adapter, diary, on_gone
        self.seen, self.label = seen, label
        self._client: Client | None = None
        self._came_up = asyncio.Event()
        self._reason: str | None = None
        self._refusals: int | None = None
        self._is_bonded = False
        self._ready_at = inf

    async def connect(self, is_fresh: bool = True, is_on_trial: bool = False) -> Client:
        """The arguments are as for `Client`. Whatever comes of it, `hang_up` must follow."""
        bluez, path = self._bluez, self.seen.path
        await bluez.on_link(path, self._changed, self._told)
        known = (await bluez.devices()).get(path, {})
        self._is_bonded, self._diary.journey.traits = bonded(known), _traits(known)
        self._refusals = await self._adapter.refusals() if self._is_bonded else None
        version = await bluez.version()
        is_on_trial &= not self._is_bonded
        client = Client(
            self.seen.device, self.label, self._diary, version, is_fresh, is_on_trial, self._on_gone
        )
        if not known.get("Connected"):
            with self._diary.stage("connect"):
                await self._dial(known)
        self._changed(True)
        self._client = client
        with self._diary.stage("discover the services"):
            await client.while_linked(client.connect())
        self._ready_at = time.monotonic()
        return client

    @property
    def came_up(self) -> bool:
        return self._came_up.is_set()

    def _changed(self, is_connected: bool) -> None:
        if is_connected:
            self._came_up.set()
            self._diary.journey.came_up = True
        elif self._client:
            self._client.ended()

    def _told(self, reason: str) -> None:
        self._reason = reason

    async def _dial(self, known: dict[str, Any]) -> None:
        """BlueZ tries classic Bluetooth on a public address that announces it, unless it can be
        told otherwise. Such a device gets its link from Linux, and BlueZ takes that over."""
        address, path = self.seen.address, self.seen.path
        limit_s = _BLIND_S if self.seen.unheard else CONNECT_S
        if "PreferredBearer" in known:
            await self._bluez.prefer_low_energy(path)
        if "PreferredBearer" in known or known.get("AddressType") != "public":
            await self._bluez.connect(path, limit_s)
            return
        is_dual_mode = address in _dual_mode or _announces_classic(known)
        if is_dual_mode and await self._link_for_bluez(limit_s):
            return
        try:
            await self._bluez.connect(path, limit_s)
        except faults.FOREIGN as error:
            if self.seen.unheard or not self._may_have_tried_classic(error):
                raise
            await self._bluez.disconnect(path)
            if is_dual_mode:
                raise faults.dual_mode(self.label) from error
            if not await self._link_for_bluez(limit_s):
                raise
            _dual_mode.add(address)

    def _may_have_tried_classic(self, error: Exception) -> bool:
        """BlueZ 5.66 never answers if its classic try fails on a device that has no bond."""
        fault = faults.explained(error, self.label)
        is_silent = isinstance(fault, faults.Unanswered) and not self._is_bonded
        return is_silent or isinstance(fault, faults.DualMode)

    async def _link_for_bluez(self, limit_s: float) -> bool:
        """False if there is no way to."""
        own = await self._bluez.adapter_address(self.seen.path)
        async with self._adapter.linking(own, self.seen.address) as is_linking:
            if is_linking:
                with self._diary.stage("ask Linux for an LE link"):
                    async with asyncio.timeout(limit_s):
                        # BlueZ may have dropped its object, and then makes one that is connected.
                        while not await self._bluez.is_connected(self.seen.path):  # noqa: ASYNC110
                            await asyncio.sleep(0.1)
        return is_linking

    async def judged(self, error: Unavailable, has_worked: bool) -> Unavailable:
        """The error, with all that is known of its cause. Only here is a bond found forgotten."""
        if not isinstance(error, LinkLost | faults.WantsKeys | faults.DualMode):
            return error
        has_worked |= time.monotonic() - self._ready_at > _SETTLED_S
        if not has_worked and self._is_bonded and await self._keys_were_refused(error):
            return bonds.Rebuffed(self.label, error, is_certain=True)
        if self.seen.unheard and not self.came_up:
            return self.seen.unheard
        if not isinstance(error, LinkLost):
            return error
        if not has_worked and (rssi := self.seen.rssi) is not None and rssi <= WEAK_DBM:
            cause = f"{error.cause}, and its signal is weak ({rssi} dBm)"
            return type(error)(cause, "Bring it closer to the machine.")
        if self._reason in _ENDINGS and (error.cause.endswith(WENT_AWAY) or not has_worked):
            why, remedy = _ENDINGS[self._reason]
            is_untold = isinstance(error, faults.Unanswered)
            return error if is_untold else type(error)(f"{error.cause}: {why}", remedy)
        return error if has_worked else self._without_a_reason(error)

    async def _keys_were_refused(self, error: Unavailable) -> bool:
        if isinstance(error, faults.WantsKeys) or self._reason == "Authentication":
            return True
        # The count is of all devices. Keys are refused before a link has its services.
        if self._refusals is None or not self.came_up or self._ready_at < inf:
            return False
        return (await self._adapter.refusals() or 0) > self._refusals

    def _without_a_reason(self, error: LinkLost) -> Unavailable:
        """Neither BlueZ nor the adapter can say whether the keys were refused."""
        has_no_evidence = self._refusals is None and self._reason is None
        dropped_at_once = isinstance(error, faults.Dropped) and self.came_up and not self._client
        if not (self._is_bonded and has_no_evidence and dropped_at_once):
            return error
        if error.__cause__ and "abort-by-remote" in faults.gist(error.__cause__):
            return bonds.Rebuffed(self.label, error, is_certain=False)
        return faults.Dropped(error.cause, f"{error.remedy} {_FORGOTTEN.format(self.seen.address)}")

    async def hang_up(self) -> None:
        """Disconnect also ends a try that is pending, and keeps BlueZ from connecting by itself."""
        client, was_connected = self._client, self._client and self._client.is_connected
        if client:
            with suppress(Exception):  # Whatever went wrong, the link is being given up.
                await asyncio.wait_for(client.disconnect(), _DISCONNECT_S)
        if not was_connected:
            await self._bluez.disconnect(self.seen.path)
        if client and client.has_shown_signal:
            with suppress(Unavailable, *faults.FOREIGN):
                if not await self._bluez.is_bonded(self.seen.path):
                    await self._bluez.forget(self.seen.path)  # BlueZ would go on showing the value.


def _announces_classic(known: dict[str, Any]) -> bool:
    """BlueZ 5.66 does not show the flags."""
    flags = known.get("AdvertisingFlags")
    return "Class" in known or bool(flags and flags[0] and not flags[0] & _NO_CLASSIC)


def _traits(known: dict[str, Any]) -> list[str]:
    traits = [f"{known.get('AddressType', 'unknown')} address"]
    traits.append("bonded" if bonded(known) else "not bonded")
    if _announces_classic(known):
        traits.append("announces classic Bluetooth")
    return traits
