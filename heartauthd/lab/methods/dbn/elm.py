"""An extreme learning machine: a random hidden layer, and an output layer solved in one step."""

import numpy as np
from scipy import linalg
from scipy.special import expit

from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats, Indices

_NODES = 500
_RIDGE = 1e-2


def _hidden(model: Arrays, rows: Floats) -> Floats:
    return expit(rows @ model["inputs"] + model["biases"]).astype(float)


def fit(rows: Floats, labels: Indices, rng: np.random.Generator) -> Arrays:
    inputs = rng.normal(0, 3 / np.sqrt(rows.shape[1]), (rows.shape[1], _NODES)).astype(np.float32)
    model = {"inputs": inputs, "biases": rng.normal(size=_NODES) - rows.mean(axis=0) @ inputs}
    hidden, targets = _hidden(model, rows), np.eye(labels.max() + 1)[labels]
    gram = hidden.T @ hidden + _RIDGE * np.eye(_NODES)
    return model | {"outputs": linalg.solve(gram, hidden.T @ targets, assume_a="pos")}


def probabilities(model: Arrays, rows: Floats) -> Floats:
    outputs = np.maximum(_hidden(model, rows) @ model["outputs"], 1e-9)
    return outputs / outputs.sum(axis=1, keepdims=True)
