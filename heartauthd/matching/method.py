"""The interface behind which every method stands."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from heartauthd.common.errors import NotEnoughSignal
from heartauthd.common.vocabulary import Kind, Protocol
from heartauthd.signals.beats import Beats
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Window

# Templates and background models are named plain arrays, so that storing them needs no pickle.
Arrays = dict[str, NDArray[Any]]
# A background of this one array holds the rows of real impostors, in place of statistics.
COHORT = "cohort"


@dataclass(frozen=True)
class Observation:
    """The features of one usable window: a row for each beat, or one row for the window.

    `light` is the level of each LED, from a sensor of three that keeps it.
    """

    end_s: float
    usable_s: float
    rows: Floats
    light: Floats | None = None


Sitting = Sequence[Observation]


@dataclass(frozen=True)
class Probe:
    """One attempt's worth of a person's signal. `protocol` is how it relates to the enrolment."""

    observations: Sitting
    protocol: Protocol
    start_s: float = 0.0
    length_s: float = 0.0
    name: str = ""  # What an evaluation's scores call it.


@dataclass(frozen=True)
class Person:
    key: str
    enrolment: Sequence[Sitting]
    probes: Sequence[Probe]

    def sittings(self) -> list[Sitting]:
        """Every stretch of this person's signal that holds anything."""
        return [s for s in (*self.enrolment, *(p.observations for p in self.probes)) if s]


# People recorded with one sensor. Only they are fair impostors for one another.
Cohort = Sequence[Person]


class Method(ABC):
    """Features and a matcher for one kind of signal."""

    windowing: Windowing
    # Usable signal: the least that enrols, what a live enrolment asks for, the most in an attempt.
    min_enrolment_s: float
    live_enrolment_s: float
    attempt_s: float
    # Where set, a resume is an attempt of at most this much signal, with thresholds of its own.
    resume_s: float | None = None
    # The score that divides match from no match when no background model has been calibrated.
    natural_threshold = 0.5
    # Calibrating enrols everyone several times over, which is too slow where that trains a network.
    calibrates = True
    # How many shuffles into folds an evaluation averages over.
    shuffles = 1
    # Whether a stranger who gives more usable signal passes markedly more often.
    long_attempts_score_higher = False
    # Whether `enrol` trains against impostors, who may then be a cohort of real people.
    takes_cohort = True

    def __init__(self, name: str, kind: Kind) -> None:
        self.name = name
        self.kind = kind

    @abstractmethod
    def features(self, window: Window, beats: Beats) -> Floats:
        """Rows of features from a window that passed the pulse check. There may be none."""

    def light(self, window: Window) -> Floats | None:
        """For `Observation.light`."""
        return None

    @abstractmethod
    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        """Aggregate statistics of what people look like."""

    @abstractmethod
    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        """One person's template."""

    def can_score(self, template: Arrays) -> bool:
        """False for a stored template that must be rebuilt from its windows."""
        return True

    def accumulate(self, observations: Sitting) -> Floats:
        """The evidence after each observation, one row each. It depends on no template."""
        return np.array([observation.rows.mean(axis=0) for observation in observations])

    @abstractmethod
    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        """A score for each row of evidence: higher is more alike, NaN is too little to tell."""

    def pool(self, scores: Floats) -> Floats:
        """The attempt's score after each observation: a running mean that starts undecided."""
        known = ~np.isnan(scores)
        mean = (np.nancumsum(scores) + self.natural_threshold) / (np.cumsum(known) + 1)
        return np.where(np.cumsum(known) > 0, mean, np.nan)

    def scores(self, template: Arrays, background: Arrays, observations: Sitting) -> Floats:
        return self.pool(self.compare(template, background, self.accumulate(observations)))


def build_template(method: Method, sittings: Sequence[Sitting], background: Arrays) -> Arrays:
    """Seeded, so that the same signal always gives the same template."""
    usable = [sitting for sitting in sittings if sitting]
    if not usable:
        raise NotEnoughSignal("the stored signal does not suit this method", "Enrol again.")
    return method.enrol(usable, background, np.random.default_rng(0))


def usable_s(observations: Sitting) -> float:
    return sum(observation.usable_s for observation in observations)


def stacked(sittings: Sequence[Sitting]) -> Floats:
    """All the rows of some sittings."""
    return np.concatenate([observation.rows for sitting in sittings for observation in sitting])


def nested(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Arrays) -> Arrays:
    """Undo `nested`."""
    start = f"{prefix}."
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def seed_from(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))
