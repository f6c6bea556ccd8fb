"""Finds wearables: by their advertisements, or among those that BlueZ has connected already."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData

from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.sources.ble.bluez import BlueZ, open_bluez
from heartauthd.sources.ble.faults import bluetooth_errors
from heartauthd.sources.ble.profiles import Catalogue

SCAN_S = 8.0
_RIVAL_S = 2.0  # How long to listen for a second wearable before binding the first.
_IN_RANGE = "Wear it, bring it close, and disconnect it from phones and other apps."


@dataclass(frozen=True)
class Sighting:
    device: BLEDevice
    name: str
    rssi: int | None

    @property
    def address(self) -> str:
        return self.device.address.upper()


class _SharedScan:
    """BlueZ allows one discovery for each client, so everything that looks shares a scanner."""

    def __init__(self) -> None:
        self._listeners: list[Callable[[Sighting], None]] = []
        self._scanner: BleakScanner | None = None
        self._lock = asyncio.Lock()

    def _seen(self, device: BLEDevice, data: AdvertisementData) -> None:
        for listener in self._listeners:
            listener(Sighting(device, data.local_name or device.name or "", data.rssi))

    @asynccontextmanager
    async def listening(self, listener: Callable[[Sighting], None]) -> AsyncIterator[None]:
        self._listeners.append(listener)
        try:
            # Each newcomer restarts it, so a scan that died with BlueZ is not inherited.
            async with self._lock, asyncio.timeout(SCAN_S):
                await self._stop()
                scanner = BleakScanner(self._seen)
                await scanner.start()
                self._scanner = scanner
            yield
        finally:
            self._listeners.remove(listener)
            async with self._lock:
                if not self._listeners:
                    await self._stop()

    async def _stop(self) -> None:
        scanner, self._scanner = self._scanner, None
        if scanner:
            with suppress(Exception):  # The adapter or BlueZ may be gone; then so is the scan.
                await asyncio.wait_for(scanner.stop(), 3)


_scans: WeakKeyDictionary[asyncio.AbstractEventLoop, _SharedScan] = WeakKeyDictionary()


async def _look(
    bluez: BlueZ, wanted: Callable[[Sighting], bool], timeout_s: float, linger_s: float
) -> list[Sighting]:
    """Wanted devices, nearest first. It stops `linger_s` after the first is seen."""
    found: dict[str, Sighting] = {}
    first = asyncio.Event()

    def seen(sighting: Sighting) -> None:
        if wanted(sighting):
            found[sighting.address] = sighting
            first.set()

    for path, known in (await bluez.devices()).items():
        if known.get("Connected"):  # A connected device no longer advertises.
            device = BLEDevice(known["Address"], known.get("Name"), {"path": path, "props": known})
            seen(Sighting(device, device.name or "", known.get("RSSI")))
    if found and not linger_s:
        return list(found.values())
    async with _scans.setdefault(asyncio.get_running_loop(), _SharedScan()).listening(seen):
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await first.wait()
                await asyncio.sleep(linger_s)
    return sorted(found.values(), key=lambda sighting: -(sighting.rssi or -999))


def none_in_range() -> Unavailable:
    return Unavailable("no supported band is in range", _IN_RANGE)


async def scan(timeout_s: float) -> list[Sighting]:
    with bluetooth_errors("the scan"):
        async with open_bluez() as bluez:
            return await _look(bluez, lambda _: True, timeout_s, timeout_s)


async def find_any_of(bluez: BlueZ, addresses: tuple[str, ...], timeout_s: float) -> Sighting:
    if found := await _look(bluez, lambda seen: seen.address in addresses, timeout_s, 0):
        return found[0]
    raise Unavailable(f"no band in range has the address {' or '.join(addresses)}", _IN_RANGE)


async def find_only_wearable(
    bluez: BlueZ, catalogue: Catalogue, profile: str | None, taken: frozenset[str], timeout_s: float
) -> Sighting:
    """With two in range we do not guess: the nearer may be a neighbour's."""

    def supported(seen: Sighting) -> bool:
        if seen.address in taken:
            return False
        if profile:
            return seen.name.startswith(catalogue.get(profile).name_prefixes)
        return catalogue.recognise(seen.name) is not None

    found = await _look(bluez, supported, timeout_s, _RIVAL_S)
    if not found:
        raise none_in_range()
    if len(found) > 1:
        names = ", ".join(f"{seen.address} ({seen.name})" for seen in found)
        raise BadInput(
            f"several wearables are in range: {names}", "Choose with --source ble:ADDRESS."
        )
    return found[0]
