"""Opens a user's device, chooses the enrolment that suits a source, and verifies or identifies."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from math import inf
from typing import Protocol

from heartauthd.common.errors import BadInput, NotEnrolled, Refused, Unavailable
from heartauthd.common.parameters import Live, VerifyParameters
from heartauthd.common.results import Ask, Identity, Verdict
from heartauthd.common.vocabulary import (
    NO_METHOD,
    ONLY_LOCKS,
    PAIR_IMPORTED,
    START,
    UNPAIRED,
    Decision,
    Level,
)
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.collecting import OnProgress, ProbeCollector, collect
from heartauthd.matching.enrolment import LOCKS, NO_TEMPLATE
from heartauthd.matching.observer import draw
from heartauthd.matching.templates import Templates
from heartauthd.matching.verification import Attempt, settle
from heartauthd.signals.samples import Device, Sensor
from heartauthd.sources.source import Source, Stream
from heartauthd.store.enrolments import Description, in_slot, slot_of

LIVE_TIMEOUT_S = 120.0


class Radio(Protocol):
    def __call__(
        self, live: Live, bound: tuple[Device, ...], may_pair: bool, ask: Ask | None = None
    ) -> Source:
        """Open the device that `live` names, else one of `bound`, else the only one in range."""


def devices_in(held: Sequence[Description]) -> tuple[Device, ...]:
    return tuple(description.sensor.device for description in held if description.sensor.device)


def not_enrolled(user: str) -> NotEnrolled:
    return NotEnrolled(f"{user!r} is not enrolled", START)


@asynccontextmanager
async def open_to_pair(
    radio: Radio, held: Sequence[Description], live: Live, ask: Ask | None
) -> AsyncIterator[Stream]:
    """An imported device is looked for first, but it may have been replaced since."""
    from heartauthd.bluetooth.errors import NotInRange  # Recordings do without bleak.

    bound = devices_in(held)
    awaited = [d.unpaired for d in held if d.unpaired and live.address in (None, d.slot)]
    async with AsyncExitStack() as stack:
        for device in awaited if live.address or not bound else ():
            named = Live(device.address, live.profile or device.profile)
            try:
                stream = await stack.enter_async_context(radio(named, bound, True, ask))
                break
            except NotInRange:
                if live.address:
                    raise
        else:
            stream = await stack.enter_async_context(radio(live, bound, True, ask))
        yield stream


def open_bound(radio: Radio, held: Sequence[Description], live: Live) -> Source:
    devices = devices_in(held)
    for meant in held:
        if meant.unpaired and (live.address == meant.slot or not devices):
            raise Refused(f"{meant.sensor.label} {UNPAIRED}", PAIR_IMPORTED.format(meant.slot))
    if devices and live.address and live.address not in (d.address for d in devices):
        raise Refused(
            f"{live.address} is not bound to {held[0].user!r}",
            f"Bind it with `heartauth enroll --add --source ble:{live.address}`.",
        )
    return radio(live, devices, may_pair=False)


async def verify(
    templates: Templates,
    radio: Radio,
    held: Sequence[Description],
    order: VerifyParameters,
    source: Live | Source,
    on_progress: OnProgress,
) -> Verdict:
    level = order.level or Level.STANDARD
    timeout_s = order.timeout_s
    named = source.address if isinstance(source, Live) else None
    meant = [description for description in held if description.slot == named] or held
    if not any(description.has_template for description in meant):
        return _without_template(meant, level)
    held = [description for description in held if description.has_template]
    deadline = None
    if isinstance(source, Live):
        timeout_s = timeout_s or LIVE_TIMEOUT_S
        deadline = asyncio.get_running_loop().time() + timeout_s
        source = open_bound(radio, held, source)
    async with AsyncExitStack() as stack:
        try:
            async with asyncio.timeout_at(deadline):
                stream = await stack.enter_async_context(source)
        except TimeoutError:
            raise Unavailable(f"no device was in range within {timeout_s:g} s") from None
        description = choose(held, stream.sensor)
        stored = await asyncio.to_thread(templates.load, description)
        matcher = await asyncio.to_thread(templates.matcher, stored)
        matcher.background.check_level(level)
        attempt = Attempt(matcher, level, timeout_s or (LIVE_TIMEOUT_S if stream.endless else inf))
        await collect(stream, [attempt], on_progress, deadline)
    drawn = await asyncio.to_thread(draw, attempt.windows, stored.windows) if order.draw else None
    return Verdict(
        decision=attempt.outcome.decision,
        score=attempt.outcome.score,
        threshold=matcher.bounds(level)[0],
        seconds=round(attempt.tally.signal_s, 2),
        reason=attempt.reason,
        user=order.user,
        level=level,
        method=description.method,
        calibrated=matcher.background.record.calibration is not None,
        simulated=stream.sensor.simulated or description.sensor.simulated,
        worth=matcher.background.worth(),
        drawing=drawn,
        caution=matcher.background.caution(),
    )


def _without_template(held: Sequence[Description], level: Level) -> Verdict:
    can_unlock = any(description.sensor.can.proves_wear for description in held)
    return Verdict(
        decision=Decision.UNDECIDED,
        score=None,
        threshold=0,
        seconds=0,
        reason=_why_no_template(held),
        user=held[0].user,
        level=level,
        method=NO_METHOD,
        calibrated=False,
        simulated=False,
        worth=NO_TEMPLATE if can_unlock else LOCKS,
    )


def _why_no_template(held: Sequence[Description]) -> str:
    if any(description.sensor.can.gives_waveform for description in held):
        return "the watch's pulse was too unclear to enrol"
    return f"{ONLY_LOCKS}: it cannot tell who wears it"


def choose(held: Sequence[Description], sensor: Sensor) -> Description:
    """The source's own enrolment, else the one from the most similar sensor."""
    own = in_slot(held, slot_of(sensor))
    if own and sensor.device and not own.has_template:
        return own
    if not any(description.has_template for description in held):
        cause = f"there is no template: {_why_no_template(held)}"
        raise BadInput(cause, "Run `heartauth enroll --add`.")
    held = [description for description in held if description.has_template]
    alike = [description for description in held if description.sensor.kind is sensor.kind]
    if not alike:
        raise BadInput(
            f"{held[0].user!r} is enrolled with {held[0].sensor.kind.name}, and "
            f"{sensor.label} gives {sensor.kind.name}"
        )
    best = max(alike, key=lambda d: (d is own, d.sensor.channels == sensor.channels))
    if not _channels_fit(best, sensor):
        enrolled, given = len(best.sensor.channels), len(sensor.channels)
        raise BadInput(f"the template has {enrolled} channels, and {sensor.label} has {given}")
    return best


def _channels_fit(description: Description, sensor: Sensor) -> bool:
    as_many = len(description.sensor.channels) == len(sensor.channels)
    return as_many or not entry_for(description.method).per_channel


async def identify(
    templates: Templates, held: Sequence[Description], source: Source, level: Level
) -> Identity:
    """Names the enrolled person whose template a recording fits best."""
    async with source as stream:
        sensor = stream.sensor
        held = [d for d in held if d.has_template and d.sensor.kind is sensor.kind]
        held = [d for d in held if _channels_fit(d, sensor)]
        if not held:
            raise NotEnrolled(f"nobody is enrolled with such {sensor.kind.name}", START)
        probes = {
            name: ProbeCollector(await asyncio.to_thread(load_method, name, sensor.kind))
            for name in {description.method for description in held}
        }
        await collect(stream, list(probes.values()))
    margins = await asyncio.to_thread(_margins, templates, held, probes, level)
    if not margins:
        why = f"not enough usable signal: {probes[held[0].method].tally.shortfall()}"
        return Identity(Decision.UNDECIDED, None, None, why, sensor.simulated)
    margin, user = max(margins)
    if margin >= 0:
        why = f"the best match among {len(margins)} template(s)"
        return Identity(Decision.MATCH, user, margin, why, sensor.simulated)
    why = f"none of {len(margins)} template(s) matches"
    return Identity(Decision.NO_MATCH, None, margin, why, sensor.simulated)


def _margins(
    templates: Templates,
    held: Sequence[Description],
    probes: dict[str, ProbeCollector],
    level: Level,
) -> list[tuple[float, str]]:
    """Each template's score less its threshold, and its user. Nothing stops early here: the
    first to pass a threshold need not be the most alike."""
    matchers = [templates.matcher(templates.load(description)) for description in held]
    if not any(matcher.background.offers(level) for matcher in matchers):
        matchers[0].background.check_level(level)
    margins = []
    for description, matcher in zip(held, matchers, strict=True):
        if matcher.background.offers(level):
            score = settle(matcher.scores(probes[description.method].observations)).score
            if score is not None:
                margins.append((score - matcher.bounds(level)[0], description.user))
    return margins
