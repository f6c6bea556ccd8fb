"""Enrols and verifies from any source. The command line and the daemon both go through it."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from math import inf
from typing import Protocol

from heartauthd.common.errors import BadInput, NotEnrolled, Refused, Unavailable
from heartauthd.common.parameters import EnrolParameters, Live, VerifyParameters
from heartauthd.common.results import Ask, Enrolled, Summary, Verdict
from heartauthd.common.vocabulary import (
    DEFAULT_METHOD,
    NO_METHOD,
    ONLY_LOCKS,
    PAIR_IMPORTED,
    START,
    UNPAIRED,
    Decision,
    Level,
    Mode,
)
from heartauthd.matching import drawing, moving, watches
from heartauthd.matching.catalogue import entry_for
from heartauthd.matching.enroller import LOCKS, CohortRows, Enroller
from heartauthd.matching.enrolment import readings_of
from heartauthd.matching.listening import OnProgress, consume
from heartauthd.matching.summaries import summary_of
from heartauthd.matching.templates import Templates, already_enrolled
from heartauthd.matching.verification import Attempt
from heartauthd.signals.samples import Device, Sensor
from heartauthd.sources.source import Source, Stream
from heartauthd.store.enrolments import Description, slot_of

LIVE_TIMEOUT_S = 120.0


class Radio(Protocol):
    def __call__(
        self, live: Live, bound: tuple[Device, ...], may_pair: bool, ask: Ask | None = None
    ) -> Source:
        """Open the device that `live` names, else one of `bound`, else the only one in range."""


class Engine:
    def __init__(self, templates: Templates, radio: Radio, level: Level) -> None:
        self._templates = templates
        self._radio = radio
        self._level = level

    async def summaries(self, user: str | None) -> list[Summary]:
        return [summary_of(description) for description in await self._held(user)]

    async def remove(self, user: str, slot: str | None) -> list[str]:
        """Returns what became of our program on each watch."""
        notes, has_others = [], True
        with suppress(Unavailable):  # A damaged enrolment can be removed too.
            has_others = bool(enrolled := await self._held(user))
            for held in enrolled:
                if held.sensor.device and held.sensor.keeps_wear and slot in (None, held.slot):
                    source = self._radio(Live(held.slot), _devices([held]), may_pair=False)
                    notes.append(await watches.uninstall(source, held.sensor))
        if not await asyncio.to_thread(self._templates.enrolments.remove, user, slot):
            if slot:
                remedy = "`heartauth list` shows what is enrolled." if has_others else START
                raise NotEnrolled(f"{user!r} is not enrolled with {slot}", remedy)
            raise not_enrolled(user)
        return notes

    async def watch(self, user: str, live: Live) -> Source:
        """The user's device, or any that they name, as a plain source."""
        return self._radio(live, await self.devices_of(user), may_pair=False)

    async def devices_of(self, user: str | None) -> tuple[Device, ...]:
        """Those that are bound to the user, or with None to anyone."""
        return _devices(await self._held(user))

    async def enrol(
        self,
        order: EnrolParameters,
        source: Live | Source,
        on_progress: OnProgress,
        cohort: CohortRows | None = None,
        ask: Ask | None = None,
    ) -> Enrolled:
        entry_for(order.method or DEFAULT_METHOD)
        held = await self._held(order.user)
        if held and order.mode is Mode.NEW:
            raise already_enrolled(order.user)
        if isinstance(source, Live):
            source = self._to_pair(source, held, ask)
        enroller = Enroller(self._templates, order, held, on_progress, cohort, ask)
        return await enroller.run(source)

    @asynccontextmanager
    async def _to_pair(
        self, live: Live, held: Sequence[Description], ask: Ask | None
    ) -> AsyncIterator[Stream]:
        """An imported device is looked for first, but it may have been replaced since."""
        from heartauthd.bluetooth.faults import NotInRange  # Recordings do without bleak.

        radio, bound = partial(self._radio, ask=ask) if ask else self._radio, _devices(held)
        awaited = [d.unpaired for d in held if d.unpaired and live.address in (None, d.slot)]
        async with AsyncExitStack() as stack:
            for device in awaited if live.address or not bound else ():
                named = Live(device.address, live.profile or device.profile)
                try:
                    stream = await stack.enter_async_context(radio(named, bound, may_pair=True))
                    break
                except NotInRange:
                    if live.address:
                        raise
            else:
                stream = await stack.enter_async_context(radio(live, bound, may_pair=True))
            yield stream

    async def export_enrolments(self, user: str) -> bytes:
        """The contents of an export file, not yet sealed."""
        return await asyncio.to_thread(moving.exported, self._templates, await self.enrolled(user))

    async def import_enrolments(self, user: str, contents: bytes, replace: bool) -> list[Summary]:
        """All of them or none. With `replace`, they take the place of all that the user has."""
        stored = await asyncio.to_thread(moving.store, self._templates, user, contents, replace)
        return [summary_of(description) for description in stored]

    async def verify(
        self, order: VerifyParameters, source: Live | Source, on_progress: OnProgress
    ) -> Verdict:
        held = await self.enrolled(order.user)
        level, timeout_s = order.level or self._level, order.timeout_s
        limit_s, named = None, source.address if isinstance(source, Live) else None
        meant = [d for d in held if d.slot == named] or held
        if not any(d.has_template for d in meant):
            why, is_watch = _why_no_template(meant), any(d.sensor.keeps_wear for d in meant)
            return Verdict(
                Decision.UNDECIDED,
                None,
                0,
                0,
                why,
                order.user,
                level,
                method=NO_METHOD,
                calibrated=False,
                simulated=False,
                worth=watches.NO_TEMPLATE if is_watch else LOCKS,
            )
        held = [description for description in held if description.has_template]
        if isinstance(source, Live):
            limit_s = timeout_s = timeout_s or LIVE_TIMEOUT_S
            source = self.bound_radio(held, source)
        async with AsyncExitStack() as stack:
            deadline = limit_s and asyncio.get_running_loop().time() + limit_s
            try:
                async with asyncio.timeout_at(deadline):
                    stream = await stack.enter_async_context(source)
            except TimeoutError:
                raise Unavailable(f"no band was in range within {limit_s:g} s") from None
            description = choose(held, stream.sensor)
            stored = await asyncio.to_thread(self._templates.load, description)
            matcher = await asyncio.to_thread(self._templates.matcher_of, stored)
            attempt = Attempt(
                matcher, level, timeout_s or (LIVE_TIMEOUT_S if stream.endless else inf)
            )
            await consume(stream, matcher.method, attempt, None, on_progress, deadline)
        drawn = None
        if order.draw:
            enrolled = await asyncio.to_thread(readings_of, matcher.method, stored)
            drawn = drawing.draw(attempt.readings, enrolled)
        return Verdict(
            decision=attempt.outcome.decision,
            score=attempt.outcome.score,
            threshold=matcher.background.bounds(matcher.method, level)[0],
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

    async def enrolled(self, user: str) -> list[Description]:
        if held := await self._held(user):
            return held
        raise not_enrolled(user)

    def bound_radio(self, held: Sequence[Description], live: Live) -> Source:
        devices = _devices(held)
        for meant in (d for d in held if d.unpaired):
            if live.address == meant.slot or not devices:
                raise Refused(f"{meant.sensor.label} {UNPAIRED}", PAIR_IMPORTED.format(meant.slot))
        if devices and live.address and live.address not in (d.address for d in devices):
            raise Refused(
                f"{live.address} is not bound to {held[0].user!r}",
                f"Bind it with `heartauth enroll --add --source ble:{live.address}`.",
            )
        return self._radio(live, devices, may_pair=False)

    async def _held(self, user: str | None) -> list[Description]:
        return await asyncio.to_thread(self._templates.enrolments.describe, user)


def not_enrolled(user: str) -> NotEnrolled:
    return NotEnrolled(f"{user!r} is not enrolled", START)


def choose(held: Sequence[Description], sensor: Sensor) -> Description:
    """The source's own enrolment, else the one from the most similar sensor."""
    own = next((d for d in held if d.slot == slot_of(sensor)), None)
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
    best = max(
        alike, key=lambda d: (d.slot == slot_of(sensor), d.sensor.channels == sensor.channels)
    )
    _check_channels(best, best.method, sensor)
    return best


def _why_no_template(held: Sequence[Description]) -> str:
    if any(description.sensor.keeps_wear for description in held):
        return "the watch's pulse was too unclear to enrol"
    return f"{ONLY_LOCKS}: it cannot tell who wears it"


def _check_channels(description: Description, method: str, sensor: Sensor) -> None:
    enrolled, given = len(description.sensor.channels), len(sensor.channels)
    if enrolled != given and entry_for(method).per_channel:
        raise BadInput(f"the template has {enrolled} channels, and {sensor.label} has {given}")


def _devices(held: Sequence[Description]) -> tuple[Device, ...]:
    return tuple(description.sensor.device for description in held if description.sensor.device)
