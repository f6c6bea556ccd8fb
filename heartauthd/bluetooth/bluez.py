"""What bleak does not offer, asked of BlueZ itself: links, bonds, and its restarts."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from bleak.backends.bluezdbus import manager
from dbus_fast import Message, Variant, unpack_variants
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError, DBusFastError

from heartauthd.bluetooth.errors import in_words, subscription_lost
from heartauthd.common.bus import BUS_ITSELF, BUS_NAME, call, system_bus, watch
from heartauthd.common.errors import Unavailable

SERVICE = "org.bluez"
ADAPTER, DEVICE = "org.bluez.Adapter1", "org.bluez.Device1"
CHARACTERISTIC, _PROPERTIES = "org.bluez.GattCharacteristic1", "org.freedesktop.DBus.Properties"
_OWN_ID = re.compile("usb:v1D6Bp0246d([0-9A-F]{2})([0-9A-F]{2})")
_SETTLE_S = 0.5
_STATIC = 0b11  # The top bits of a random address that lasts.
_NO_CLASSIC = 0x04  # In the flags of an advertisement.
_seen_owner: str | None = None


class BlueZ:
    def __init__(self, bus: MessageBus) -> None:
        self.bus = bus

    async def objects(self, interface: str) -> dict[str, dict[str, Any]]:
        """The properties of each object with this interface, by its path."""
        manager_interface = "org.freedesktop.DBus.ObjectManager"
        (objects,) = await call(self.bus, SERVICE, "/", manager_interface, "GetManagedObjects")
        found = sorted(path for path, each in objects.items() if interface in each)
        return {path: unpack_variants(objects[path][interface]) for path in found}

    async def devices(self) -> dict[str, dict[str, Any]]:
        """The properties of each device that BlueZ knows, by its object path."""
        await _forget_dead_bluez(self.bus)
        return await self.objects(DEVICE)

    async def device(self, path: str) -> dict[str, Any]:
        """Its properties. A device that BlueZ does not know has none."""
        return (await self.devices()).get(path, {})

    async def is_connected(self, path: str) -> bool:
        return bool((await self.device(path)).get("Connected"))

    async def on_exit(self, callback: Callable[[], None]) -> None:
        def changed(message: Message) -> None:
            _name, old_owner, _new_owner = message.body
            if old_owner:
                callback()

        await watch(self.bus, BUS_NAME, "NameOwnerChanged", changed, arg0=SERVICE)

    async def paths_of(self, address: str) -> list[str]:
        """On each adapter, the one with a bond first. A path can hold an earlier address."""
        known = {p: d for p, d in (await self.devices()).items() if d["Address"] == address}
        return sorted(known, key=lambda path: not bonded(known[path]))

    async def on_bond_change(self, address: str, callback: Callable[[], None]) -> None:
        paths: list[str] = []

        def changed(message: Message) -> None:
            path, names = message.path or "", message.body[1]
            is_ours = path in paths or path.endswith(f"/dev_{address.replace(':', '_')}")
            if is_ours and "Paired" in names:
                callback()

        await watch(self.bus, SERVICE, "PropertiesChanged", changed, arg0=DEVICE)
        paths += await self.paths_of(address)

    async def on_link(
        self, path: str, on_change: Callable[[bool], None], on_reason: Callable[[str], None]
    ) -> None:
        """Whether it is connected, and from 5.83 why it no longer is, as in `Timeout`."""

        def changed(message: Message) -> None:
            if "Connected" in message.body[1]:
                on_change(message.body[1]["Connected"].value)

        def ended(message: Message) -> None:
            on_reason(str(message.body[0]).rpartition(".")[2])

        await watch(self.bus, SERVICE, "PropertiesChanged", changed, path=path, arg0=DEVICE)
        await watch(self.bus, SERVICE, "Disconnected", ended, path=path)

    async def version(self) -> tuple[int, int] | None:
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

    async def prefer_low_energy(self, path: str, properties: dict[str, Any]) -> bool:
        """False unless BlueZ has that setting, which is one of its experimental interfaces."""
        if "PreferredBearer" not in properties:
            return False
        with suppress(DBusError):
            setting = (DEVICE, "PreferredBearer", Variant("s", "le"))
            await call(self.bus, SERVICE, path, _PROPERTIES, "Set", "ssv", *setting)
        return True

    async def connect(self, path: str, timeout_s: float) -> None:
        await call(self.bus, SERVICE, path, DEVICE, "Connect", timeout_s=timeout_s)

    async def forget(self, path: str) -> bool:
        """Remove the device and its bond, from every adapter. Returns whether BlueZ did."""
        address = await self.address_of(path)
        for known in await self.paths_of(address):
            await self.disconnect(known)
            if await self.lost_subscriptions(known):  # Removing it now could crash bluetoothd.
                raise subscription_lost(address)
            with suppress(DBusError):
                adapter = known.rpartition("/")[0]
                await call(self.bus, SERVICE, adapter, ADAPTER, "RemoveDevice", "o", known)
        return path not in await self.devices()

    async def address_of(self, path: str) -> str:
        """A device that rotates its address reveals a lasting one when it is paired."""
        return str((await self.device(path)).get("Address", "")).upper()

    async def disconnect(self, path: str) -> None:
        with suppress(DBusFastError, OSError, EOFError):
            await call(self.bus, SERVICE, path, DEVICE, "Disconnect")


def bonded(properties: dict[str, Any]) -> bool:
    """`Paired` alone can mean a key that lasts one connection; older BlueZ has no `Bonded`."""
    return bool(properties.get("Paired") and properties.get("Bonded", True))


def rotates(properties: dict[str, Any]) -> bool:
    """Whether its address is a private one, which changes every few minutes."""
    is_random = properties.get("AddressType") == "random"
    return is_random and int(properties["Address"][:2], 16) >> 6 != _STATIC


def announces_classic(properties: dict[str, Any]) -> bool:
    """BlueZ 5.66 does not show the flags."""
    flags = properties.get("AdvertisingFlags")
    return "Class" in properties or bool(flags and flags[0] and not flags[0] & _NO_CLASSIC)


@asynccontextmanager
async def open_bluez() -> AsyncIterator[BlueZ]:
    try:
        bus = await system_bus()
    except (DBusFastError, OSError, EOFError) as error:
        raise Unavailable(
            f"cannot reach the D-Bus system bus ({in_words(error)})",
            "Start it with `systemctl start dbus`; in a container, mount /run/dbus.",
        ) from error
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
        (owner,) = await call(bus, *BUS_ITSELF, "GetNameOwner", "s", SERVICE)
    changed, _seen_owner = owner != _seen_owner, owner
    cached = manager._global_instances.get(asyncio.get_running_loop())
    if changed and cached and cached._bus:
        cached._bus.disconnect()
        with suppress(Exception):  # It raises whatever closed the connection.
            await cached._bus.wait_for_disconnect()
