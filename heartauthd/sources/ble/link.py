"""One connection to a wearable, from the scan to a clean disconnect."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass

from bleak import BleakClient

from heartauthd.errors import BadInput, HeartauthError, Refused, Unavailable
from heartauthd.signals.samples import Device, Sensor
from heartauthd.sources.ble import angel, discovery, polar, standard
from heartauthd.sources.ble.bluez import BlueZ, open_bluez
from heartauthd.sources.ble.faults import PAIR, bluetooth_errors
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.sources.ble.profiles import Catalogue, Profile
from heartauthd.sources.source import Stream

_PROTOCOLS = {"angel": angel.stream, "polar": polar.stream}
_CONNECT_S = 15.0
_START_S = 20.0
_DISCONNECT_S = 3.0
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """The device at `address`, else one of `bound`, else the only supported one in range."""

    bound: tuple[Device, ...] = ()
    address: str | None = None
    profile: str | None = None
    may_pair: bool = False
    taken: frozenset[str] = frozenset()  # Other users' devices, which a scan passes over.
    scan_s: float = discovery.SCAN_S


@asynccontextmanager
async def connect(target: Target, catalogue: Catalogue) -> AsyncIterator[Stream]:
    if target.profile:
        catalogue.get(target.profile)
    async with AsyncExitStack() as stack:
        with bluetooth_errors(target.address or "the band"):
            bluez = await stack.enter_async_context(open_bluez())
            seen = await _find(bluez, target, catalogue)
        bound = next((device for device in target.bound if device.address == seen.address), None)
        name = target.profile or (bound.profile if bound else catalogue.recognise(seen.name))
        if name is None:
            raise BadInput(
                f"no profile fits {seen.address} ({seen.name})",
                "Name one with --profile; `heartauth profiles` lists them.",
            )
        profile = catalogue.get(name)
        label, path = f"{profile.model} {seen.address}", seen.device.details["path"]
        inbox = Inbox(label, profile.quirks.stall_s)
        must_be_bonded = bool(bound and bound.bonded and not target.may_pair)
        with bluetooth_errors(label):
            await bluez.on_exit(lambda: inbox.fail("was lost when BlueZ stopped"))
            # Checked before connecting: reading a protected value would make BlueZ pair anew.
            await _check_bond(bluez, path, label, must_be_bonded)
            client = BleakClient(seen.device, lambda _: inbox.fail("went away"), timeout=_CONNECT_S)
            stack.push_async_callback(_disconnect, client, bluez, path, inbox)
            if target.may_pair and profile.pairing and not await bluez.is_bonded(path):
                await bluez.pair(path, label)
            await client.connect()
            bonded = await _check_bond(bluez, path, label, must_be_bonded)
        has_motion = await _start(stack, client, profile, inbox, label, bonded)
        sensor = Sensor(
            label,
            profile.heart.kind,
            profile.heart.channels,
            has_motion,
            profile.gate.bounds(),
            Device(seen.address, name, bonded),
        )
        yield Stream(sensor, inbox, endless=True)


async def _find(bluez: BlueZ, target: Target, catalogue: Catalogue) -> discovery.Sighting:
    addresses = (target.address,) if target.address else tuple(d.address for d in target.bound)
    if addresses:
        return await discovery.find_any_of(bluez, addresses, target.scan_s)
    return await discovery.find_only_wearable(
        bluez, catalogue, target.profile, target.taken, target.scan_s
    )


async def _check_bond(bluez: BlueZ, path: str, label: str, required: bool) -> bool:
    bonded = await bluez.is_bonded(path)
    if required and not bonded:
        raise Refused(f"{label} has lost the bond it was enrolled with, or is another device", PAIR)
    return bonded


async def _start(
    stack: AsyncExitStack,
    client: BleakClient,
    profile: Profile,
    inbox: Inbox,
    label: str,
    bonded: bool,
) -> bool:
    try:
        with bluetooth_errors(label):
            async with asyncio.timeout(_START_S):
                needed = [uuid for uuid in (profile.gatt.data, profile.gatt.control) if uuid]
                if not all(client.services.get_characteristic(uuid) for uuid in needed):
                    version = await standard.firmware_version(client)
                    raise Unavailable(
                        f"{label} has no measurement service (firmware {version})",
                        "Update its firmware with the maker's app.",
                    )
                await standard.follow_battery(client, inbox)
                if profile.quirks.contact_reliable:
                    await standard.follow_contact(client, inbox)
                streaming = _PROTOCOLS[profile.protocol](client, profile, inbox)
                return await stack.enter_async_context(streaming)
    except HeartauthError as error:
        if profile.pairing and not bonded and not client.is_connected:
            raise Unavailable(f"{label} dropped the link when asked to stream", PAIR) from error
        raise


async def _disconnect(client: BleakClient, bluez: BlueZ, path: str, inbox: Inbox) -> None:
    if inbox.dropped_frames:
        log.warning("dropped %d unreadable frames", inbox.dropped_frames)
    connected = client.is_connected
    with suppress(Exception):  # Whatever went wrong, the link is being given up.
        await asyncio.wait_for(client.disconnect(), _DISCONNECT_S)
    if not connected:
        await bluez.disconnect(path)  # Pairing connects too, unknown to bleak.
