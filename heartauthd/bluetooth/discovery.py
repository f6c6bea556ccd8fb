"""Finds wearables: by their advertisements, or among those that BlueZ has connected already."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

from bleak import BleakScanner
from bleak.args.bluez import BlueZScannerArgs
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData

from heartauthd.bluetooth import errors
from heartauthd.bluetooth.bluez import ADAPTER, BlueZ, bonded, open_bluez, rotates
from heartauthd.bluetooth.errors import CannotScan, NotInRange, bluetooth_errors
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.errors import BadInput, LinkLost, Unavailable

SCAN_S = 8.0
_RIVAL_S = 2.0  # How long to listen for a second wearable before binding the first.
_IN_RANGE = "Wear it, bring it close, and disconnect it from phones and other apps."
_RESET = "Turn Bluetooth off and on, plug the adapter in again, or restart the bluetooth service."
_MIN_DBM = -127
# Longer than any advertising interval, with time to spare.
_THOROUGH_S = 4.0
_BROADCAST = (
    "A watch cannot be found while a phone is connected to it. On a sports watch, turn on the "
    "broadcast of its heart rate."
)


@dataclass(frozen=True)
class Sighting:
    device: BLEDevice
    name: str
    rssi: int | None
    services: Collection[str] = ()
    # For one that BlueZ knows but no scan has heard: what to say if it does not answer either.
    unheard: Unavailable | None = None

    @property
    def address(self) -> str:
        return self.device.address.upper()

    @property
    def path(self) -> str:
        """BlueZ's object for it, under the adapter that heard it."""
        return str(self.device.details["path"])


class _SharedScan:
    """BlueZ allows one discovery for each client, so everything that looks shares a scanner."""

    def __init__(self, adapter: str | None) -> None:
        # After 5.87, BlueZ tells only of a change by 8 dB, unless the filter names an RSSI.
        self._options: BlueZScannerArgs = {"filters": {"RSSI": _MIN_DBM}}
        if adapter:
            self._options["adapter"] = adapter
        self._listeners: list[Callable[[Sighting], None]] = []
        self._scanner: BleakScanner | None = None
        self._lock = asyncio.Lock()

    def _seen(self, device: BLEDevice, data: AdvertisementData) -> None:
        for listener in self._listeners:
            name = data.local_name or device.name or ""
            rssi = data.rssi if data.rssi > _MIN_DBM else None  # bleak's way to say "none".
            listener(Sighting(device, name, rssi, data.service_uuids))

    @asynccontextmanager
    async def listening(self, listener: Callable[[Sighting], None]) -> AsyncIterator[None]:
        self._listeners.append(listener)
        try:
            # Each newcomer restarts it, so a scan that died with BlueZ is not inherited.
            async with self._lock:
                await self._stop()
                await self._start()
            yield
        finally:
            self._listeners.remove(listener)
            async with self._lock:
                if not self._listeners:
                    await self._stop()

    async def _start(self) -> None:
        try:
            async with asyncio.timeout(SCAN_S):
                scanner = BleakScanner(self._seen, bluez=self._options)
                await scanner.start()
                self._scanner = scanner
        except errors.BUS_ERRORS as error:
            if not isinstance(errors.translate(error, ""), LinkLost):
                raise  # Bluetooth is off, or the like.
            cause = f"the Bluetooth adapter does not start scanning ({errors.in_words(error)})"
            raise CannotScan(cause, _RESET) from error

    async def _stop(self) -> None:
        scanner, self._scanner = self._scanner, None
        if scanner:
            with suppress(Exception):  # The adapter or BlueZ may be gone; then so is the scan.
                await asyncio.wait_for(scanner.stop(), 3)


_scans: WeakKeyDictionary[asyncio.AbstractEventLoop, dict[str | None, _SharedScan]]
_scans = WeakKeyDictionary()


def _bond_paths(devices: dict[str, dict[str, Any]], address: str) -> list[str]:
    """The device's object under each adapter that holds a bond with it."""
    return [p for p, known in devices.items() if known["Address"] == address and bonded(known)]


async def _adapters(
    bluez: BlueZ, devices: dict[str, dict[str, Any]], addresses: Collection[str]
) -> set[str | None]:
    """For each address the one that holds its bond, and else the first that is on.

    None leaves it to bleak, which then says what is wrong.
    """
    bonds = [_bond_paths(devices, address) for address in addresses]
    chosen: set[str | None] = {paths[0].split("/")[3] for paths in bonds if paths}
    if not bonds or not all(bonds):
        powered = (
            path.rpartition("/")[2]
            for path, adapter in (await bluez.objects(ADAPTER)).items()
            if adapter.get("Powered") and "central" in adapter.get("Roles", ())
        )
        chosen.add(next(powered, None))
    return chosen


async def _discover(
    bluez: BlueZ,
    is_wanted: Callable[[Sighting], bool],
    timeout_s: float,
    linger_s: float,
    addresses: Collection[str] = (),
) -> list[Sighting]:
    """Wanted devices, nearest first. It stops `linger_s` after the first is seen.

    One of the `addresses` that has a bond counts only on an adapter that holds it.
    """
    found: dict[str, Sighting] = {}
    first = asyncio.Event()
    devices = await bluez.devices()
    bonds = {address: _bond_paths(devices, address) for address in addresses}

    def note(seen: Sighting) -> None:
        paths = bonds.get(seen.address)
        if is_wanted(seen) and (not paths or seen.path in paths):
            found[seen.address] = seen
            first.set()

    for path, known in devices.items():
        if known.get("Connected"):  # A connected device no longer advertises.
            note(sighting_of(path, known))
    if found and not linger_s:
        return list(found.values())
    scans = _scans.setdefault(asyncio.get_running_loop(), {})
    async with AsyncExitStack() as stack:
        for adapter in await _adapters(bluez, devices, addresses):
            shared = scans.setdefault(adapter, _SharedScan(adapter))
            await stack.enter_async_context(shared.listening(note))
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await first.wait()
                await asyncio.sleep(linger_s)
    return sorted(found.values(), key=lambda seen: -(seen.rssi or -999))


def sighting_of(path: str, known: dict[str, Any]) -> Sighting:
    device = BLEDevice(known["Address"], known.get("Name"), {"path": path, "props": known})
    return Sighting(device, device.name or "", known.get("RSSI"), known.get("UUIDs", ()))


def none_in_range() -> Unavailable:
    return NotInRange("no supported band is in range", f"{_IN_RANGE} {_BROADCAST}")


def several_in_range(found: Iterable[Sighting]) -> BadInput:
    names = ", ".join(f"{seen.address} ({seen.name})" for seen in found)
    return BadInput(f"several wearables are in range: {names}", "Choose with --source ble:ADDRESS.")


async def scan(timeout_s: float) -> list[Sighting]:
    with bluetooth_errors("the scan"):
        async with open_bluez() as bluez:
            return await _discover(bluez, lambda _: True, timeout_s, timeout_s)


async def _hear(bluez: BlueZ, address: str, timeout_s: float) -> Sighting:
    found = await _discover(bluez, lambda seen: seen.address == address, timeout_s, 0, [address])
    if not found:
        raise _not_heard((address,), (await bluez.devices()).values())
    return found[0]


async def find_by_address(
    bluez: BlueZ, addresses: tuple[str, ...], timeout_s: float, is_only_try: bool = False
) -> Sighting:
    """The first of them that is heard.

    A device that BlueZ knows needs no scan to be connected, so it is given as `unheard` if the scan
    fails. A bonded one is also given so if the adapter may be deaf: after a long scan that heard
    nobody at all, or after a command's only scan.
    """
    heard_anyone = False

    def is_wanted(seen: Sighting) -> bool:
        nonlocal heard_anyone
        heard_anyone |= seen.rssi is not None
        return seen.address in addresses

    fault: Unavailable | None = None
    try:
        if found := await _discover(bluez, is_wanted, timeout_s, 0, addresses):
            return found[0]
    except CannotScan as error:
        fault = error
    devices = await bluez.devices()
    may_be_deaf = is_only_try or (not heard_anyone and timeout_s >= _THOROUGH_S)
    unheard = fault or _not_heard(addresses, devices.values())
    for path, known in sorted(devices.items(), key=lambda item: not bonded(item[1])):
        if known["Address"] in addresses and (fault or (may_be_deaf and bonded(known))):
            return replace(sighting_of(path, known), rssi=None, unheard=unheard)
    raise unheard


def _not_heard(addresses: tuple[str, ...], known: Iterable[dict[str, Any]]) -> NotInRange:
    catalogue = Catalogue.load()
    fits = (catalogue.recognise(str(d.get("Name", ""))) for d in known if d["Address"] in addresses)
    if len(addresses) == 1 and any(name and catalogue.get(name).can.keeps_wear for name in fits):
        return NotInRange(
            f"the watch {addresses[0]} is out of range, or a phone holds its one connection",
            "Bring it close, and disconnect it in the phone's app.",
        )
    return NotInRange(f"no band in range has the address {' or '.join(addresses)}", _IN_RANGE)


async def find_again(bluez: BlueZ, before: Sighting) -> Sighting:
    """A watch that rotates its address may have a new one by now, but keeps its name."""
    address = await bluez.address_of(before.path) or before.address
    try:
        return await _hear(bluez, address, SCAN_S)
    except NotInRange:
        named = await _discover(bluez, lambda seen: seen.name == before.name, SCAN_S, _RIVAL_S)
        # One with a lasting address of its own is somebody else's, of the same model.
        if len(named) != 1 or not rotates(named[0].device.details["props"]):
            raise
    return named[0]


async def find_only_wearable(
    bluez: BlueZ, catalogue: Catalogue, profile: str | None, taken: frozenset[str], timeout_s: float
) -> Sighting:
    """With two in range we do not guess: the nearer may be a neighbour's."""

    def supported(seen: Sighting) -> bool:
        if seen.address in taken:
            return False
        if profile and catalogue.get(profile).name_prefixes:
            return seen.name.startswith(catalogue.get(profile).name_prefixes)
        return catalogue.recognise(seen.name, seen.services) is not None

    found = await _discover(bluez, supported, timeout_s, _RIVAL_S)
    found = found if profile else fullest(found, catalogue)
    if not found:
        raise none_in_range()
    if len(found) > 1:
        raise several_in_range(found)
    (only,) = found
    if any(path != only.path for path in _bond_paths(await bluez.devices(), only.address)):
        return await _hear(bluez, only.address, timeout_s)  # On the adapter that has its bond.
    return only


def fullest(found: Iterable[Sighting], catalogue: Catalogue) -> list[Sighting]:
    """Those with a waveform, if there are any: an office is full of other people's watches."""
    names = [(seen, catalogue.recognise(seen.name, seen.services)) for seen in found]
    fitting = [(seen, catalogue.get(name)) for seen, name in names if name]
    with_waveform = [seen for seen, profile in fitting if profile.can.gives_waveform]
    return with_waveform or [seen for seen, _ in fitting]
