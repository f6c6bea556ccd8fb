"""Turns measures of how far a probe lies from a template into the log odds of its owner.

A random forest classifies them as genuine or impostor. It cannot rank beyond its training pairs,
so it is blended with a logistic line, which orders the far tail. scikit-learn grows the forest,
which is then kept and run as plain arrays.
"""

from collections.abc import Callable, Sequence

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Protocol
from heartauthd.matching.method import Arrays, Cohort, Person, Sitting, nested, part
from heartauthd.signals.samples import Floats, Indices, Mask

_GENUINE_PAIRS = 1500
_PENALTY = 0.003


def draw_trials(
    cohorts: Sequence[Cohort],
    evidence_of: Callable[[Sitting], Floats],
    measure: Callable[[Person, Floats], Floats],
    impostors_each: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """Genuine and impostor measures, equally many for each person of a cohort who has probes.

    `evidence_of` gives a probe's rows that are enough to score, and `measure` compares such rows
    with a person's template.
    """
    genuine, impostor = [], []
    for cohort in cohorts:
        evidence = {}
        for person in cohort:
            probes = (p.observations for p in person.probes if p.protocol is not Protocol.IMPOSTORS)
            if rows := [row for probe in probes if probe for row in evidence_of(probe)]:
                evidence[person.key] = np.array(rows)
        if len(evidence) < 2:
            continue
        count = max(4, _GENUINE_PAIRS // len(evidence))
        drawn = {key: rng.choice(rows, count) for key, rows in evidence.items()}
        for person in (p for p in cohort if p.key in drawn):
            others = np.concatenate([rows for key, rows in drawn.items() if key != person.key])
            tried = np.concatenate([drawn[person.key], rng.choice(others, impostors_each * count)])
            measures = measure(person, tried)
            genuine.append(measures[:count])
            impostor.append(measures[count:])
    if not genuine:
        raise BadInput("nobody has enough signal after their enrolment to fit a background")
    return np.concatenate(genuine), np.concatenate(impostor)


def fit_classifier(genuine: Floats, impostor: Floats, favourable: int, seed: int | None) -> Arrays:
    """The measure in the column `favourable` can only count for a match, and all others only
    against. With no seed, no forest grows."""
    rows = np.concatenate([genuine, impostor])
    owner = np.arange(len(rows)) < len(genuine)
    signs = np.where(np.arange(rows.shape[1]) == favourable, 1, -1)
    line = _fit_line(rows, owner, signs)
    if seed is None:
        return line
    forest = grow_forest(
        rows, owner, seed, n_estimators=40, max_depth=8, min_samples_leaf=20, monotonic_cst=signs
    )
    return line | nested("forest", forest)


def log_odds(judge: Arrays, measures: Floats) -> Floats:
    linear = measures @ judge["slopes"] + judge["intercept"]
    if not (forest := part("forest", judge)):
        return np.asarray(linear)
    voted = owner_probability(forest, measures).clip(0.002, 0.998)
    return np.asarray((np.log(voted / (1 - voted)) + linear) / 2)


def grow_forest(rows: Floats, owner: Mask, seed: int, **settings: object) -> Arrays:
    """All trees in one table of nodes. A leaf is its own child, so every walk can be as long."""
    from sklearn.ensemble import RandomForestClassifier  # Verifying does without scikit-learn.

    model = RandomForestClassifier(random_state=seed, **settings).fit(rows, owner)
    trees = [estimator.tree_ for estimator in model.estimators_]
    roots = np.cumsum([0] + [tree.node_count for tree in trees[:-1]])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        pairs = np.column_stack([tree.children_left, tree.children_right])
        children.append(root + np.where(pairs < 0, np.arange(tree.node_count)[:, None], pairs))
    votes = np.concatenate([tree.value[:, 0] for tree in trees])
    return {
        "roots": roots.astype(np.int32),
        "children": np.concatenate(children).astype(np.int32),
        "feature": np.concatenate([tree.feature.clip(0) for tree in trees]).astype(np.int16),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "owner": (votes[:, 1] / votes.sum(axis=1)).astype(np.float32),
        "depth": np.array(max(tree.max_depth for tree in trees)),
    }


def owner_probability(forest: Arrays, rows: Floats) -> Floats:
    flat = rows.astype(np.float32).ravel()  # scikit-learn splits in single precision.
    offsets = np.arange(len(rows))[:, None] * rows.shape[1]
    children = forest["children"].ravel()
    nodes = np.tile(forest["roots"], (len(rows), 1))
    for _ in range(int(forest["depth"])):
        right = flat[offsets + forest["feature"][nodes]] > forest["threshold"][nodes]
        nodes = children[2 * nodes + right]
    return np.asarray(forest["owner"][nodes].mean(axis=1, dtype=float))


def _fit_line(rows: Floats, owner: Mask, signs: Indices) -> Arrays:
    """Logistic regression whose slopes have given signs, which scikit-learn does not offer."""
    from scipy import optimize, special  # Slow to import, and only fitting needs them.

    centre, scale = rows.mean(axis=0), (rows.std(axis=0) + 1e-9) * signs
    design = np.column_stack([(rows - centre) / scale, np.ones(len(rows))])
    design *= np.where(owner, 1, -1)[:, None]
    penalties = np.append(np.full(len(signs), _PENALTY), 0)

    def loss(weights: Floats) -> tuple[float, Floats]:
        margins = design @ weights
        value = np.logaddexp(0, -margins).mean() + penalties @ weights**2 / 2
        return value, penalties * weights - special.expit(-margins) @ design / len(rows)

    bounds = [(0, None)] * len(signs) + [(None, None)]
    weights = optimize.minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds).x
    slopes = weights[:-1] / scale
    return {"slopes": slopes, "intercept": np.array(weights[-1] - centre @ slopes)}
