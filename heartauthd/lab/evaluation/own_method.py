"""Puts a researcher's code behind the interface of our methods, so it is evaluated as they are.

Only an evaluation runs such code, so nothing outside the lab knows how.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from inspect import isclass
from typing import Any, cast

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.manifest import Entry, person_of
from heartauthd.lab.evaluation.own_code import OwnCode, faults_of
from heartauthd.matching.method import Arrays, Cohort, Method, Observation, Sitting
from heartauthd.signals.beats import Beats
from heartauthd.signals.gate import MotionGate
from heartauthd.signals.samples import Event, Floats, Samples, Sensor, Window
from heartauthd.signals.seconds import Slicer

SHORTEST_S = 5.0
# With fewer people, one shuffle into folds gives too few impostor scores to set a threshold.
_FEW_PEOPLE = 16
_MAX_COSINE = 1 - 1e-15
_UNCALIBRATED_THRESHOLD = 0.5
_RETURN_A_VECTOR = "It must return a vector of finite real numbers, or None where it cannot decide."
_RETURN_A_SCORE = "`compare` must return one finite real number, or None where it cannot decide."


@dataclass(frozen=True, eq=False)
class Example:
    """What a method's `fit` is given a list of."""

    samples: Floats
    rate_hz: float
    person: str
    session: str
    day: str


@dataclass(frozen=True, kw_only=True)
class Stretch(Observation):
    """`content` is its vector where that needs no fit, else its signal. Faults cite `label`."""

    label: str
    content: Example | Floats
    # Ours read the heart rate from a row of features. To them this one is always the same.
    rows: Floats = field(default_factory=lambda: np.zeros((1, 1)))

    @property
    def example(self) -> Example:
        return cast(Example, self.content)


def _longest_stretch(sensor: Sensor, events: Iterable[Event]) -> Samples | None:
    """Of the first channel, as it was recorded. None if all are flat or too short."""
    runs: list[list[Samples]] = []
    for block in _still(sensor, events):
        if not runs or block.after_gap or abs(block.start_s - runs[-1][-1].end_s) > 0.5:
            runs.append([])
        runs[-1].append(block)
    stretches = (
        Samples(run[0].start_s, run[0].rate_hz, np.concatenate([b.values[:, 0] for b in run]))
        for run in runs
    )
    usable = (
        stretch
        for stretch in stretches
        if len(stretch.values) >= int(SHORTEST_S * stretch.rate_hz) and np.ptp(stretch.values)
    )
    return max(usable, key=lambda stretch: len(stretch.values), default=None)


def _still(sensor: Sensor, events: Iterable[Event]) -> Iterator[Samples]:
    if not sensor.has_motion:
        yield from (event for event in events if isinstance(event, Samples))
        return
    slicer, gate = Slicer(has_motion=True), MotionGate(sensor.gate, has_motion=True)
    seconds = [second for event in events for second in slicer.feed(event)]
    for second in filter(gate.is_still, seconds + slicer.flush()):
        yield Samples(second.start_s, second.rate_hz, second.values, second.after_gap)


class Model:
    """One instance of the researcher's code. It is always handed copies, which it may change."""

    def __init__(self, code: OwnCode) -> None:
        self._name, target = code.name, code.target
        with faults_of(code.name, "while an instance was made"):
            if isclass(target):
                target = target()
            elif code.is_fitted:  # One fit must leave nothing behind for the next.
                target = deepcopy(target)
        self._instance = target
        self._embed = getattr(target, "embed", target)
        if not callable(self._embed):
            raise BadInput(
                f"the method {code.name} has no `embed`",
                "A class needs `embed(self, samples, rate_hz)`, which returns a vector.",
            )
        self.by_cosine = not hasattr(target, "compare")
        self._first: tuple[int, str] | None = None
        # By the stretch's id, which stays its own for as long as it is kept here.
        self._known: dict[int, tuple[Stretch, Floats | None]] = {}

    def fit(self, examples: Sequence[Example]) -> None:
        people = len({example.person for example in examples})
        with faults_of(self._name, f"while it was fitted on {people} people"):
            self._instance.fit([replace(e, samples=e.samples.copy()) for e in examples])

    def vector_of(self, stretch: Stretch) -> Floats | None:
        if not isinstance(stretch.content, Example):
            return stretch.content
        if id(stretch) not in self._known:
            self._known[id(stretch)] = stretch, self.embed(stretch.content, stretch.label)
        return self._known[id(stretch)][1]

    def embed(self, example: Example, label: str) -> Floats | None:
        """None if the method cannot decide. For the cosine, it is scaled to a length of 1."""
        with faults_of(self._name, f"on {label}"):
            if (returned := self._embed(example.samples.copy(), example.rate_hz)) is None:
                return None
        vector = self._numbers(returned, 1, label, _RETURN_A_VECTOR)
        length, first = self._first = self._first or (len(vector), label)
        if len(vector) != length:
            raise BadInput(
                f"the method {self._name} returned {len(vector)} numbers on {label}, "
                f"but {length} on {first}",
                "Its vectors must have one length, however long the signal is.",
            )
        return _unit(vector) if self.by_cosine else vector

    def compare(self, template: Floats, probe: Floats, label: str) -> float:
        with faults_of(self._name, f"on {label}"):
            if (returned := self._instance.compare(template.copy(), probe.copy())) is None:
                return np.nan
        return float(self._numbers(returned, 0, label, _RETURN_A_SCORE))

    def _numbers(self, returned: Any, dimensions: int, label: str, remedy: str) -> Floats:
        with faults_of(self._name, f"to return an array on {label}"):
            array = np.asarray(returned)
        if array.dtype.kind not in "biuf":
            what = "complex numbers" if array.dtype.kind == "c" else f"a {type(returned).__name__}"
        elif array.ndim != dimensions or not array.size:
            what = f"an array of the shape {array.shape}" if array.ndim else "a single number"
        elif not np.isfinite(array).all():
            what = "NaN" if np.isnan(array).any() else "infinity"
        else:
            return array.astype(float)
        raise BadInput(f"the method {self._name} returned {what} on {label}", remedy)


def _unit(vector: Floats) -> Floats | None:
    """None for a vector of zeros, which has no cosine with any other."""
    if not (largest := np.abs(vector).max()):
        return None
    return vector / largest / np.linalg.norm(vector / largest)


class OwnMethod(Method):
    """Its background holds a live object, and so cannot be stored. Nor can its templates.

    A cosine is passed on as its Fisher transform, until `reported` undoes that. Thresholds extend
    the impostors' tail beyond the data, which for a bare cosine would often end above 1.
    """

    min_enrolment_s = attempt_s = SHORTEST_S  # One stretch is enough for either.
    live_enrolment_s = 60.0
    takes_cohort = False

    def __init__(self, code: OwnCode, kind: Kind, people: int) -> None:
        super().__init__(code.name, kind)
        self.code = code
        self.shuffles = 3 if people < _FEW_PEOPLE else 1
        self._unfitted = Model(code)
        self._by_cosine = self._unfitted.by_cosine
        threshold = _UNCALIBRATED_THRESHOLD
        self.natural_threshold = float(np.arctanh(threshold)) if self._by_cosine else threshold

    def observe(
        self, sensor: Sensor, events: Iterable[Event], entry: Entry, start_s: float
    ) -> list[Observation]:
        """One observation of a probe's worth of signal, or none if it cannot be used."""
        if (signal := _longest_stretch(sensor, events)) is None:
            return []
        values, rate_hz = signal.values.astype(float), float(signal.rate_hz)
        example = Example(values, rate_hz, entry.person, entry.session, entry.day)
        session = f", session {entry.session}" if entry.session else ""
        label = f"{entry.name_from(start_s)} (person {entry.person}{session})"
        content = example if self.code.is_fitted else self._unfitted.embed(example, label)
        if content is None:
            return []
        return [Stretch(signal.end_s, len(values) / rate_hz, label=label, content=content)]

    def features(self, window: Window, beats: Beats) -> Floats:
        raise TypeError(f"{self.name} takes whole stretches, through `observe`")

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        if not self.code.is_fitted:
            return {}
        model = Model(self.code)
        model.fit(_examples(cohorts))
        return {"model": np.array(model, object)}

    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        """Empty if the method can decide on none of the signal."""
        model, stretches = self._model_in(background), _stretches(sittings)
        vectors = [v for stretch in stretches if (v := model.vector_of(stretch)) is not None]
        if not vectors:
            return {}
        mean = _unit(np.mean(vectors, axis=0)) if self._by_cosine else np.mean(vectors, axis=0)
        return {} if mean is None else {"mean": mean, "label": np.array(stretches[0].label)}

    def accumulate(self, observations: Sitting) -> Floats:
        """The stretches themselves, since their vectors may depend on the background."""
        return np.array(observations, object)

    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        model, scores = self._model_in(background), np.full(len(evidence), np.nan)
        for index, stretch in enumerate(evidence if template else ()):
            if (vector := model.vector_of(stretch)) is None:
                continue
            if self._by_cosine:
                scores[index] = template["mean"] @ vector
            else:
                label = f"{stretch.label} against {template['label']}"
                scores[index] = model.compare(template["mean"], vector, label)
        return np.arctanh(scores.clip(-_MAX_COSINE, _MAX_COSINE)) if self._by_cosine else scores

    def pool(self, scores: Floats) -> Floats:
        return scores

    def reported(self, scores: Floats) -> Floats:
        return np.tanh(scores) if self._by_cosine else scores

    def _model_in(self, background: Arrays) -> Model:
        return background["model"].item() if self.code.is_fitted else self._unfitted


def _stretches(sittings: Sequence[Sitting]) -> list[Stretch]:
    return [cast(Stretch, observation) for sitting in sittings for observation in sitting]


def _examples(cohorts: Sequence[Cohort]) -> list[Example]:
    """Each stretch once. Where two corpora use one name, the people are told apart by corpus."""
    namesakes = Counter(map(person_of, {person.key for cohort in cohorts for person in cohort}))
    examples = []
    for person in (person for cohort in cohorts for person in cohort):
        name = person_of(person.key)
        name = name if namesakes[name] == 1 else person.key.replace("\n", ": ")
        once = {stretch.label: stretch.example for stretch in _stretches(person.sittings())}
        examples += [replace(example, person=name) for example in once.values()]
    return examples
