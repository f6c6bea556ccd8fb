"""One run of `enroll`: what it starts from, how long it listens, whom it warns, what it stores."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from heartauthd.common.errors import BadInput, NotEnoughSignal, Refused
from heartauthd.common.parameters import EnrolParameters
from heartauthd.common.results import Ask, Enrolled, Question, Summary
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Mode
from heartauthd.matching.background import Origin
from heartauthd.matching.beats import racing
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.collecting import OnProgress, SittingCollector, collect
from heartauthd.matching.method import Method, Sitting
from heartauthd.matching.observer import draw, observations_of
from heartauthd.matching.templates import (
    MAX_SITTINGS,
    Templates,
    already_enrolled,
    displaced_slots,
    origin_of,
)
from heartauthd.matching.verification import Matcher
from heartauthd.signals.pulse import Flaw
from heartauthd.signals.samples import Floats, HeartRate, Sensor, Window
from heartauthd.sources.source import Source, Stream
from heartauthd.store.enrolments import Description, in_slot, slot_of

LOCKS = "It can lock the screen when you leave. It cannot tell who wears it, so it never unlocks."
NO_TEMPLATE = "It unlocks and locks without a template. `sudo heartauth enroll --add` can make one."
_KEPT = "It has the template that was already made, so there was no need to enrol again."
_OFFER = (
    "The watch is ready to unlock and lock. Only `heartauth verify` and `identify` need to know "
    "your pulse. Enrol it now, by resting your arm for a minute?"
)
_IF_LIVE = "Sit still with the device snug, and try again."
_IF_RECORDED = "Check that the recording is a raw waveform, and its --signal, --channel and --rate."

# A device that is only paired gives this much: enough to see a pulse, or a clear stranger.
GLIMPSE_S = {Kind.ECG: 10.0, Kind.PPG: 15.0}
_SITTING_TIMEOUT_S, _GLIMPSE_TIMEOUT_S, _RATE_TIMEOUT_S = 600, 60, 30
# In log odds of the owner; `python -m benchmarks.strangers` measures what they catch. An owner's
# pulse wave on another day is like a stranger's, so its limit lies below every owner's we have.
_STRANGER_BELOW = {Kind.ECG: -2.0, Kind.PPG: -5.0}
# Exercise changes the owner's own ECG, and a few beats show it less surely.
_CLEAR_STRANGER_BELOW = {Kind.ECG: -4.0, Kind.PPG: -5.0}
CohortRows = Callable[[Method], Floats]


@dataclass
class Enroller:
    """`held` is what the user has so far. `ask` puts a question to whoever enrols them, and only
    a caller who `judges` is asked whether to keep a stranger's signal."""

    templates: Templates
    order: EnrolParameters
    held: Sequence[Description]
    on_progress: OnProgress
    cohort: CohortRows | None
    ask: Ask | None
    judges: bool
    # Known once the source is open. The basis is the enrolment that this one goes on from.
    _sensor: Sensor = field(init=False)
    _basis: Description | None = field(init=False)

    async def run(self, source: Source) -> Enrolled:
        mode = self.order.mode
        entry_for(self.order.method or DEFAULT_METHOD)  # These fail before a device is paired.
        if self.held and mode is Mode.NEW:
            raise already_enrolled(self.order.user)
        async with source as stream:
            self._sensor = sensor = stream.sensor
            displaced_slots(self.held, sensor, mode)  # This fails before anyone sits still.
            self._basis = _basis(self.order, self.held, sensor) if mode is Mode.ADD else None
            if sensor.can.keeps_wear:
                return await self._enrol_watch(stream)
            if not sensor.can.gives_waveform:
                await _wait_for_rate(stream)
                return await self._bind(LOCKS)
            sitting = await self._listen(stream)
        if self._needs_sitting:
            return await self._add(sitting, mode)
        if not sitting.tally.usable_s:
            raise _no_pulse(sensor)
        warning = await self._check_for_stranger(sitting.windows)
        return replace(await self._bind(_KEPT), warning=warning)

    @property
    def _needs_sitting(self) -> bool:
        """Nobody sits through a sitting that was imported, or for which there is no room."""
        basis = self._basis
        return basis is None or (not basis.unpaired and basis.sittings < MAX_SITTINGS)

    @property
    def _template_from(self) -> Description | None:
        return self._basis if self._basis and self._basis.has_template else None

    async def _enrol_watch(self, stream: Stream) -> Enrolled:
        """A device that keeps its own wear unlocks without a template, so a sitting is optional."""
        sensor = stream.sensor
        bound = await self._bind(_KEPT if self._template_from else NO_TEMPLATE)
        if stream.keeper:
            await stream.keeper.keep()  # Until now, a set-up that is cut off undoes itself.
        if not self._needs_sitting:
            return bound
        # A program that cannot be asked has called `enroll` for a template, and gets one.
        if self.ask and await self.ask(Question("offer", _OFFER)) != "yes":
            return bound
        sitting = await self._listen(stream)
        if not sitting.enough:
            caution = _too_unclear(sitting, has_template=bool(self._template_from))
            return replace(bound, worth=caution, caution=caution)
        try:
            return await self._add(sitting, Mode.ADD)
        except Refused as refusal:
            remedy = (
                f"None of it was kept, but {sensor.label} is bound. If it is on the wrong "
                f"wrist, take it away with `sudo heartauth remove --device {slot_of(sensor)}`."
            )
            raise Refused(refusal.cause, remedy) from None

    async def _listen(self, stream: Stream) -> SittingCollector:
        sensor = stream.sensor
        if not self._needs_sitting:
            name = DEFAULT_METHOD
        elif self._template_from:
            name = self._template_from.method
        else:
            name = self.order.method or DEFAULT_METHOD
        method = await asyncio.to_thread(load_method, name, sensor.kind)
        if not self.cohort:  # A missing model is better found now than after minutes of sitting.
            await asyncio.to_thread(self.templates.background, method, Origin.of(sensor, ()))
        if not self._needs_sitting:
            sitting = SittingCollector(method, GLIMPSE_S[sensor.kind], _GLIMPSE_TIMEOUT_S)
        elif not stream.endless:
            sitting = SittingCollector(method)
        elif sensor.can.keeps_wear:  # An optional template is not worth a long wait.
            needed_s = max(method.min_enrolment_s, method.live_enrolment_s / 2)
            sitting = SittingCollector(method, needed_s, timeout_s=1.5 * needed_s)
        else:
            needed_s = max(method.min_enrolment_s, method.live_enrolment_s)
            sitting = SittingCollector(method, needed_s, _SITTING_TIMEOUT_S)
        await collect(stream, [sitting], self.on_progress)
        return sitting

    async def _bind(self, caution: str) -> Enrolled:
        user, mode = self.order.user, self.order.mode
        bound = await asyncio.to_thread(self.templates.store, user, self._sensor, mode, self._basis)
        return self._result(bound.description, caution, caution)

    async def _add(self, sitting: SittingCollector, mode: Mode) -> Enrolled:
        method, tally, windows = sitting.method, sitting.tally, sitting.windows
        if not sitting.enough:
            raise NotEnoughSignal(
                f"only {tally.usable_s:.0f} s of the {method.min_enrolment_s:.0f} s "
                f"that enrolment needs were usable: {tally.shortfall()}",
                f"{_IF_RECORDED if sitting.needed_s is None else _IF_LIVE} Nothing was stored.",
            )
        warning = await self._check_for_stranger(windows)
        return replace(await asyncio.to_thread(self._store, method, windows, mode), warning=warning)

    def _store(self, method: Method, windows: Sequence[Window], mode: Mode) -> Enrolled:
        cohort = self.cohort(method) if self.cohort else None
        stored = self.templates.store(
            self.order.user, self._sensor, mode, self._basis, method, windows, cohort
        )
        background = self.templates.background(method, origin_of(stored), cohort is not None)
        of_racing = racing.caution(stored.template)
        caution = of_racing.strip() or background.caution()
        if self._sensor.can.keeps_wear:
            caution = ""  # No unlock rests on its template.
        enrolled = self._result(stored.description, background.worth() + of_racing, caution)
        if self.order.draw:
            return replace(enrolled, drawing=draw(windows, stored.windows))
        return enrolled

    def _result(self, stored: Description, worth: str, caution: str) -> Enrolled:
        earlier = self._template_from
        inherited = earlier.slot if earlier and earlier.slot != stored.slot else None
        return Enrolled(summary_of(stored), worth, caution=caution, inherited_from=inherited)

    async def _check_for_stranger(self, windows: Sequence[Window]) -> str:
        """The warning, if the signal is clearly someone else's. Raises unless that is allowed."""
        order, user = self.order, self.order.user
        if order.mode is not Mode.ADD or not await asyncio.to_thread(self._is_stranger, windows):
            return ""
        warning = f"this heart signal is clearly unlike {user}'s, and seems to be someone else's"
        if not self._template_from:
            warning += ", unless it is only that this sensor is another kind or is worn elsewhere"
        if order.allow_stranger:
            return warning
        stake = f"If it is added, whoever it is from can pass for {user}. Add it?"
        if not self._needs_sitting:
            stake = f"None of it is kept, but the device becomes {user}'s. Bind it?"
        question = Question("stranger", f"warning: {warning}. {stake}")
        if self.judges and self.ask and await self.ask(question) == "yes":
            return warning
        raise Refused(
            warning,
            f"The enrolment stays as it was. If you are sure that it is {user}'s, run "
            "`sudo heartauth enroll --add --allow-stranger` with the same source.",
        )

    def _is_stranger(self, windows: Sequence[Window]) -> bool:
        known = [each for each in self.held if _is_comparable(each, self._sensor)]
        if self._template_from:
            known = [self._template_from]
        each = (self.templates.default_matcher(self.templates.load(d)) for d in known)
        matchers = [matcher for matcher in each if matcher]
        probe = observations_of(matchers[0].method, windows) if matchers else []
        return is_stranger(matchers, probe, brief=not self._needs_sitting)


def is_stranger(matchers: Sequence[Matcher], probe: Sitting, brief: bool = False) -> bool:
    """Only if every one of the default method's `matchers` says so. Too little to tell is a no."""
    if not matchers or not probe:
        return False
    limits = _CLEAR_STRANGER_BELOW if brief or racing.races(probe) else _STRANGER_BELOW
    return all(matcher.final_score(probe) < limits[matcher.method.kind] for matcher in matchers)


def summary_of(description: Description) -> Summary:
    sensor, device = description.sensor, description.device
    return Summary(
        user=description.user,
        kind=sensor.kind,
        channels=sensor.channels,
        method=description.method,
        source=sensor.label,
        address=device.address if device else None,
        bonded=bool(sensor.device and sensor.device.bonded),
        simulated=sensor.simulated,
        seconds=round(description.seconds),
        sittings=description.sittings,
        learned=description.learned,
        updated=description.updated,
        days_learnt=description.days_learnt if description.has_template else 0,
        lock_only=not sensor.can.proves_wear,
        can=sensor.can,
        imported=description.unpaired is not None,
        profile=device.profile if device else None,
    )


def _basis(
    order: EnrolParameters, held: Sequence[Description], sensor: Sensor
) -> Description | None:
    """The sensor's own template, else the latest enrolment of the same model that it can use."""
    own = in_slot(held, slot_of(sensor))
    if own and own.has_template:
        _check_addition(order, own, sensor)
        return own

    def is_usable(other: Description) -> bool:
        if other.has_template:
            return order.method in (None, other.method)
        return other.unpaired is not None and own is None

    alike = [each for each in held if _is_same_model(each, sensor) and is_usable(each)]
    return max(alike, key=lambda each: (each.has_template, each.updated), default=own)


def _is_same_model(description: Description, sensor: Sensor) -> bool:
    """Never a recording, whatever profile it names: signal from a file must not lead to a login."""
    earlier, now = description.device, sensor.device
    same_profile = bool(earlier and now and earlier.profile == now.profile)
    before = description.sensor
    return same_profile and (before.kind, before.channels) == (sensor.kind, sensor.channels)


def _is_comparable(description: Description, sensor: Sensor) -> bool:
    before = description.sensor
    if before.simulated and not sensor.simulated:
        return False  # Someone who tried the simulator first is no stranger to themselves.
    return before.kind is sensor.kind and description.has_template


def _check_addition(order: EnrolParameters, own: Description, sensor: Sensor) -> None:
    again = "Use --replace to start again."
    if order.method not in (None, own.method):
        raise BadInput(f"this enrolment uses the method {own.method}", again)
    if own.sensor.simulated != sensor.simulated:
        raise BadInput("simulated and real signal cannot share a template", again)
    if own.sittings >= MAX_SITTINGS and own.sensor.device == sensor.device:
        raise BadInput(f"this enrolment already has {MAX_SITTINGS} sittings", again)
    if (own.sensor.kind, len(own.sensor.channels)) != (sensor.kind, len(sensor.channels)):
        raise BadInput("this source has other channels than the earlier sittings", again)


async def _wait_for_rate(stream: Stream) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_RATE_TIMEOUT_S):
            async for event in stream.events:
                if isinstance(event, HeartRate) and event.bpm:
                    return
    raise _no_pulse(stream.sensor)


def _no_pulse(sensor: Sensor) -> NotEnoughSignal:
    return NotEnoughSignal(f"{sensor.label} finds no pulse", "Put it on, and try again.")


def _too_unclear(sitting: SittingCollector, has_template: bool) -> str:
    """What a watch's owner is told when the sitting was of no use."""
    if has_template:
        return "Its pulse was too unclear to add to your template, which stays as it was."
    is_off = not sitting.tally.usable_s and sitting.tally.shortfall() is Flaw.FLAT
    cause = "It is not on a wrist" if is_off else "Its pulse was too unclear"
    return (
        f"{cause}, so `verify` and `identify` will not work with it until "
        "`sudo heartauth enroll --add` makes a template. Unlocking and locking need none."
    )
