"""The learned metric: it shrinks the ways in which one person varies, and keeps the rest."""

from collections.abc import Sequence

import numpy as np

from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats


def fit_metric(cohorts: Sequence[Sequence[Floats]], shrinkage: float) -> Arrays:
    """Fit on each person's mean shapes over many stretches of time, grouped by sensor.

    The projection whitens the variation within a person and diagonalises that between people.
    The latter is taken inside each cohort, so that what sets sensors apart earns no weight.
    """
    from scipy import linalg  # Slow to import, and only fitting needs it.

    within, between = [], []
    for people in cohorts:
        deviations = np.concatenate([stretches - stretches.mean(axis=0) for stretches in people])
        if freedom := len(deviations) - len(people):
            within.append(deviations.T @ deviations / freedom)
        between.append(np.cov(np.array([stretches.mean(axis=0) for stretches in people]).T))
    scatter = np.mean(within, axis=0)
    scatter += shrinkage * np.trace(scatter) / len(scatter) * np.eye(len(scatter))
    spread, projection = linalg.eigh(np.mean(between, axis=0), scatter)
    means = np.array([stretches.mean(axis=0) for people in cohorts for stretches in people])
    centre = means.mean(axis=0)
    spread = np.maximum(spread, 0) + 0.05
    return {
        "centre": centre,
        "projection": projection,
        "weights": spread / (spread + 1),
        "radius": np.array(np.median(np.linalg.norm((means - centre) @ projection, axis=1))),
    }
