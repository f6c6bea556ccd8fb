"""Puts a researcher's code behind the interface of our methods, so it is evaluated as they are."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.manifest import Entry, person_of
from heartauthd.lab.evaluation.own.code import OwnCode
from heartauthd.lab.evaluation.own.model import (
    SHORTEST_S,
    Example,
    Model,
    Stretch,
    longest_stretch,
    unit,
)
from heartauthd.matching.method import Arrays, Cohort, Method, Observation, Sitting
from heartauthd.signals.beats import Beats
from heartauthd.signals.samples import Event, Floats, Sensor, Window

# With fewer people, one shuffle into folds gives too few impostor scores to set a threshold.
_FEW_PEOPLE = 16
_MAX_COSINE = 1 - 1e-15
_UNCALIBRATED_THRESHOLD = 0.5


class OwnMethod(Method):
    """Its background holds a live object, and so cannot be stored. Nor can its templates.

    A cosine is passed on as its Fisher transform, until `reported` undoes that. Thresholds extend
    the impostors' tail beyond the data, which for a bare cosine would often end above 1.
    """

    least_enrolment_s = attempt_s = SHORTEST_S  # One stretch is enough for either.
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
        self, sensor: Sensor, events: Iterable[Event], entry: Entry, name: str
    ) -> list[Observation]:
        """One observation of a probe's worth of signal, or none if it cannot be used."""
        if (signal := longest_stretch(sensor, events)) is None:
            return []
        values, rate_hz = signal.values.astype(float), float(signal.rate_hz)
        example = Example(values, rate_hz, entry.person, entry.session, entry.day)
        session = f", session {entry.session}" if entry.session else ""
        label = f"{name} (person {entry.person}{session})"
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
        mean = unit(np.mean(vectors, axis=0)) if self._by_cosine else np.mean(vectors, axis=0)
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
