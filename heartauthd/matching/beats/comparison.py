"""Evidence, templates, and the handful of measures by which the two are compared."""

from collections.abc import Sequence

import numpy as np

from heartauthd.matching.beats import shapes
from heartauthd.matching.beats.shapes import LOG_SIZE, SHAPE
from heartauthd.matching.method import Arrays, Sitting, stacked
from heartauthd.signals.beats import squared
from heartauthd.signals.samples import Floats

# The columns of evidence: the number of beats, the squared error of their mean, and that mean.
COUNT, ERROR, MEAN = 0, 1, slice(2, None)
_MAX_STRETCHES = 10
# Beyond these, a difference in log size or log period is a new fit or exercise: no more evidence.
_MAX_DIFFERENCE = (0.7, 0.3)
_OWN_VARIATION_DAMPING = 3.0
_ECG_CENTRING = 0.7
_MAX_RADII = 2.0


def accumulate(observations: Sitting) -> Floats:
    """A row of evidence after each window."""
    rows = np.concatenate([o.rows for o in observations], dtype=float)
    counts = np.array([len(o.rows) for o in observations]).cumsum()
    means = rows.cumsum(axis=0)[counts - 1] / counts[:, None]
    scatter = squared(rows[:, SHAPE]).cumsum()[counts - 1] / counts - squared(means[:, SHAPE])
    error = np.maximum(scatter, 1e-5) / np.maximum(counts - 1, 1)
    return np.concatenate([counts[:, None], error[:, None], means], axis=1)


def facing(rows: Floats, shape: Floats) -> Floats:
    """Rows turned the same way up as `shape`: a lead can be worn either way round."""
    turned = rows.copy()
    turned[:, SHAPE] *= np.where(rows[:, SHAPE] @ shape < 0, -1, 1)[:, None]
    return turned


def stretch_means(rows: Floats, beats_each: int, max_count: int) -> Floats:
    """The mean row of each of up to `max_count` consecutive stretches of beats."""
    count = min(max(len(rows) // beats_each, 1), max_count)
    each, longer = divmod(len(rows), count)
    sizes = each + (np.arange(count) < longer)
    return np.asarray(np.add.reduceat(rows, np.cumsum(sizes) - sizes, dtype=float) / sizes[:, None])


def summarise(sittings: Sequence[Sitting], beats_each: int, ecg: bool) -> Arrays:
    """A template. Its sittings share the stretches, so adding one gives impostors no more tries."""
    max_count = max(1, _MAX_STRETCHES // len(sittings))
    parts = [stretch_means(stacked([sitting]), beats_each, max_count) for sitting in sittings]
    if ecg:
        parts = [facing(part, parts[0].mean(axis=0)[SHAPE]) for part in parts]
    errors = [accumulate(sitting)[-1, ERROR] for sitting in sittings]
    return {
        "mean": np.mean([part.mean(axis=0) for part in parts], axis=0),
        "stretches": np.concatenate(parts),
        "error": np.array(np.mean(errors)),
    }


class Comparer:
    """All that depends on the template alone, worked out once."""

    def __init__(self, template: Arrays, metric: Arrays, ecg: bool) -> None:
        self._template, self._ecg = template, ecg
        self._projection = projection = metric["projection"]
        shape = template["mean"][SHAPE]
        stretches = (template["stretches"][:, SHAPE] - shape) @ projection
        self._outward = _outward(shape, metric, ecg)
        self._lift = metric["weights"] ** (0.25 if ecg else 0)
        references = np.vstack([self._outward, stretches + self._outward])
        self._references = _unit(references * self._lift).T
        self._scale = np.sqrt(metric["weights"])
        own = stretches * self._scale
        self._lengths = squared(own)
        # Directions in which this person varied while enrolling, or is likely to, count for less.
        if ecg:
            own = np.vstack([own, shapes.ecg_tangents(shape) @ projection * self._scale])
        self._usual = own.T
        self._damped = np.linalg.inv(own @ own.T + _OWN_VARIATION_DAMPING * np.eye(len(own)))
        self._views = [view.start for view in (shapes.ECG_VIEWS if ecg else shapes.PPG_VIEWS)]

    def measures(self, evidence: Floats) -> Floats:
        """A row for each row of evidence: its noise, and then its distances from the template."""
        mean, rows = self._template["mean"], evidence[:, MEAN]
        difference = (facing(rows, mean[SHAPE]) if self._ecg else rows) - mean
        offset = difference[:, SHAPE] @ self._projection
        cosines = _unit((offset + self._outward) * self._lift) @ self._references
        weighted = offset * self._scale
        distance = squared(weighted)
        along = weighted @ self._usual
        nearest = (self._lengths - 2 * along[:, : len(self._lengths)]).min(axis=1)
        logged = [
            evidence[:, ERROR] + self._template["error"],
            distance,  # From the mean.
            distance + nearest,  # From the nearest stretch.
            distance - np.vecdot(along @ self._damped, along),  # Less the owner's own variation.
            1 - cosines[:, 0],  # The angle to the mean.
            1 - cosines.max(axis=1),  # The angle to the nearest stretch.
            *np.add.reduceat(np.square(difference[:, SHAPE]), self._views, axis=1).T,
        ]
        levels = np.minimum(np.abs(difference[:, LOG_SIZE:]), _MAX_DIFFERENCE)
        return np.concatenate([np.log(np.maximum(logged, 0) + 1e-4).T, levels], axis=1)


def _outward(shape: Floats, metric: Arrays, ecg: bool) -> Floats:
    """From the point that angles are seen from, to the template.

    The nearer that point is to the population's centre, the more an unusual heart counts. But on
    a foreign sensor everyone lies far out in one direction, and would look alike from there.
    """
    centre = metric["centre"]
    if ecg:  # Every lead has its own centre, so this one is trusted only part of the way.
        centre = _ECG_CENTRING * centre * np.sign(centre @ shape)
    outward = (shape - centre) @ metric["projection"]
    radii = float(np.linalg.norm(outward) / metric["radius"])
    return np.asarray(outward * min(1.0, _MAX_RADII / radii))


def _unit(rows: Floats) -> Floats:
    return rows / (np.sqrt(squared(rows))[:, None] + 1e-12)


def fit_metric(cohorts: Sequence[Sequence[Floats]], shrinkage: float) -> Arrays:
    """A metric that shrinks the ways in which one person varies, and keeps the rest.

    It is fitted on each person's mean rows over many stretches of time, grouped by sensor.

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
