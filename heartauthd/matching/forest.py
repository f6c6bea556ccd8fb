"""A random forest that is grown by scikit-learn, then kept and run as plain arrays."""

import numpy as np

from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats, Mask


def grow(
    rows: Floats, owner: Mask, seed: int, weights: Floats | None = None, **settings: object
) -> Arrays:
    """All trees in one table of nodes. A leaf is its own child, so every walk can be as long."""
    from sklearn.ensemble import RandomForestClassifier  # Verifying does without scikit-learn.

    model = RandomForestClassifier(random_state=seed, **settings).fit(rows, owner, weights)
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
