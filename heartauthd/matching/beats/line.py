"""Logistic regression whose slopes have given signs, which scikit-learn does not offer."""

import numpy as np

from heartauthd.signals.samples import Floats, Indices, Mask


def fit_line(rows: Floats, owner: Mask, signs: Indices, penalty: float) -> tuple[Floats, float]:
    """Slopes and intercept of the log odds that a row is the owner's."""
    from scipy import optimize, special  # Slow to import, and only fitting needs them.

    centre, scale = rows.mean(axis=0), (rows.std(axis=0) + 1e-9) * signs
    design = np.column_stack([(rows - centre) / scale, np.ones(len(rows))])
    design *= np.where(owner, 1, -1)[:, None]
    penalties = np.append(np.full(len(signs), penalty), 0)

    def loss(weights: Floats) -> tuple[float, Floats]:
        margins = design @ weights
        value = np.logaddexp(0, -margins).mean() + penalties @ weights**2 / 2
        return value, penalties * weights - special.expit(-margins) @ design / len(rows)

    bounds = [(0, None)] * len(signs) + [(None, None)]
    weights = optimize.minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds).x
    slopes = weights[:-1] / scale
    return slopes, float(weights[-1] - centre @ slopes)
