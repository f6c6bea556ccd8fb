"""Stored enrolments as matchers: loading, changing, and learning within bounds."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path

from msgspec.structs import replace

from heartauthd.common.errors import BadInput, NotEnrolled, Unavailable
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Mode
from heartauthd.matching import learning
from heartauthd.matching.background import Background, Record, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.catalogue import entry_for, load_method
from heartauthd.matching.enrolment import build_template, observations_of
from heartauthd.matching.learning import MOST_CANDIDATES, Fate
from heartauthd.matching.method import Method
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Floats, Sensor, Window
from heartauthd.store.enrolments import Description, Enrolment, Enrolments, StoredSitting, slot_of

MOST_SITTINGS = 6
MOST_LEARNED = 3
LEARN_EVERY_S = 20 * 3600
_COHORT = "cohort"


class Templates:
    def __init__(self, enrolments: Enrolments, site_backgrounds: Path | None) -> None:
        self.enrolments = enrolments
        self._site = site_backgrounds

    def background(self, method: Method, cohort: bool = False) -> Background:
        if cohort:  # Thresholds hold only for the intruders they were calibrated with.
            return Background(Record(method.name, method.kind, ()), {})
        return load_background(method.name, method.kind, self._site)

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
        background = self.background(method, description.background == _COHORT)
        if description.background in (background.digest, _COHORT):
            return Matcher(method, background, enrolment.template)
        return _rebuilt(method, background, enrolment.sittings)

    def everyday(self, kind: Kind) -> tuple[BeatShapes, Background]:
        """The default method, which follows a wear whatever the user enrolled with."""
        method = BeatShapes(DEFAULT_METHOD, kind)
        return method, self.background(method)

    def displaced(self, held: Sequence[Description], sensor: Sensor, mode: Mode) -> set[str]:
        """The slots that this enrolment erases. Raises where the user must choose."""
        slots = {description.slot for description in held}
        if held and mode is Mode.NEW:
            raise already_enrolled(held[0].user)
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
    ) -> Enrolment:
        slot = slot_of(sensor)
        adding = mode is Mode.ADD and self.enrolments.describe(user)
        earlier = self.enrolments.load(user, slot) if adding else None
        background = self.background(method, cohort is not None)
        if cohort is not None:
            background = Background(background.record, {_COHORT: cohort})
        desk_dbm = earlier.description.desk_dbm if earlier else None
        blank = Description(user, sensor, method.name, "", 0.0, 0.0, 0, desk_dbm=desk_dbm)
        sittings = [*(earlier.sittings if earlier else ()), StoredSitting(windows)]
        enrolment = _assembled(blank, method, background, sittings)

        def displaces(held: list[Description]) -> set[str]:
            if mode is Mode.ADD:
                _check_unchanged(held, slot, earlier)
            return self.displaced(held, sensor, mode)

        self.enrolments.save(enrolment, displaces)
        return enrolment

    def learn(self, description: Description, windows: Sequence[Window]) -> bool:
        """Offer a vouched wear's signal. Returns whether the template took it."""
        earlier = self.load(description)
        description = earlier.description
        # Asked first: loading a network's method would import PyTorch into the daemon.
        unbounded = entry_for(description.method).needs_torch or description.background == _COHORT
        if unbounded or not due_to_learn(description, time.time()):
            return False
        method = load_method(description.method, description.sensor.kind)
        background = self.background(method)
        if background.record.calibration is None:
            return False
        observations = observations_of(method, windows)
        if sum(o.usable_s for o in observations) < method.least_enrolment_s:
            return False
        enrolled = [sitting for sitting in earlier.sittings if not sitting.learned]
        learned = [sitting for sitting in earlier.sittings if sitting.learned]
        candidates = list(earlier.candidates)
        fate = learning.judge(
            _rebuilt(method, background, enrolled),
            [observations_of(method, candidate) for candidate in candidates],
            observations,
        )
        if fate is Fate.IGNORED:
            return False
        if fate is Fate.LEARNED:
            learned.append(StoredSitting(windows, True))
        else:
            candidates.append(windows)
        description = replace(description, learned_time=time.time())
        enrolment = _assembled(description, method, background, enrolled + learned[-MOST_LEARNED:])
        self.enrolments.save(
            dataclasses.replace(enrolment, candidates=candidates[-MOST_CANDIDATES:]),
            lambda held: _check_unchanged(held, description.slot, earlier),
        )
        return fate is Fate.LEARNED


def already_enrolled(user: str) -> BadInput:
    return BadInput(
        f"{user!r} is already enrolled",
        "Use --add for another sitting or device, or --replace to start again.",
    )


def due_to_learn(description: Description, now: float) -> bool:
    return abs(now - description.learned_time) >= LEARN_EVERY_S


def _check_unchanged(held: list[Description], slot: str, earlier: Enrolment | None) -> set[str]:
    current = next((description for description in held if description.slot == slot), None)
    before = earlier.description if earlier else None
    if (current and (current.updated, current.sensor)) != (
        before and (before.updated, before.sensor)
    ):
        raise Unavailable("another command changed this enrolment meanwhile", "Try again.")
    return set()


def _rebuilt(method: Method, background: Background, sittings: Sequence[StoredSitting]) -> Matcher:
    observed = [observations_of(method, sitting.windows) for sitting in sittings]
    return Matcher(method, background, build_template(method, observed, background.arrays))


def _assembled(
    description: Description, method: Method, background: Background, sittings: list[StoredSitting]
) -> Enrolment:
    description = replace(
        description,
        background=_COHORT if _COHORT in background.arrays else background.digest,
        updated=time.time(),
        seconds=sum(w.end_s - w.fresh_s for sitting in sittings for w in sitting.windows),
        sittings=sum(not sitting.learned for sitting in sittings),
        learned=sum(sitting.learned for sitting in sittings),
    )
    return Enrolment(description, _rebuilt(method, background, sittings).template, sittings)
