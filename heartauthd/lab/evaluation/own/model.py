"""One instance of a researcher's method: the raw signal that it is given, and what it returns."""

from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from inspect import isclass
from typing import Any, cast

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.lab.evaluation.own.code import OwnCode, faults_of
from heartauthd.matching.method import Observation
from heartauthd.signals.gate import MotionGate
from heartauthd.signals.samples import Event, Floats, Samples, Sensor
from heartauthd.signals.seconds import Slicer

SHORTEST_S = 5.0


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


def longest_stretch(sensor: Sensor, events: Iterable[Event]) -> Samples | None:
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


_RETURN_A_VECTOR = "It must return a vector of finite real numbers, or None where it cannot decide."
_RETURN_A_SCORE = "`compare` must return one finite real number, or None where it cannot decide."


class Model:
    """The code is always handed copies, so that it may change them."""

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
        return unit(vector) if self.by_cosine else vector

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


def unit(vector: Floats) -> Floats | None:
    """None for a vector of zeros, which has no cosine with any other."""
    if not (largest := np.abs(vector).max()):
        return None
    return vector / largest / np.linalg.norm(vector / largest)
