"""Makes a verifier of a classifier that can only choose among the people it was trained on.

Such a classifier must be shown other people, so the background model draws stand-ins for them.
"""

import warnings
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from heartauthd.matching.method import COHORT, Arrays, Cohort, Method, Sitting, seed_from, stacked
from heartauthd.signals.beats import Beats
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Indices, Window

_ROWS_PER_CLASS = 300
_ROWS_PER_PERSON = 60
_MAX_AXES = 32
# Each component averages at least this many people, so that none is one person's features.
_PEOPLE_PER_COMPONENT = 10
_MAX_COMPONENTS = 6


class ClosedSet(Method):
    """It enrols two classes: the owner, and intruders from the background or a cohort."""

    windowing = Windowing(10, 10, 10)
    min_enrolment_s = 10.0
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
        return fit_mixture(balanced_rows(cohorts, rng), rng)

    def intruders(self, background: Arrays, own: Floats, rng: np.random.Generator) -> Floats:
        """A stranger's waveform for each of the owner's, with the owner's fine detail and noise.

        A classifier would otherwise learn to tell drawn rows from real ones, and accept all that
        are real.
        """
        if COHORT in background:
            return np.asarray(rng.choice(background[COHORT], len(own)), float)
        basis = np.linalg.qr(background["axes"].T)[0]
        centred = own - background["centre"]
        return _draw(background, len(own), rng) + centred - centred @ basis @ basis.T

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


def balanced_rows(cohorts: Sequence[Cohort], rng: np.random.Generator) -> list[Floats]:
    """Each person's rows, cut down so that long recordings do not outweigh short ones."""
    people = [stacked(p.sittings()) for cohort in cohorts for p in cohort if p.sittings()]
    return [rng.permutation(rows)[:_ROWS_PER_PERSON] for rows in people]


def fit_mixture(people: Sequence[Floats], rng: np.random.Generator) -> Arrays:
    """A Gaussian mixture over the principal axes of everyone's standardised rows."""
    from sklearn.mixture import GaussianMixture

    rows = np.concatenate(people).astype(float)
    centre = rows.mean(axis=0)
    scale = rows.std(axis=0).mean() + 1e-9  # A waveform's samples share one unit.
    standard = (rows - centre) / scale
    axes = np.linalg.svd(standard, full_matrices=False)[2][:_MAX_AXES]
    points = standard @ axes.T
    owners = np.repeat(np.arange(len(people)), [len(person) for person in people])
    for count in range(np.clip(len(people) // _PEOPLE_PER_COMPONENT, 1, _MAX_COMPONENTS), 0, -1):
        with warnings.catch_warnings(action="ignore"):
            mixture = GaussianMixture(count, random_state=seed_from(rng)).fit(points)
        members = mixture.predict(points)
        if all(len(set(owners[members == c])) >= _PEOPLE_PER_COMPONENT for c in range(count)):
            break
    arrays = {
        "centre": centre,
        "axes": axes * scale,
        "residual": (standard - points @ axes).std(axis=0) * scale,
        "weights": mixture.weights_,
        "means": mixture.means_,
        "factors": np.linalg.cholesky(mixture.covariances_),
    }
    return {name: array.astype(np.float32) for name, array in arrays.items()}


def _draw(background: Arrays, count: int, rng: np.random.Generator) -> Floats:
    """Smooth rows of strangers, from the mixture."""
    weights = background["weights"].astype(float)
    chosen = rng.choice(len(weights), count, p=weights / weights.sum())
    noise = rng.standard_normal((count, background["means"].shape[1]))
    spread = np.einsum("nij,nj->ni", background["factors"][chosen], noise)
    rows = background["centre"] + (background["means"][chosen] + spread) @ background["axes"]
    # Unused, but the same signal must give the same template, and later draws follow on from it.
    rng.standard_normal(rows.shape)
    return rows
