"""What bleak does not offer, asked of BlueZ itself: links, bonds, pairing, and its restarts."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from typing import Any

from bleak.backends.bluezdbus import manager
from dbus_fast import Variant, unpack_variants
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError, DBusFastError

from heartauthd.bluetooth.agent import Agent, Passkey
from heartauthd.bluetooth.faults import no_dbus, stuck
from heartauthd.common.bus import (
    BUS_ITSELF,
    call,
    system_bus,
    watch_object,
    watch_owner,
    watch_properties,
)

_BLUEZ = "org.bluez"
ADAPTER, _DEVICE = "org.bluez.Adapter1", "org.bluez.Device1"
_PAIR_S, _PAIR_WITH_PASSKEY_S = 30.0, 60.0
CHARACTERISTIC, _PROPERTIES = "org.bluez.GattCharacteristic1", "org.freedesktop.DBus.Properties"
_OWN_ID = re.compile("usb:v1D6Bp0246d([0-9A-F]{2})([0-9A-F]{2})")
_SETTLE_S = 0.5
_STATIC = 0b11  # The top bits of a random address that lasts.
Version = tuple[int, int]
# client.py says what goes wrong before it.
KEEPS_SUBSCRIPTIONS: Version = (5, 84)
_seen_owner: str | None = None


class BlueZ:
    def __init__(self, bus: MessageBus) -> None:
        self._bus = bus

    async def objects(self, interface: str) -> dict[str, dict[str, Any]]:
        """The properties of each object with this interface, by its path."""
        manager_interface = "org.freedesktop.DBus.ObjectManager"
        (objects,) = await call(self._bus, _BLUEZ, "/", manager_interface, "GetManagedObjects")
        found = sorted(path for path, each in objects.items() if interface in each)
        return {path: unpack_variants(objects[path][interface]) for path in found}

    async def devices(self) -> dict[str, dict[str, Any]]:
        """The properties of each device that BlueZ knows, by its object path."""
        await _forget_dead_bluez(self._bus)
        return await self.objects(_DEVICE)

    async def is_bonded(self, path: str) -> bool:
        return bonded((await self.devices()).get(path, {}))

    async def is_connected(self, path: str) -> bool:
        return bool((await self.devices()).get(path, {}).get("Connected"))

    async def on_exit(self, callback: Callable[[], None]) -> None:
        await watch_owner(self._bus, _BLUEZ, callback)

    async def paths_of(self, address: str) -> list[str]:
        """On each adapter, the one with a bond first. A path can hold an earlier address."""
        known = {p: d for p, d in (await self.devices()).items() if d["Address"] == address}
        return sorted(known, key=lambda path: not bonded(known[path]))

    async def on_bond_change(self, address: str, callback: Callable[[], None]) -> None:
        paths: list[str] = []

        def changed(path: str, names: Collection[str]) -> None:
            is_ours = path in paths or path.endswith(f"/dev_{address.replace(':', '_')}")
            if is_ours and "Paired" in names:
                callback()

        await watch_properties(self._bus, _BLUEZ, _DEVICE, changed)
        paths += await self.paths_of(address)

    async def on_link(
        self, path: str, on_change: Callable[[bool], None], on_reason: Callable[[str], None]
    ) -> None:
        """Whether it is connected, and from 5.83 why it no longer is, as in `Timeout`."""

        def changed(body: list[Any]) -> None:
            if body[0] == _DEVICE and "Connected" in body[1]:
                on_change(body[1]["Connected"].value)

        def ended(body: list[Any]) -> None:
            on_reason(str(body[0]).rpartition(".")[2])

        await watch_object(self._bus, _BLUEZ, path, "PropertiesChanged", changed)
        await watch_object(self._bus, _BLUEZ, path, "Disconnected", ended)

    async def version(self) -> Version | None:
        """BlueZ puts it in each adapter's device ID, unless main.conf names another."""
        for adapter in (await self.objects(ADAPTER)).values():
            if found := _OWN_ID.fullmatch(adapter.get("Modalias", "")):
                return int(found[1], 16), int(found[2], 16)
        return None

    async def adapter_address(self, path: str) -> str:
        adapters = await self.objects(ADAPTER)
        return str(adapters.get(path.rpartition("/")[0], {}).get("Address", ""))

    async def lost_subscriptions(self, path: str) -> set[str]:
        """The characteristics that BlueZ holds to be acquired, though the device has no link."""
        if await self.is_connected(path):
            return set()
        for wait_s in (0, _SETTLE_S):  # Those of a link that has only just ended go by themselves.
            await asyncio.sleep(wait_s)
            held = {
                str(each["UUID"])
                for its_path, each in (await self.objects(CHARACTERISTIC)).items()
                if its_path.startswith(f"{path}/") and each.get("NotifyAcquired")
            }
            if not held:
                return held
        return set() if await self.is_connected(path) else held

    async def prefer_low_energy(self, path: str) -> None:
        """Only a BlueZ with its experimental interfaces on has this property."""
        with suppress(DBusError):
            setting = (_DEVICE, "PreferredBearer", Variant("s", "le"))
            await call(self._bus, _BLUEZ, path, _PROPERTIES, "Set", "ssv", *setting)

    async def connect(self, path: str, timeout_s: float) -> None:
        await call(self._bus, _BLUEZ, path, _DEVICE, "Connect", timeout_s=timeout_s)

    @property
    def connected(self) -> bool:
        return self._bus.connected

    async def forget(self, path: str) -> bool:
        """Remove the device and its bond, from every adapter. Returns whether BlueZ did."""
        address = await self.address_of(path)
        for known in await self.paths_of(address):
            await self.disconnect(known)
            if await self.lost_subscriptions(known):  # Removing it now could crash bluetoothd.
                raise stuck(address)
            with suppress(DBusError):
                adapter = known.rpartition("/")[0]
                await call(self._bus, _BLUEZ, adapter, ADAPTER, "RemoveDevice", "o", known)
        return path not in await self.devices()

    async def pair(self, path: str, label: str, passkey: Passkey | None = None) -> None:
        """BlueZ asks the agent of the connection that called Pair, so no desktop is needed.

        With a way to get a `passkey`, nothing less is agreed to.
        """
        agent = Agent(self._bus, path, passkey)
        try:
            async with agent.registered():
                timeout_s = _PAIR_WITH_PASSKEY_S if passkey else _PAIR_S
                await call(self._bus, _BLUEZ, path, _DEVICE, "Pair", timeout_s=timeout_s)
        except (DBusError, TimeoutError) as error:
            if await self.is_bonded(path):
                return
            with suppress(DBusError, TimeoutError):  # Else the next try finds it in progress.
                await call(self._bus, _BLUEZ, path, _DEVICE, "CancelPairing")
            raise agent.fault(label, error) from error

    async def address_of(self, path: str) -> str:
        """A device that rotates its address reveals a lasting one when it is paired."""
        return str((await self.devices()).get(path, {}).get("Address", "")).upper()

    async def disconnect(self, path: str) -> None:
        with suppress(DBusFastError, OSError, EOFError):
            await call(self._bus, _BLUEZ, path, _DEVICE, "Disconnect")


def bonded(properties: dict[str, Any]) -> bool:
    """`Paired` alone can mean a key that lasts one connection; older BlueZ has no `Bonded`."""
    return bool(properties.get("Paired") and properties.get("Bonded", True))


def rotates(properties: dict[str, Any]) -> bool:
    """Whether its address is a private one, which changes every few minutes."""
    is_random = properties.get("AddressType") == "random"
    return is_random and int(properties["Address"][:2], 16) >> 6 != _STATIC


@asynccontextmanager
async def open_bluez() -> AsyncIterator[BlueZ]:
    try:
        bus = await system_bus()
    except (DBusFastError, OSError, EOFError) as error:
        raise no_dbus(error) from error
    try:
        await _forget_dead_bluez(bus)
        yield BlueZ(bus)
    finally:
        bus.disconnect()


async def _forget_dead_bluez(bus: MessageBus) -> None:
    """Make bleak reread BlueZ's objects after a restart.

    bleak caches them and hears nothing when bluetoothd crashes, so it would go on believing in
    the dead one's adapters and connections. It starts afresh when its own bus connection closes.
    """
    global _seen_owner
    owner = None
    with suppress(DBusError):
        (owner,) = await call(bus, *BUS_ITSELF, "GetNameOwner", "s", _BLUEZ)
    changed, _seen_owner = owner != _seen_owner, owner
    cached = manager._global_instances.get(asyncio.get_running_loop())
    if changed and cached and cached._bus:
        cached._bus.disconnect()
        with suppress(Exception):  # It raises whatever closed the connection.
            await cached._bus.wait_for_disconnect()
