"""Stand-ins for other people, for the classifiers that must be shown some."""

import warnings
from collections.abc import Sequence

import numpy as np

from heartauthd.matching.method import COHORT, Arrays, Cohort, seed_from, stacked
from heartauthd.signals.samples import Floats

_ROWS_PER_PERSON = 60
_MAX_AXES = 32
# Each component averages at least this many people, so that none is one person's features.
_PEOPLE_PER_COMPONENT = 10
_MAX_COMPONENTS = 6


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
    """Rows of strangers, from the mixture."""
    weights = background["weights"].astype(float)
    chosen = rng.choice(len(weights), count, p=weights / weights.sum())
    noise = rng.standard_normal((count, background["means"].shape[1]))
    points = background["means"][chosen] + np.einsum(
        "nij,nj->ni", background["factors"][chosen], noise
    )
    rows = background["centre"] + points @ background["axes"]
    return np.asarray(rows + background["residual"] * rng.standard_normal(rows.shape))


def draw_like(background: Arrays, own: Floats, rng: np.random.Generator) -> Floats:
    """A stranger's waveform for each of the owner's, with the owner's own fine detail and noise.

    A classifier would otherwise learn to tell drawn rows from real ones, and accept anyone real.
    """
    if COHORT in background:
        return np.asarray(rng.choice(background[COHORT], len(own)), float)
    smooth = _draw({**background, "residual": np.zeros(1)}, len(own), rng)
    basis = np.linalg.qr(background["axes"].T)[0]
    centred = own - background["centre"]
    return smooth + centred - centred @ basis @ basis.T
