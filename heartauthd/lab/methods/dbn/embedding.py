"""Multi-view spectral embedding: a weight for each view, and coordinates that suit them all."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import laplacian
from sklearn.neighbors import kneighbors_graph

from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats

_MAX_POINTS = 1500
_NEIGHBOURS = 30
_DIMENSIONS = 60
_EXPONENT = 5  # The thesis's ε: the higher it is, the more evenly the views share.
_ROUNDS = 4


def _laplacian(view: Floats) -> Floats:
    graph = kneighbors_graph(view, min(_NEIGHBOURS, len(view) - 1), mode="distance")
    graph.data = np.exp(-(graph.data**2) / (np.mean(graph.data**2) + 1e-12))
    return laplacian(graph.maximum(graph.T).toarray(), normed=True)


def fit(views: Sequence[Floats], rng: np.random.Generator, with_map: bool) -> Arrays:
    """An embedding exists only for the points it was fitted on; a linear map extends it."""
    chosen = rng.permutation(len(views[0]))[:_MAX_POINTS]
    laplacians = np.array([_laplacian(view[chosen]) for view in views])
    shares = np.full(len(views), 1 / len(views))
    for _ in range(_ROUNDS):
        joint = np.tensordot(shares**_EXPONENT, laplacians, 1)
        points = linalg.eigh(joint, subset_by_index=(0, min(_DIMENSIONS, len(chosen)) - 1))[1]
        costs = np.maximum(((laplacians @ points) * points).sum(axis=(1, 2)), 1e-9)
        shares = costs ** (-1 / (_EXPONENT - 1))
        shares /= shares.sum()
    if not with_map:
        return {"shares": shares}
    joined = np.hstack([view[chosen] for view in views]).astype(float)
    duals = linalg.solve(
        joined @ joined.T + np.eye(len(joined)), points * np.sqrt(len(points)), assume_a="pos"
    )
    return {"map": (joined.T @ duals).astype(np.float32)}


def combine(model: Arrays, views: Sequence[Floats]) -> Floats:
    """Architecture 1 weighs the views. Architecture 2 sets the embedding beside their mean."""
    if "shares" in model:
        return np.tensordot(model["shares"], views, 1)
    return np.hstack([np.mean(views, axis=0), 0.5 + 0.5 * np.tanh(np.hstack(views) @ model["map"])])
