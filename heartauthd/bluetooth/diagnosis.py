"""Finds what keeps a device from working: in BlueZ's records, or by trying it for a report."""

import asyncio
import time
from contextlib import suppress

from heartauthd.bluetooth import bonds
from heartauthd.bluetooth.bluez import ADAPTER, BlueZ
from heartauthd.bluetooth.event_queue import background
from heartauthd.bluetooth.link import Target, check_subscriptions, connect
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.diagnosis import Diagnosis, Reception
from heartauthd.common.errors import HeartauthError
from heartauthd.signals.samples import Device, Samples
from heartauthd.sources.source import Stream

LISTEN_S = 10.0


async def known_obstacle(
    bluez: BlueZ, records: Records, device: Device, catalogue: Catalogue
) -> HeartauthError | None:
    """What BlueZ's records show to stand against a bound device, even while that is away."""
    if not await bluez.objects(ADAPTER):  # Its bonds have gone with it, and the scan will say so.
        return None
    try:
        profile = catalogue.get(device.profile)
        label = profile.label(device.address)
        bonds.check_secret(device, profile, label)
        path = next(iter(await bluez.paths_of(device.address)), "")
        if path:
            await check_subscriptions(bluez, path, profile, label)
        await bonds.check(device, await bonds.read(bluez, records, path, device), records, label)
    except HeartauthError as error:
        return error
    return None


async def try_device(target: Target, catalogue: Catalogue) -> Diagnosis:
    journey, reception = target.trace.journey, None
    try:
        async with connect(target, catalogue) as stream:
            reception = await listen(stream, target.adapter)
    except HeartauthError as error:
        journey.ending = str(error)
    return Diagnosis([journey], reception, journey.ending)


async def listen(stream: Stream, adapter: Strength) -> Reception:
    """The time counts from the first samples, which a strap can take half a minute to send."""
    assert stream.sensor.device
    samples, holes, strengths, began_at = 0, 0, list[int](), time.monotonic()

    async def read_strength(address: str) -> None:
        async for dbm in adapter.readings(address):
            if dbm is not None:
                strengths.append(dbm)

    is_waiting = stream.sensor.can.gives_waveform and not stream.keeper
    with suppress(TimeoutError):
        async with (
            background(read_strength(stream.sensor.device.address)),
            asyncio.timeout(None if is_waiting else LISTEN_S) as listening,
        ):
            async for event in stream.events:
                if isinstance(event, Samples) and is_waiting:
                    is_waiting, began_at = False, time.monotonic()
                    listening.reschedule(asyncio.get_running_loop().time() + LISTEN_S)
                elif isinstance(event, Samples):
                    samples += len(event.values)
                    holes += 1 if event.after_gap else 0
    return Reception(time.monotonic() - began_at, samples, holes, strengths)
