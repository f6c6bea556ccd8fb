"""The requests that listen to a device or to an uploaded recording, and change no enrolment."""

import asyncio

from msgspec.structs import replace

from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import Refused
from heartauthd.common.events import Change
from heartauthd.common.results import Identity, Verdict
from heartauthd.common.vocabulary import State
from heartauthd.daemon import clock
from heartauthd.daemon.server.call import Call
from heartauthd.ipc import protocol, wire
from heartauthd.matching import engine, identification
from heartauthd.matching.observer import Observer
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.loading import reader_for, settings_of
from heartauthd.trust import events


async def verify(request: protocol.Verify, call: Call) -> Verdict:
    """Only a live attempt counts for or against the account. A recording changes no trust."""
    local, live = call.local, request.live
    account = call.account_if_any(request.user) if live else None
    if account and not account.machine.may_verify:
        raise Refused("too many matches failed in a row", "Log in with the password first.")
    order = replace(request.order, level=request.order.level or local.config.trust.level)
    held = await local.enrolled(request.user)
    source = live or call.recording()
    verdict = await engine.verify(local.templates, local.radio, held, order, source, call.tell)
    if account and live:
        from heartauthd.daemon.audit import only

        account.record(
            "verify",
            f"{verdict.decision} at the {verdict.level} level",
            device=live.address or only(account.devices),
            reason=verdict.reason,
            reason_code=verdict.decision,
        )
        account.tell(events.Verified(verdict.decision))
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
    from heartauthd.daemon.devices import trial

    account = await call.account(request.user)
    return await trial.of_all(account.devices.values())


async def rehearse(request: protocol.Rehearse, call: Call) -> None:
    """Play a recording through the trust machine."""
    local, config = call.local, call.local.config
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

    for device in (d for d in account.status().devices if d.address in account.devices):
        # A wear that ended earlier is no news of a lock.
        state = State.ABSENT if device.state is State.LOCKED else device.state
        shown = account.devices[device.address].wearable.shown_away and device.away
        change = Change(began, state, device.reason, device=device.address)
        tell(replace(change, state=State.LOCKED, reason=shown, away=True) if shown else change)
    account.watchers.append(tell)
    try:
        await asyncio.Event().wait()  # Until the caller leaves.
    finally:
        account.watchers.remove(tell)


async def _monitor_alone(request: protocol.Monitor, call: Call) -> None:
    """With no daemon, nothing can vouch and nothing is locked."""
    from heartauthd.bluetooth.profiles import Catalogue
    from heartauthd.daemon.devices.bound import BoundDevice

    local, config = call.local, call.local.config
    held = await local.enrolled(request.user)
    async with engine.open_bound(local.radio, held, request.live) as stream:
        sensor = stream.sensor  # Opening it fails at once if Bluetooth is unusable.
    assert sensor.device
    description, began = engine.choose(held, sensor), clock.now()
    heart, template = reader_for(local.templates, description, config.trust.level, live=True)
    run = DryRun(heart, sensor.can, settings_of(config, request.user), template, began)
    catalogue = Catalogue.load(local.home.profiles)
    device = BoundDevice(sensor.device, run.senses, catalogue, local.records)
    device.start()
    try:
        while True:
            run.tell(clock.now(), events.Tick(clock.now()))
            for change in run.changes():
                call.tell(replace(change, time=round(change.time - began, 2)))
            await asyncio.sleep(0.25)
    finally:
        await device.stop()
