"""The requests that listen to a device or to an uploaded recording, and change no enrolment."""

import asyncio
from functools import partial

from msgspec.structs import replace

from heartauthd.brokers.asking import Strength
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import Refused
from heartauthd.common.events import Change
from heartauthd.common.results import Identity, Verdict
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Call
from heartauthd.ipc import protocol, wire
from heartauthd.matching import engine, identification
from heartauthd.matching.observer import Observer
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.loading import reader_for, settings_of


async def verify(request: protocol.Verify, call: Call) -> Verdict:
    """Only a live attempt counts for or against the account. A recording changes no trust."""
    local = call.local
    live = request.live
    account = call.account_if_any(request.user) if live else None
    if account and not account.may_verify:
        raise Refused("too many matches failed in a row", "Log in with the password first.")
    order = replace(request.order, level=request.order.level or local.config.trust.level)
    held = await local.enrolled(request.user)
    source = live or call.recording()
    verdict = await engine.verify(local.templates, local.radio, held, order, source, call.tell)
    if account and live:
        account.verified(verdict, live.address)
    return verdict


async def identify(request: protocol.Identify, call: Call) -> Identity:
    local = call.local
    level = request.level or local.config.trust.level
    everyone = await local.enrolments_of(None)
    return await identification.identify(local.templates, everyone, call.recording(), level)


async def signal(request: protocol.Signal, call: Call) -> None:
    devices = await call.local.devices_of(request.user)
    async with call.local.radio(request.live, devices, may_pair=False) as stream:
        async for message in wire.messages_of(stream):
            call.tell(message)


async def diagnose(request: protocol.Diagnose, call: Call) -> list[Diagnosis]:
    account = await call.account(request.user)
    return await account.diagnose()


async def rehearse(request: protocol.Rehearse, call: Call) -> None:
    """Play a recording through the trust machine."""
    local = call.local
    config = local.config
    held = await local.enrolled(request.user)
    async with call.recording() as stream:
        description = engine.choose(held, stream.sensor)
        heart, template = await asyncio.to_thread(
            reader_for, local.templates, description, config.trust.level, live=False
        )
        assert heart
        settings = await asyncio.to_thread(settings_of, config, request.user)
        run = DryRun(heart, stream.sensor.can, settings, template)
        observer = Observer(heart.method, stream.sensor)
        async for event in stream.events:
            for change in await asyncio.to_thread(list, run.play(observer.feed(event))):
                call.tell(change)
        for change in run.play(observer.finish()):
            call.tell(change)


async def monitor(request: protocol.Monitor, call: Call) -> None:
    if call.daemon is None:
        return await _monitor_alone(request, call)
    account = await call.account(request.user)
    began = clock.now()

    def tell(change: Change) -> None:
        call.tell(replace(change, time=round(max(0.0, change.time - began), 2)))

    for change in account.changes_now(began):
        tell(change)
    account.watchers.append(tell)
    try:
        await asyncio.Event().wait()  # Until the caller leaves.
    finally:
        account.watchers.remove(tell)


async def _monitor_alone(request: protocol.Monitor, call: Call) -> None:
    """With no daemon, nothing can vouch and nothing is locked."""
    from heartauthd.bluetooth.profiles import Catalogue
    from heartauthd.daemon.devices.bound import monitor_alone
    from heartauthd.daemon.services import Radio

    local = call.local
    config = local.config
    held = await local.enrolled(request.user)
    async with engine.open_bound(local.radio, held, request.live) as stream:
        sensor = stream.sensor  # Opening it fails at once if Bluetooth is unusable.
    assert sensor.device
    description = engine.choose(held, sensor)
    heart, template = reader_for(local.templates, description, config.trust.level, live=True)
    run = DryRun(heart, sensor.can, settings_of(config, request.user), template, clock.now())
    catalogue = partial(Catalogue.load, local.home.profiles)
    await monitor_alone(sensor.device, run, Radio(catalogue, local.records, Strength()), call.tell)
