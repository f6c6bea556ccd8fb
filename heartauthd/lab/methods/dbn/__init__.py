"""An ensemble of deep belief networks (Lim 2018, chapter 5)."""

import numpy as np
import torch
from scipy import linalg
from scipy.special import expit

from heartauthd.lab.delineation import P_ON, R_PEAK, T_OFF, delineate
from heartauthd.lab.delineation.qrs import RATE_HZ
from heartauthd.lab.methods import networks
from heartauthd.lab.methods.closed_set import ClosedSet
from heartauthd.lab.methods.dbn import belief, embedding
from heartauthd.matching.method import Arrays, nested, part
from heartauthd.signals.samples import Floats, Indices

SINGLE, WEIGHTED, EMBEDDED = "dbn-single", "dbn", "dbn-2"
_OFFSETS = np.arange(500) - 240
_VIEWS = ((500, 500, 500), (500, 100, 500), (500, 1000, 500))
_STACKED = (500, 500, 500)


def train_views(
    rows: Floats, labels: Indices, seed: int, brief: bool, count: int = len(_VIEWS)
) -> Arrays:
    # One scale for all samples: those outside the beat are zero, and would be blown up.
    model: Arrays = {
        "centre": rows.mean(axis=0),
        "scale": np.array((rows - rows.mean(axis=0)).std()),
    }
    with networks.seeded(seed):
        for index, sizes in enumerate(_VIEWS[:count]):
            network = belief.train(_standard(model, rows), labels, sizes, brief, gaussian=True)
            model |= nested(f"view{index}", networks.weights(network))
    return model


def train_top(
    name: str, views: Arrays, rows: Floats, labels: Indices, seed: int, brief: bool
) -> Arrays:
    """The embedding, the stacked network and the ELM of one architecture."""
    rng, outputs = np.random.default_rng(seed), _view_outputs(views, rows)
    model = views | nested("embedding", embedding.fit(outputs, rng, with_map=name == EMBEDDED))
    with networks.seeded(seed):
        combined = _combined(model, outputs)
        stack = belief.train(combined, labels, _STACKED, brief, gaussian=False)
    machine = fit_elm(networks.outputs(stack[:-1], combined).numpy(), labels, rng)
    return model | nested("stack", networks.weights(stack)) | nested("elm", machine)


def classify(model: Arrays, rows: Floats) -> Floats:
    if not (stack := part("stack", model)):
        return networks.probabilities(
            belief.restored(part("view0", model)), _standard(model, rows).numpy()
        )
    features = networks.outputs(
        belief.restored(stack)[:-1], _combined(model, _view_outputs(model, rows))
    )
    return elm_probabilities(part("elm", model), features.numpy())


def _standard(model: Arrays, rows: Floats) -> torch.Tensor:
    return networks.tensor((rows - model["centre"]) / model["scale"])


def _view_outputs(model: Arrays, rows: Floats) -> list[Floats]:
    views = (belief.restored(part(f"view{index}", model)) for index in range(len(_VIEWS)))
    return [networks.outputs(view[:-1], _standard(model, rows)).numpy() for view in views]


def _combined(model: Arrays, outputs: list[Floats]) -> torch.Tensor:
    return networks.tensor(embedding.combine(part("embedding", model), outputs))


class Dbn(ClosedSet):
    rows_judged = 8

    def rows(self, values: Floats, rate_hz: float) -> Floats:
        """Each beat from P onset to T offset, in 500 samples with R at the 240th."""
        result = delineate(values, rate_hz)
        points = np.rint(result.times_s[result.whole(0.3, 0.5)] * RATE_HZ).astype(int)
        places = points[:, [R_PEAK]] + _OFFSETS
        inside = (places >= points[:, [P_ON]]) & (places <= points[:, [T_OFF]])
        beats = result.trace[places.clip(0, len(result.trace) - 1)]
        beats = (beats - result.trace[points[:, [P_ON]]]) * inside
        return beats / (np.abs(beats).max(axis=1, keepdims=True) + 1e-12)

    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        if self.name == SINGLE:
            return train_views(rows, labels, seed, brief, count=1)
        return train_top(
            self.name, train_views(rows, labels, seed, brief), rows, labels, seed, brief
        )

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        return classify(model, rows)


_NODES = 500
_RIDGE = 1e-2


def _hidden(model: Arrays, rows: Floats) -> Floats:
    return expit(rows @ model["inputs"] + model["biases"]).astype(float)


def fit_elm(rows: Floats, labels: Indices, rng: np.random.Generator) -> Arrays:
    """An extreme learning machine: a random hidden layer, and an output solved in one step."""
    inputs = rng.normal(0, 3 / np.sqrt(rows.shape[1]), (rows.shape[1], _NODES)).astype(np.float32)
    model = {"inputs": inputs, "biases": rng.normal(size=_NODES) - rows.mean(axis=0) @ inputs}
    hidden, targets = _hidden(model, rows), np.eye(labels.max() + 1)[labels]
    gram = hidden.T @ hidden + _RIDGE * np.eye(_NODES)
    return model | {"outputs": linalg.solve(gram, hidden.T @ targets, assume_a="pos")}


def elm_probabilities(model: Arrays, rows: Floats) -> Floats:
    outputs = np.maximum(_hidden(model, rows) @ model["outputs"], 1e-9)
    return outputs / outputs.sum(axis=1, keepdims=True)
