"""Stored enrolments as matchers: loading, changing, and learning within bounds."""

import time
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from heartauthd.common.errors import BadInput, NotEnoughSignal, NotEnrolled, Unavailable
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, LearningDay, Mode
from heartauthd.matching.background import Background, Origin, Record, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.learning import Fate, Memory, Moment
from heartauthd.matching.method import COHORT, Method, usable_s
from heartauthd.matching.observer import observations_of
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Floats, Sensor, Window
from heartauthd.store.enrolments import Description, Enrolment, Enrolments, in_slot, slot_of

MAX_SITTINGS = 6


class Templates:
    def __init__(self, enrolments: Enrolments, site_backgrounds: Path | None) -> None:
        self.enrolments = enrolments
        self._site = site_backgrounds

    def background(
        self, method: Method, origin: Origin | None, has_cohort: bool = False
    ) -> Background:
        if has_cohort:  # Thresholds hold only for the impostors they were calibrated with.
            return Background(Record(method.name, method.kind, ()), {})
        return load_background(method.name, method.kind, self._site, origin)

    def default_method(
        self, kind: Kind, origin: Origin | None = None
    ) -> tuple[BeatShapes, Background]:
        """The default method, which follows a wear whatever the user enrolled with."""
        method = BeatShapes(DEFAULT_METHOD, kind)
        return method, self.background(method, origin)

    def load(self, description: Description) -> Enrolment:
        if enrolment := self.enrolments.load(description.user, description.slot):
            return enrolment
        raise NotEnrolled(f"{description.user!r} has just been removed")

    def matcher(self, enrolment: Enrolment) -> Matcher:
        """A template made with another background model is rebuilt from its windows."""
        description = enrolment.description
        method = load_method(description.method, description.sensor.kind)
        has_cohort = description.background == COHORT and method.can_score(enrolment.template)
        background = self.background(method, origin_of(enrolment), has_cohort)
        if has_cohort or description.background == background.digest:
            return Matcher(method, background, enrolment.template)
        return _memory(method, background, replace(enrolment, candidates=())).matcher()

    def default_matcher(self, enrolment: Enrolment) -> Matcher | None:
        """For the default method, from the windows of any. None if they do not suit it."""
        method, background = self.default_method(
            enrolment.description.sensor.kind, origin_of(enrolment)
        )
        try:
            return _memory(method, background, replace(enrolment, candidates=())).matcher()
        except NotEnoughSignal:
            return None

    def store(
        self,
        user: str,
        sensor: Sensor,
        mode: Mode,
        basis: Description | None = None,
        method: Method | None = None,
        windows: Sequence[Window] = (),
        cohort: Floats | None = None,
    ) -> Enrolment:
        """Give the sensor all that `basis` has, which is by default its own enrolment. With a
        `method`, add a sitting of `windows` to that."""
        slot = slot_of(sensor)
        own = in_slot(self.enrolments.describe(user), slot) if mode is Mode.ADD else None
        start = basis or own
        enrolment = self.load(start) if start else Enrolment(Description(user, sensor))
        description = replace(enrolment.description.given_to(sensor), updated=time.time())
        enrolment = replace(enrolment, description=description)
        if method:
            if description.sittings < MAX_SITTINGS:
                enrolment = replace(enrolment, sittings=[*enrolment.sittings, windows])
            enrolment = self.rebuilt(enrolment, method, cohort)

        def displaces(held: list[Description]) -> set[str]:
            if mode is Mode.ADD:
                _check_unchanged(in_slot(held, slot), own)
            # An imported basis has now found its device, even if that is another one.
            taken_over = {d.slot for d in held if d.unpaired and basis and d.slot == basis.slot}
            return displaced_slots(held, sensor, mode) | taken_over

        self.enrolments.save(user, [enrolment], displaces)
        return enrolment

    def rebuilt(
        self, enrolment: Enrolment, method: Method, cohort: Floats | None = None
    ) -> Enrolment:
        """With a template made from this machine's background model, and with no candidates."""
        background = self.background(method, origin_of(enrolment), cohort is not None)
        if cohort is not None:
            background = Background(background.record, {COHORT: cohort})
        memory = _memory(method, background, replace(enrolment, candidates=()))
        return _with_template(_with_moments(enrolment, memory), memory)

    def offer(self, description: Description, windows: Sequence[Window], day: LearningDay) -> bool:
        """Offer a vouched wear's signal on that day. Returns whether the template took it."""
        enrolment = self.load(description)
        before = enrolment.description
        # Asked first: loading a network's method would import PyTorch into the daemon.
        if entry_for(before.method).needs_torch or before.background == COHORT:
            return False
        method = load_method(before.method, before.sensor.kind)
        background = self.background(method, origin_of(enrolment))
        observations = observations_of(method, windows)
        if not background.record.calibration or usable_s(observations) < method.min_enrolment_s:
            return False
        memory = _memory(method, background, enrolment)
        fate = memory.offer(Moment(day.number, observations, windows))
        if fate is Fate.IGNORED:
            return False
        enrolment = _with_moments(replace(enrolment, description=before.on(day)), memory)
        if fate is Fate.LEARNED:
            enrolment = _with_template(enrolment, memory)

        def displaces(held: list[Description]) -> set[str]:
            _check_unchanged(in_slot(held, before.slot), before)
            return set()

        self.enrolments.save(before.user, [enrolment], displaces)
        return fate is Fate.LEARNED


def origin_of(enrolment: Enrolment) -> Origin:
    """The enrolled sittings decide which model a template has, so learning never changes it."""
    return Origin.of(enrolment.description.sensor, enrolment.sittings)


def displaced_slots(held: Sequence[Description], sensor: Sensor, mode: Mode) -> set[str]:
    """The other slots that enrolling this sensor erases. Raises where the user must choose."""
    own = in_slot(held, slot_of(sensor))
    if held and mode is Mode.NEW:
        raise already_enrolled(held[0].user)
    if mode is Mode.ADD and own and own.sensor.can.gives_waveform != sensor.can.gives_waveform:
        raise BadInput("this device is enrolled with another profile", "Use --replace.")
    if mode is not Mode.REPLACE or own:
        return set()
    if len(held) > 1:
        raise BadInput(
            f"{held[0].user!r} has several enrolments, and this source is none of them",
            "Use --add, and `heartauth remove --device` for the one to go.",
        )
    return {description.slot for description in held}


def already_enrolled(user: str) -> BadInput:
    return BadInput(
        f"{user!r} is already enrolled",
        "Use --add for another sitting or device, or --replace to start again.",
    )


def _check_unchanged(now: Description | None, before: Description | None) -> None:
    if now is None and before is None:
        return
    if not (now and before and now.updated == before.updated and now.sensor == before.sensor):
        raise Unavailable("another command changed this enrolment meanwhile", "Try again.")


def _memory(method: Method, background: Background, enrolment: Enrolment) -> Memory:
    enrolled = [observations_of(method, windows) for windows in enrolment.sittings]
    later = [*enrolment.learned, *enrolment.candidates]
    days = enrolment.description.days or range(-len(later), 0)
    moments = [
        Moment(day, observations_of(method, windows), windows)
        for day, windows in zip(days, later, strict=False)
    ]
    count = len(enrolment.learned)
    return Memory(method, background, enrolled, moments[:count], moments[count:])


def _with_moments(enrolment: Enrolment, memory: Memory) -> Enrolment:
    days = tuple(moment.day for moment in memory.learned + memory.candidates)
    return replace(
        enrolment,
        description=replace(enrolment.description, days=days),
        learned=[moment.windows for moment in memory.learned],
        candidates=[moment.windows for moment in memory.candidates],
    )


def _with_template(enrolment: Enrolment, memory: Memory) -> Enrolment:
    description = replace(
        enrolment.description,
        method=memory.method.name,
        background=COHORT if COHORT in memory.background.arrays else memory.background.digest,
        updated=time.time(),
        seconds=sum(window.new_s for window in enrolment.windows),
        sittings=len(enrolment.sittings),
        learned=len(enrolment.learned),
    )
    return replace(enrolment, description=description, template=memory.matcher().template)
