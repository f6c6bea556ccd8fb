"""One run of `enroll`: what it starts from, how long it listens, whom it warns, what it stores."""

import asyncio
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from heartauthd.common.errors import BadInput, Refused
from heartauthd.common.parameters import EnrolParameters
from heartauthd.common.results import Ask, Enrolled, Question, Summary
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Mode
from heartauthd.matching import watches
from heartauthd.matching.background import Origin
from heartauthd.matching.beats import racing
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.enrolment import Gathering, Glimpse, observations_of, readings_of, reread
from heartauthd.matching.listening import OnProgress, consume, first_rate, no_pulse
from heartauthd.matching.method import Method, Sitting
from heartauthd.matching.observer import draw
from heartauthd.matching.templates import MAX_SITTINGS, Templates, already_enrolled, origin_of
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Floats, Sensor, Window
from heartauthd.sources.source import Source, Stream
from heartauthd.store.enrolments import Description, slot_of

LOCKS = "It can lock the screen when you leave. It cannot tell who wears it, so it never unlocks."
_KEPT = "It has the template that was already made, so there was no need to enrol again."
# In log odds of the owner; `python -m benchmarks.strangers` measures what they catch. An owner's
# pulse wave on another day is like a stranger's, so its bar lies below every owner's that we have.
_STRANGER_BAR = {Kind.ECG: -2.0, Kind.PPG: -5.0}
# Exercise changes the owner's own ECG, and a few beats show it less surely.
_WIDE_STRANGER_BAR = {Kind.ECG: -4.0, Kind.PPG: -5.0}
CohortRows = Callable[[Method], Floats]


class Enroller:
    """`held` is what the user has so far. `ask` puts a question to whoever enrols them, and only
    a caller who `judges` is asked whether to keep a stranger's signal."""

    def __init__(
        self,
        templates: Templates,
        order: EnrolParameters,
        held: Sequence[Description],
        on_progress: OnProgress,
        cohort: CohortRows | None,
        ask: Ask | None,
        judges: bool,
    ) -> None:
        self._templates = templates
        self._order = order
        self._held = held
        self._kept = held if order.mode is Mode.ADD else ()
        self._on_progress = on_progress
        self._cohort = cohort
        self._ask = ask
        self._judge = ask if judges else None

    async def run(self, source: Source) -> Enrolled:
        entry_for(self._order.method or DEFAULT_METHOD)  # These fail before a device is paired.
        if self._held and self._order.mode is Mode.NEW:
            raise already_enrolled(self._order.user)
        async with source as stream:
            sensor = stream.sensor
            self._templates.displaced(self._held, sensor, self._order.mode)
            basis = _basis(self._order, self._kept, sensor)
            if sensor.can.keeps_wear:
                return _crediting(basis, sensor, await self._bind_then_offer(stream, basis))
            if not sensor.can.gives_waveform:
                await first_rate(stream)
                return await self._bind(sensor, basis, LOCKS)
            method, gathering = await self._listen(stream, basis)
        if isinstance(gathering, Glimpse):
            enrolled = await self._pair(sensor, basis, gathering)
        else:
            enrolled = await self._add_sitting(sensor, basis, method, gathering)
        return _crediting(basis, sensor, enrolled)

    async def _bind_then_offer(self, stream: Stream, basis: Description | None) -> Enrolled:
        """A device that keeps its own wear unlocks without a template, so a sitting is optional."""
        sensor = stream.sensor
        has_template = bool(basis and basis.has_template)
        bound = await self._bind(sensor, basis, _KEPT if has_template else watches.NO_TEMPLATE)
        if stream.keeper:
            await stream.keeper.keep()  # Until now, a set-up that is cut off undoes itself.
        if _is_complete(basis) or not await watches.wants_sitting(self._ask):
            return bound
        self._order = replace(self._order, mode=Mode.ADD)
        method, gathering = await self._listen(stream, basis)
        caution = watches.too_unclear(gathering.tally, has_template)
        if gathering.enough:
            try:
                return await self._add_sitting(sensor, basis, method, gathering)
            except Refused as refusal:
                remedy = (
                    f"None of it was kept, but {sensor.label} is bound. If it is on the wrong "
                    f"wrist, take it away with `sudo heartauth remove --device {slot_of(sensor)}`."
                )
                raise Refused(refusal.cause, remedy) from None
        return replace(bound, worth=caution, caution=caution)

    async def _pair(self, sensor: Sensor, basis: Description | None, glimpse: Glimpse) -> Enrolled:
        if not glimpse.tally.usable_s:
            raise no_pulse(sensor)
        warning = await self._vet(sensor, basis, glimpse.heard, is_brief=True)
        return replace(await self._bind(sensor, basis, _KEPT), warning=warning)

    async def _add_sitting(
        self, sensor: Sensor, basis: Description | None, method: Method, gathering: Gathering
    ) -> Enrolled:
        windows = gathering.windows()
        warning = await self._vet(sensor, basis, windows, is_brief=False)
        stored = await asyncio.to_thread(self._store, sensor, basis, method, windows)
        return replace(stored, warning=warning)

    async def _listen(self, stream: Stream, basis: Description | None) -> tuple[Method, Gathering]:
        sensor = stream.sensor
        is_brief = _is_complete(basis)
        if is_brief:
            name = DEFAULT_METHOD
        elif basis and basis.has_template:
            name = basis.method
        else:
            name = self._order.method or DEFAULT_METHOD
        method = await asyncio.to_thread(load_method, name, sensor.kind)
        has_cohort = self._cohort is not None
        # A missing model is better found now than after minutes of sitting still.
        await asyncio.to_thread(
            self._templates.background, method, has_cohort, Origin.of(sensor, ())
        )
        if is_brief:
            gathering: Gathering = Glimpse(method, False)
        else:
            gathering = Gathering(method, stream.endless, optional=sensor.can.keeps_wear)
        await consume(stream, method, gathering, gathering.needed_s, self._on_progress)
        return method, gathering

    async def _vet(
        self, sensor: Sensor, basis: Description | None, windows: Sequence[Window], is_brief: bool
    ) -> str:
        """The warning, if the signal is clearly someone else's. Raises unless that is allowed."""
        same_sensor = [basis] if basis and basis.has_template else []
        known = same_sensor or [d for d in self._kept if _comparable(d, sensor)]
        if not await asyncio.to_thread(self._is_stranger, known, windows, is_brief):
            return ""
        user = self._order.user
        warning = f"this heart signal is clearly unlike {user}'s, and seems to be someone else's"
        if not same_sensor:
            warning += ", unless it is only that this sensor is another kind or is worn elsewhere"
        stake = f"If it is added, whoever it is from can pass for {user}. Add it?"
        if is_brief:
            stake = f"None of it is kept, but the device becomes {user}'s. Bind it?"
        question = Question("stranger", f"warning: {warning}. {stake}")
        if self._order.allow_stranger or (self._judge and await self._judge(question) == "yes"):
            return warning
        raise Refused(
            warning,
            f"The enrolment stays as it was. If you are sure that it is {user}'s, run "
            "`sudo heartauth enroll --add --allow-stranger` with the same source.",
        )

    def _is_stranger(
        self, known: Sequence[Description], windows: Sequence[Window], is_brief: bool
    ) -> bool:
        each = (self._templates.everyday_matcher(self._templates.load(d)) for d in known)
        matchers = [matcher for matcher in each if matcher]
        signal = observations_of(matchers[0].method, windows) if matchers else []
        return is_stranger(matchers, signal, is_brief)

    async def _bind(self, sensor: Sensor, basis: Description | None, caution: str) -> Enrolled:
        user, mode = self._order.user, self._order.mode
        bound = await asyncio.to_thread(self._templates.bind, user, sensor, mode, basis)
        return Enrolled(summary_of(bound.description), caution, caution=caution)

    def _store(
        self, sensor: Sensor, basis: Description | None, method: Method, windows: Sequence[Window]
    ) -> Enrolled:
        order = self._order
        rows = self._cohort(method) if self._cohort else None
        stored = self._templates.store(order.user, sensor, method, order.mode, windows, rows, basis)
        drawn = None
        if order.draw:
            drawn = draw(reread(method, windows), readings_of(method, stored))
        background = self._templates.background(method, rows is not None, origin_of(stored))
        of_racing = racing.caution(stored.template)
        caution = of_racing.strip() or background.caution()
        if sensor.can.keeps_wear:
            caution = ""  # No unlock rests on its template.
        worth = background.worth() + of_racing
        return Enrolled(summary_of(stored.description), worth, drawn, caution)


def is_stranger(matchers: Sequence[Matcher], signal: Sitting, brief: bool = False) -> bool:
    """Only if every one of the default method's `matchers` says so. Too little to tell is a no."""
    if not matchers or not signal:
        return False
    kind = matchers[0].method.kind
    bar = (_WIDE_STRANGER_BAR if brief or racing.races(signal) else _STRANGER_BAR)[kind]
    # The last score covers all the signal.
    return all(matcher.scores(signal)[-1] < bar for matcher in matchers)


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


def _is_complete(basis: Description | None) -> bool:
    """Nobody sits through a sitting that was imported, or for which there is no room."""
    return bool(basis and (basis.unpaired or basis.sittings >= MAX_SITTINGS))


def _crediting(basis: Description | None, sensor: Sensor, enrolled: Enrolled) -> Enrolled:
    if basis and basis.has_template and basis.slot != slot_of(sensor):
        return replace(enrolled, inherited_from=basis.slot)
    return enrolled


def _basis(
    order: EnrolParameters, kept: Sequence[Description], sensor: Sensor
) -> Description | None:
    """The enrolment that this one goes on from: its own, else the latest of the same model."""
    own = next((d for d in kept if d.slot == slot_of(sensor)), None)
    if own and own.has_template:
        _check_addition(order, own, sensor)
        return own
    alike = [
        d
        for d in kept
        if _is_same_model(d, sensor)
        and (order.method in (None, d.method) if d.has_template else d.unpaired and not own)
    ]
    return max(alike, key=lambda d: (d.has_template, d.updated), default=own)


def _is_same_model(description: Description, sensor: Sensor) -> bool:
    """Never a recording, whatever profile it names: signal from a file must not lead to a login."""
    earlier, now = description.device, sensor.device
    same_profile = bool(earlier and now and earlier.profile == now.profile)
    before = description.sensor
    return same_profile and (before.kind, before.channels) == (sensor.kind, sensor.channels)


def _comparable(description: Description, sensor: Sensor) -> bool:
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
