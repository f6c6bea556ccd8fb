"""What a template learns from vouched wears, and what it forgets.

A password shows that the owner was at the keyboard, not that they wore the device. So the
signal must also be like what is known of them, or like a wear that was vouched for on another day.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from itertools import combinations
from typing import Generic, TypeVar

import numpy as np

from heartauthd.common.vocabulary import MAX_MOMENTS, Kind, Level
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes, comparison, racing
from heartauthd.matching.beats.shapes import SHAPE
from heartauthd.matching.enrolment import build_template
from heartauthd.matching.method import Method, Observation, Sitting, stacked
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Window

MAX_LEARNED, MAX_CANDIDATES = 3, 6
# With ECG's beats, days are worth keeping: so many calm moments, and so many of a racing heart.
_MAX_BY_RACING = {False: 8, True: 4}


class Fate(Enum):
    LEARNED = auto()
    # Kept outside the template. All it can do is to speak for a later day's wear.
    CANDIDATE = auto()
    IGNORED = auto()


@dataclass(frozen=True, eq=False)
class Moment:
    """Some signal of a vouched wear. `day` numbers the days on which any was offered."""

    day: int
    observations: Sitting
    windows: Sequence[Window] = ()


@dataclass
class Memory:
    """All that a template is made of, or may come to be. The enrolment is never forgotten."""

    method: Method
    background: Background
    enrolled: Sequence[Sitting]
    learned: list[Moment] = field(default_factory=list)
    candidates: list[Moment] = field(default_factory=list)

    @property
    def days(self) -> int:
        return 1 + len({moment.day for moment in self.learned})

    def matcher(self) -> Matcher:
        return _matcher(self.method, self.background, self.enrolled, _sittings(self.learned))

    def offer(self, moment: Moment) -> Fate:
        enrolled = _matcher(self.method, self.background, self.enrolled, ())
        fate = _first_look(enrolled, moment.observations)
        if fate is Fate.CANDIDATE:
            earlier = (c for c in self.candidates if c.day != moment.day)
            borne_out = [c for c in earlier if _speaks_for(enrolled, c.observations, moment)]
            if borne_out or (self.learned and _passes(self.matcher(), moment.observations)):
                self.candidates = [c for c in self.candidates if c not in borne_out]
                self.learned, fate = self.learned + borne_out, Fate.LEARNED
            else:
                self.candidates = [*self.candidates, moment][-MAX_CANDIDATES:]
        if fate is Fate.LEARNED:
            self.learned = self._kept([*self.learned, moment])
        return fate

    def _kept(self, moments: list[Moment]) -> list[Moment]:
        """Of the two that are most alike, the older goes."""
        if not _keeps_racing_apart(self.method):
            return moments[-MAX_LEARNED:]
        for races, most in _MAX_BY_RACING.items():
            while (
                len(alike := [m for m in moments if racing.races(m.observations) == races]) > most
            ):
                means = np.array([stacked([m.observations]).mean(axis=0) for m in alike])
                shapes = comparison.facing(means, means[0, SHAPE])[:, SHAPE]
                pairs = combinations(range(len(alike)), 2)
                older, _ = min(pairs, key=lambda p: np.square(shapes[p[0]] - shapes[p[1]]).sum())
                moments = [moment for moment in moments if moment is not alike[older]]
        return moments


def _first_look(enrolled: Matcher, wear: Sitting) -> Fate:
    """`enrolled` has no learned sitting. Whatever it clearly rejects is never learned, so small
    steps cannot add up to a walk from the owner."""
    method, background = enrolled.method, enrolled.background
    ecg, calibration = method.kind is Kind.ECG, background.record.calibration
    accept, reject = background.bounds(method, Level.STRICT if ecg else Level.STANDARD)
    if calibration and calibration.learn is not None:
        accept = calibration.learn
    # The last score covers all the signal; the highest might cover only its start.
    if (score := enrolled.scores(wear)[-1]) >= accept:
        return Fate.LEARNED
    if not ecg or not score >= reject:  # A pulse wave does not last a day.
        return Fate.IGNORED
    return Fate.CANDIDATE


def _speaks_for(enrolled: Matcher, candidate: Sitting, moment: Moment) -> bool:
    if not candidate:
        return False
    method, arrays = enrolled.method, enrolled.background.arrays
    template = build_template(method, [candidate], arrays)
    if _keeps_racing_apart(method) and racing.races(candidate):
        template = enrolled.template | racing.part_of([candidate])
    return _passes(replace(enrolled, template=template), moment.observations)


def _passes(matcher: Matcher, wear: Sitting) -> bool:
    accept, _ = matcher.background.bounds(matcher.method, Level.STRICT)
    return bool(matcher.scores(wear)[-1] >= accept)


def _matcher(
    method: Method, background: Background, enrolled: Sequence[Sitting], learned: Sequence[Sitting]
) -> Matcher:
    fast = [sitting for sitting in learned if _keeps_racing_apart(method) and racing.races(sitting)]
    calm = [sitting for sitting in learned if not any(sitting is each for each in fast)]
    template = build_template(method, [*enrolled, *calm], background.arrays)
    return Matcher(method, background, template | racing.part_of(fast))


def _sittings(moments: Sequence[Moment]) -> list[Sitting]:
    return [moment.observations for moment in moments if moment.observations]


def _keeps_racing_apart(method: Method) -> bool:
    return isinstance(method, BeatShapes) and method.kind is Kind.ECG


# A later moment is worth having if the log of its heart rate is this far from all before it,
# or if the strap has had this long to settle and slip.
_OTHER_PACE, _LATER_S = 0.2, 2 * 3600.0
T = TypeVar("T")


class Moments(Generic[T]):
    """Picks the moments of a vouched wear that its template is offered.

    Each is a sitting's worth of signal. A pulse wave gives only the first.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self._most = MAX_MOMENTS if method.kind is Kind.ECG else 1
        self._held: list[tuple[Observation, T]] = []
        self._paces: list[float] = []
        self._passed_s = 0.0

    def add(self, observation: Observation, item: T) -> list[T] | None:
        """The items of the moment that this completes, if it is one to offer."""
        if len(self._paces) >= self._most:
            return None
        self._held.append((observation, item))
        return self._taken(self._method.live_enrolment_s)

    def rest(self) -> list[T] | None:
        """For a recording that ends early."""
        return self._taken(self._method.least_enrolment_s)

    def _taken(self, needed_s: float) -> list[T] | None:
        if (usable_s := sum(observation.usable_s for observation, _ in self._held)) < needed_s:
            return None
        held, self._held = self._held, []
        pace, self._passed_s = racing.pace([o for o, _ in held]), self._passed_s + usable_s
        if self._passed_s < _LATER_S and any(abs(pace - p) < _OTHER_PACE for p in self._paces):
            return None
        self._paces, self._passed_s = [*self._paces, pace], 0.0
        return [item for _, item in held]
