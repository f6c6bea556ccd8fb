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
from heartauthd.matching.method import (
    Method,
    Observation,
    Sitting,
    build_template,
    stacked,
    usable_s,
)
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Window

MAX_LEARNED, MAX_CANDIDATES = 3, 6
# The default method keeps more of ECG, whose days are worth keeping.
_MAX_CALM, _MAX_RACING = 8, 4
# A later moment is worth having if the log of its heart rate is this far from all before it,
# or if the strap has had this long to settle and slip.
_OTHER_PACE, _LATER_S = 0.2, 2 * 3600.0
T = TypeVar("T")


class Fate(Enum):
    LEARNED = auto()
    # Kept outside the template. All it can do is to confirm a later day's wear.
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
        fast = [moment.observations for moment in self.learned if self._races(moment)]
        calm = [moment.observations for moment in self.learned if not self._races(moment)]
        template = build_template(self.method, [*self.enrolled, *calm], self.background.arrays)
        return Matcher(self.method, self.background, template | racing.part_of(fast))

    def offer(self, moment: Moment) -> Fate:
        """It is first scored against the enrolment alone. What that clearly rejects is never
        learned, so small steps cannot add up to another person."""
        enrolled = replace(self, learned=[]).matcher()
        is_ecg, calibration = self.method.kind is Kind.ECG, self.background.record.calibration
        learn, reject = enrolled.bounds(Level.STRICT if is_ecg else Level.STANDARD)
        if calibration and calibration.learn is not None:
            learn = calibration.learn
        score = enrolled.final_score(moment.observations)
        if score >= learn:
            self._learn([moment])
            return Fate.LEARNED
        if not is_ecg or not score >= reject:  # A pulse wave does not last a day.
            return Fate.IGNORED
        confirming = [each for each in self.candidates if self._confirms(each, moment, enrolled)]
        if confirming or (self.learned and _passes(self.matcher(), moment)):
            self.candidates = [each for each in self.candidates if each not in confirming]
            self._learn([*confirming, moment])
            return Fate.LEARNED
        self.candidates = [*self.candidates, moment][-MAX_CANDIDATES:]
        return Fate.CANDIDATE

    def _confirms(self, candidate: Moment, moment: Moment, enrolled: Matcher) -> bool:
        if candidate.day == moment.day or not candidate.observations:
            return False
        if self._races(candidate):
            template = enrolled.template | racing.part_of([candidate.observations])
        else:
            template = build_template(self.method, [candidate.observations], self.background.arrays)
        return _passes(replace(enrolled, template=template), moment)

    def _learn(self, moments: list[Moment]) -> None:
        self.learned = self.learned + moments
        if not self._is_default_ecg:
            self.learned = self.learned[-MAX_LEARNED:]
            return
        for races, limit in ((False, _MAX_CALM), (True, _MAX_RACING)):
            group = [moment for moment in self.learned if self._races(moment) == races]
            while len(group) > limit:
                self.learned.remove(group.pop(_most_redundant(group)))

    @property
    def _is_default_ecg(self) -> bool:
        return isinstance(self.method, BeatShapes) and self.method.kind is Kind.ECG

    def _races(self, moment: Moment) -> bool:
        return self._is_default_ecg and racing.races(moment.observations)


def _passes(matcher: Matcher, moment: Moment) -> bool:
    accept, _ = matcher.bounds(Level.STRICT)
    return matcher.final_score(moment.observations) >= accept


def _most_redundant(moments: Sequence[Moment]) -> int:
    """The index of the older of the two that are most alike."""
    means = np.array([stacked([moment.observations]).mean(axis=0) for moment in moments])
    shapes = comparison.facing(means, means[0, SHAPE])[:, SHAPE]
    pairs = combinations(range(len(moments)), 2)
    older, _ = min(pairs, key=lambda pair: np.square(shapes[pair[0]] - shapes[pair[1]]).sum())
    return older


class MomentPicker(Generic[T]):
    """Picks the moments of a vouched wear that its template is offered.

    Each is a sitting's worth of signal. A pulse wave gives only the first.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self._limit = MAX_MOMENTS if method.kind is Kind.ECG else 1
        self._held: list[tuple[Observation, T]] = []
        self._paces: list[float] = []
        self._since_offer_s = 0.0

    def add(self, observation: Observation, item: T) -> list[T] | None:
        """The items of the moment that this completes, if it is one to offer."""
        if len(self._paces) >= self._limit:
            return None
        self._held.append((observation, item))
        return self._take(self._method.live_enrolment_s)

    def rest(self) -> list[T] | None:
        """For a recording that ends early."""
        return self._take(self._method.min_enrolment_s)

    def _take(self, needed_s: float) -> list[T] | None:
        observations = [observation for observation, _ in self._held]
        if usable_s(observations) < needed_s:
            return None
        items = [item for _, item in self._held]
        self._held = []
        self._since_offer_s += usable_s(observations)
        pace = racing.pace(observations)
        is_known_pace = any(abs(pace - each) < _OTHER_PACE for each in self._paces)
        if is_known_pace and self._since_offer_s < _LATER_S:
            return None
        self._paces.append(pace)
        self._since_offer_s = 0.0
        return items
