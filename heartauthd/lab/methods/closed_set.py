"""Makes a verifier of a classifier that can only choose among the people it was trained on."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from heartauthd.lab.methods import intruders
from heartauthd.matching.method import Arrays, Cohort, Method, Sitting, seed_from, stacked
from heartauthd.signals.beats import Beats
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Indices, Window

_ROWS_PER_CLASS = 300


class ClosedSet(Method):
    """It enrols two classes: the owner, and intruders from the background or a cohort."""

    windowing = Windowing(10, 10, 10)
    least_enrolment_s = 10.0
    live_enrolment_s = 60.0
    attempt_s = 30.0
    calibrates = False
    # How many of a window's rows are classified.
    rows_judged = 6

    @abstractmethod
    def rows(self, values: Floats, rate_hz: float) -> Floats:
        """The classifier's inputs from one unbroken stretch of a lead."""

    @abstractmethod
    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        """Labels count from 0. An enrolment is `brief`: someone is waiting for it."""

    @abstractmethod
    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        """A column for each class."""

    def features(self, window: Window, beats: Beats) -> Floats:
        return self.rows(window.values[:, 0], window.rate_hz)

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        return intruders.fit_mixture(intruders.balanced_rows(cohorts, rng), rng)

    def intruders(self, background: Arrays, own: Floats, rng: np.random.Generator) -> Floats:
        return intruders.draw_like(background, own, rng)

    def enrol(
        self, sittings: Sequence[Sitting], background: Arrays, rng: np.random.Generator
    ) -> Arrays:
        own = rng.permutation(stacked(sittings))
        own = np.resize(own, (_ROWS_PER_CLASS, own.shape[1]))
        rows = np.concatenate([self.intruders(background, own, rng), own]).astype(np.float32)
        return self.train(rows, np.repeat([0, 1], _ROWS_PER_CLASS), seed_from(rng), brief=True)

    def accumulate(self, observations: Sitting) -> Floats:
        return np.array(
            [np.resize(o.rows, self.rows_judged * o.rows.shape[1]) for o in observations]
        )

    def compare(self, template: Arrays, background: Arrays, evidence: Floats) -> Floats:
        rows = evidence.reshape(len(evidence) * self.rows_judged, -1)
        return self.verdicts(self.probabilities(template, rows)[:, 1].reshape(len(evidence), -1))

    def verdicts(self, owner: Floats) -> Floats:
        """One score from each row of the owner's probabilities."""
        return owner.mean(axis=1, dtype=float)
