"""Stored enrolments as matchers: loading, changing, and learning within bounds."""

import time
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from heartauthd.common.errors import BadInput, NotEnoughSignal, NotEnrolled, Unavailable
from heartauthd.common.vocabulary import DEFAULT_METHOD, NO_METHOD, Kind, LearningDay, Mode
from heartauthd.matching.background import Background, Origin, Record, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.enrolment import observations_of
from heartauthd.matching.learning import Fate, Memory, Moment
from heartauthd.matching.method import COHORT, Arrays, Method
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Floats, Sensor, Window
from heartauthd.store.enrolments import Description, Enrolment, Enrolments, StoredSitting, slot_of

MAX_SITTINGS = 6


class Templates:
    def __init__(self, enrolments: Enrolments, site_backgrounds: Path | None) -> None:
        self.enrolments = enrolments
        self._site = site_backgrounds

    def background(
        self, method: Method, cohort: bool = False, origin: Origin | None = None
    ) -> Background:
        if cohort:  # Thresholds hold only for the intruders they were calibrated with.
            return Background(Record(method.name, method.kind, ()), {})
        return load_background(method.name, method.kind, self._site, origin)

    def load(self, description: Description) -> Enrolment:
        if enrolment := self.enrolments.load(description.user, description.slot):
            return enrolment
        raise NotEnrolled(f"{description.user!r} has just been removed")

    def matcher(self, description: Description) -> Matcher:
        return self.matcher_of(self.load(description))

    def matcher_of(self, enrolment: Enrolment) -> Matcher:
        """A template made with another background model is rebuilt from its windows."""
        description = enrolment.description
        method = load_method(description.method, description.sensor.kind)
        has_cohort = description.background == COHORT and method.can_score(enrolment.template)
        background = self.background(method, has_cohort, origin_of(enrolment))
        if has_cohort or description.background == background.digest:
            return Matcher(method, background, enrolment.template)
        return _memory(method, background, description, enrolment.sittings).matcher()

    def everyday(self, kind: Kind, origin: Origin | None = None) -> tuple[BeatShapes, Background]:
        """The default method, which follows a wear whatever the user enrolled with."""
        method = BeatShapes(DEFAULT_METHOD, kind)
        return method, self.background(method, origin=origin)

    def everyday_matcher(self, enrolment: Enrolment) -> Matcher | None:
        """A template for that method, from the windows of any. None if they do not suit it."""
        description = enrolment.description
        try:
            everyday = self.everyday(description.sensor.kind, origin_of(enrolment))
            return _memory(*everyday, description, enrolment.sittings).matcher()
        except NotEnoughSignal:
            return None

    def displaced(self, held: Sequence[Description], sensor: Sensor, mode: Mode) -> set[str]:
        """The slots that this enrolment erases. Raises where the user must choose."""
        slots = {description.slot for description in held}
        if held and mode is Mode.NEW:
            raise already_enrolled(held[0].user)
        same = (d.sensor.can for d in held if d.slot == slot_of(sensor))
        if mode is Mode.ADD and any(c.gives_waveform != sensor.can.gives_waveform for c in same):
            raise BadInput("this device is enrolled with another profile", "Use --replace.")
        if mode is not Mode.REPLACE or slot_of(sensor) in slots:
            return set()
        if len(held) > 1:
            raise BadInput(
                f"{held[0].user!r} has several enrolments, and this source is none of them",
                "Use --add, and `heartauth remove --device` for the one to go.",
            )
        return slots

    def store(
        self,
        user: str,
        sensor: Sensor,
        method: Method,
        mode: Mode,
        windows: Sequence[Window],
        cohort: Floats | None = None,
        basis: Description | None = None,
    ) -> Enrolment:
        """Add a sitting to the signal of `basis`, which is by default the sensor's own."""
        own = self._own(user, sensor, mode)
        earlier = self._earlier(own, basis)
        blank = Description(user, sensor, method.name, "", 0.0, 0.0, 0)
        description = replace(
            earlier.description.given_to(sensor) if earlier else blank, method=method.name
        )
        sittings = list(earlier.sittings if earlier else ())
        if description.sittings < MAX_SITTINGS:
            sittings.append(StoredSitting(windows))
        enrolment = self.built(description, method, sittings, cohort)
        return self._saved(enrolment, mode, own, basis)

    def bind(
        self, user: str, sensor: Sensor, mode: Mode, basis: Description | None = None
    ) -> Enrolment:
        """With no new signal. The device takes the template of `basis`, or keeps its own."""
        own = self._own(user, sensor, mode)
        if earlier := self._earlier(own, basis):
            description = replace(earlier.description.given_to(sensor), updated=time.time())
            enrolment = Enrolment(
                description, earlier.template, earlier.sittings, earlier.candidates
            )
        else:
            description = Description(user, sensor, NO_METHOD, "", time.time(), 0.0, 0)
            enrolment = Enrolment(description, {}, ())
        return self._saved(enrolment, mode, own, basis)

    def built(
        self,
        description: Description,
        method: Method,
        sittings: Sequence[StoredSitting],
        cohort: Floats | None = None,
    ) -> Enrolment:
        """With a template made of these sittings and this machine's background model."""
        origin = origin_of(Enrolment(description, {}, sittings))
        background = self.background(method, cohort is not None, origin)
        if cohort is not None:
            background = Background(background.record, {COHORT: cohort})
        return _assembled(description, _memory(method, background, description, sittings), sittings)

    def _own(self, user: str, sensor: Sensor, mode: Mode) -> Enrolment | None:
        adding = mode is Mode.ADD and self.enrolments.describe(user)
        return self.enrolments.load(user, slot_of(sensor)) if adding else None

    def _earlier(self, own: Enrolment | None, basis: Description | None) -> Enrolment | None:
        if basis is None or (own and own.description.slot == basis.slot):
            return own
        return self.load(basis)

    def _saved(
        self, enrolment: Enrolment, mode: Mode, own: Enrolment | None, basis: Description | None
    ) -> Enrolment:
        """An imported `basis` has now found its device, even if that is another one."""
        description = enrolment.description

        def displaces(held: list[Description]) -> set[str]:
            if mode is Mode.ADD:
                _check_unchanged(held, description.slot, own)
            taken_over = {d.slot for d in held if d.unpaired and basis and d.slot == basis.slot}
            return self.displaced(held, description.sensor, mode) | taken_over

        self.enrolments.save(enrolment, displaces)
        return enrolment

    def offer(self, description: Description, windows: Sequence[Window], day: LearningDay) -> bool:
        """Offer a vouched wear's signal on that day. Returns whether the template took it."""
        earlier = self.load(description)
        description = earlier.description
        # Asked first: loading a network's method would import PyTorch into the daemon.
        unbounded = entry_for(description.method).needs_torch or description.background == COHORT
        if unbounded:
            return False
        method = load_method(description.method, description.sensor.kind)
        background = self.background(method, origin=origin_of(earlier))
        observations = observations_of(method, windows)
        usable_s = sum(o.usable_s for o in observations)
        if background.record.calibration is None or usable_s < method.least_enrolment_s:
            return False
        memory = _memory(method, background, description, earlier.sittings, earlier.candidates)
        if (fate := memory.offer(Moment(day.number, observations, windows))) is Fate.IGNORED:
            return False
        offered = description.on(day)
        if fate is Fate.LEARNED:
            enrolment = _assembled(offered, memory, earlier.sittings)
        else:  # The template stays as it is.
            enrolment = _with_candidates(offered, memory, earlier.template, earlier.sittings)
        self.enrolments.save(
            enrolment, lambda held: _check_unchanged(held, description.slot, earlier)
        )
        return fate is Fate.LEARNED


def origin_of(enrolment: Enrolment) -> Origin:
    """The enrolled sittings decide which model a template has, so learning never changes it."""
    enrolled = (sitting.windows for sitting in enrolment.sittings if not sitting.learned)
    return Origin.of(enrolment.description.sensor, enrolled)


def already_enrolled(user: str) -> BadInput:
    return BadInput(
        f"{user!r} is already enrolled",
        "Use --add for another sitting or device, or --replace to start again.",
    )


def _check_unchanged(held: list[Description], slot: str, earlier: Enrolment | None) -> set[str]:
    current = next((description for description in held if description.slot == slot), None)
    before = earlier.description if earlier else None
    if (current and (current.updated, current.sensor)) != (
        before and (before.updated, before.sensor)
    ):
        raise Unavailable("another command changed this enrolment meanwhile", "Try again.")
    return set()


def _memory(
    method: Method,
    background: Background,
    description: Description,
    sittings: Sequence[StoredSitting],
    candidates: Sequence[Sequence[Window]] = (),
) -> Memory:
    enrolled = [observations_of(method, s.windows) for s in sittings if not s.learned]
    later = [*(s.windows for s in sittings if s.learned), *candidates]
    days = description.days or range(-len(later), 0)
    moments = [Moment(d, observations_of(method, w), w) for w, d in zip(later, days, strict=False)]
    count = len(later) - len(candidates)
    return Memory(method, background, enrolled, moments[:count], moments[count:])


def _assembled(
    description: Description, memory: Memory, sittings: Sequence[StoredSitting]
) -> Enrolment:
    """Of `sittings`, only the enrolled ones count. The rest is in `memory`."""
    enrolled, background = [s for s in sittings if not s.learned], memory.background
    sittings = enrolled + [StoredSitting(moment.windows, True) for moment in memory.learned]
    description = replace(
        description,
        background=COHORT if COHORT in background.arrays else background.digest,
        updated=time.time(),
        seconds=sum(w.end_s - w.fresh_s for sitting in sittings for w in sitting.windows),
        sittings=len(enrolled),
        learned=len(memory.learned),
    )
    return _with_candidates(description, memory, memory.matcher().template, sittings)


def _with_candidates(
    description: Description, memory: Memory, template: Arrays, sittings: Sequence[StoredSitting]
) -> Enrolment:
    days = tuple(moment.day for moment in memory.learned + memory.candidates)
    candidates = [moment.windows for moment in memory.candidates]
    return Enrolment(replace(description, days=days), template, sittings, candidates)
