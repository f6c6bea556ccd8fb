"""The requests that listen to a device or to an uploaded recording, and change no enrolment."""

import asyncio
from functools import partial

from msgspec.structs import replace

from heartauthd.brokers.asking import Strength
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import Refused
from heartauthd.common.results import Identity, Verdict
from heartauthd.common.status import Change
from heartauthd.common.vocabulary import Decision, Kind, State
from heartauthd.daemon import clock
from heartauthd.daemon.local import Local
from heartauthd.daemon.server.call import Call
from heartauthd.daemon.trail import only
from heartauthd.ipc import protocol, wire
from heartauthd.matching import engine
from heartauthd.sensing.dry_run import DryRun, HeartReplay
from heartauthd.sensing.loading import reader_for, settings_of
from heartauthd.sensing.watch_replay import MAX_RATE_HZ, WatchReplay
from heartauthd.signals.samples import Event, Samples, Sensor
from heartauthd.store.enrolments import Description
from heartauthd.trust import events

_PAUSED = "heartauth is paused, so the device was not tried. Run `heartauth resume`."
_VERDICTS = {
    Decision.MATCH: "the heart matched",
    Decision.NO_MATCH: "the heart did not match",
    Decision.UNDECIDED: "there was too little clear signal to decide",
}


async def verify(request: protocol.Verify, call: Call) -> Verdict:
    """Only a live attempt counts for or against the account. A recording changes no trust."""
    local = call.local
    live = request.live
    account = call.account_if_any(request.user) if live else None
    if account and not account.machine.may_verify:
        raise Refused("too many matches failed in a row", "Log in with the password first.")
    order = replace(request.order, level=request.order.level or local.config.trust.level)
    held = await local.enrolled(request.user)
    source = live or call.recording()
    verdict = await engine.verify(local.templates, local.radio, held, order, source, call.tell)
    if account and live:
        account.trail.record(
            "verify",
            f"`heartauth verify`: {_VERDICTS[verdict.decision]} at the {verdict.level} level",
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
    return await engine.identify(local.templates, everyone, call.recording(), level)


async def signal(request: protocol.Signal, call: Call) -> None:
    devices = await call.local.devices_of(request.user)
    async with call.local.radio(request.live, devices, may_pair=False) as stream:
        async for message in wire.messages_of(stream):
            call.tell(message)


async def diagnose(request: protocol.Diagnose, call: Call) -> list[Diagnosis]:
    account = await call.account(request.user)
    devices = account.devices.values()
    if account.is_paused:
        return [Diagnosis(list(each.connector.journeys), None, _PAUSED) for each in devices]
    return await asyncio.gather(*(device.diagnose() for device in devices))


async def rehearse(request: protocol.Rehearse, call: Call) -> None:
    """Play a recording through the trust machine."""
    local = call.local
    config = local.config
    held = await local.enrolled(request.user)
    settings = await asyncio.to_thread(settings_of, config, request.user)
    async with call.recording() as stream:
        rest = aiter(stream.events)
        first = []
        async for event in rest:  # Up to the first samples, whose rate may show a watch.
            first.append(event)
            if isinstance(event, Samples):
                break
        replay: WatchReplay | HeartReplay
        if _is_of_a_watch(stream.sensor, first, held, local):
            replay = WatchReplay(stream.sensor.has_motion, settings)
        else:
            description = engine.choose(held, stream.sensor)
            heart, template = await asyncio.to_thread(
                reader_for, local.templates, description, config.trust.level, live=False
            )
            assert heart
            replay = HeartReplay(heart, stream.sensor, settings, template)

        async def play(event: Event) -> None:
            for change in await asyncio.to_thread(replay.feed, event):
                call.tell(change)

        for event in first:
            await play(event)
        async for event in rest:
            await play(event)
        for change in replay.finish():
            call.tell(change)


def _is_of_a_watch(
    sensor: Sensor, first: list[Event], held: list[Description], local: Local
) -> bool:
    """By the profile that was named for the recording, else by its rate or by what is enrolled."""
    from heartauthd.bluetooth.profiles import Catalogue

    def keeps_wear(each: Sensor) -> bool:
        named = each.profile and Catalogue.load(local.home.profiles).profiles.get(each.profile)
        return named.can.keeps_wear if named else each.keeps_wear

    if sensor.kind is not Kind.PPG or len(sensor.channels) != 1:
        return False
    if sensor.profile:
        return keeps_wear(sensor)
    is_slow = any(isinstance(event, Samples) and event.rate_hz < MAX_RATE_HZ for event in first)
    return is_slow or all(keeps_wear(description.sensor) for description in held)


async def monitor(request: protocol.Monitor, call: Call) -> None:
    if call.daemon is None:
        return await _monitor_alone(request, call)
    account = await call.account(request.user)
    began = clock.now()

    def tell(change: Change) -> None:
        call.tell(replace(change, time=round(max(0.0, change.time - began), 2)))

    for shown in account.status().devices:
        device = account.devices.get(shown.address)
        if device and device.view.has_left and shown.away:
            tell(Change(began, State.LOCKED, shown.away, away=True, device=shown.address))
        elif device:  # A wear that ended earlier is no news of a lock.
            state = State.ABSENT if shown.state is State.LOCKED else shown.state
            tell(Change(began, state, shown.reason, device=shown.address))
    account.monitors.append(tell)
    try:
        await asyncio.Event().wait()  # Until the caller leaves.
    finally:
        account.monitors.remove(tell)


async def _monitor_alone(request: protocol.Monitor, call: Call) -> None:
    """With no daemon, nothing can vouch and nothing is locked."""
    from heartauthd.bluetooth.profiles import Catalogue
    from heartauthd.daemon.devices.bound import monitor_alone
    from heartauthd.daemon.devices.connector import Radio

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
