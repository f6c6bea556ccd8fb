"""An ensemble of deep belief networks (Lim 2018, chapter 5).

Three networks each give a view of a beat. Multi-view spectral embedding joins the views for a
stacked network, whose features an extreme learning machine (ELM) classifies.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from scipy import linalg
from scipy.sparse.csgraph import laplacian
from scipy.special import expit
from sklearn.neighbors import kneighbors_graph
from torch import nn

from heartauthd.lab.delineation import P_ON, R_PEAK, T_OFF, delineate
from heartauthd.lab.delineation.qrs import RATE_HZ
from heartauthd.lab.methods import networks
from heartauthd.lab.methods.closed_set import ClosedSet
from heartauthd.matching.method import Arrays, nested, part
from heartauthd.signals.samples import Floats, Indices

SINGLE, WEIGHTED, EMBEDDED = "dbn-single", "dbn", "dbn-2"
_OFFSETS = np.arange(500) - 240
_VIEWS = ((500, 500, 500), (500, 100, 500), (500, 1000, 500))
_STACKED = (500, 500, 500)
_BATCH = 100
# The embedding.
_MAX_POINTS, _NEIGHBOURS, _DIMENSIONS, _ROUNDS = 1500, 30, 60, 4
_EXPONENT = 5  # The thesis's ε: the higher it is, the more evenly the views share.
# The ELM.
_NODES, _RIDGE = 500, 1e-2


def train_views(
    rows: Floats, labels: Indices, seed: int, brief: bool, count: int = len(_VIEWS)
) -> Arrays:
    # One scale for all samples: those outside the beat are zero, and would be blown up.
    centre = rows.mean(axis=0)
    model: Arrays = {"centre": centre, "scale": np.array((rows - centre).std())}
    with networks.seeded(seed):
        for index, sizes in enumerate(_VIEWS[:count]):
            network = _train(_standard(model, rows), labels, sizes, brief, gaussian=True)
            model |= nested(f"view{index}", networks.weights(network))
    return model


def train_top(
    name: str, views: Arrays, rows: Floats, labels: Indices, seed: int, brief: bool
) -> Arrays:
    """The embedding, the stacked network and the ELM of one architecture."""
    rng, outputs = np.random.default_rng(seed), _view_outputs(views, rows)
    model = views | nested("embedding", _fit_embedding(outputs, rng, with_map=name == EMBEDDED))
    with networks.seeded(seed):
        combined = _combined(model, outputs)
        stack = _train(combined, labels, _STACKED, brief, gaussian=False)
    machine = _fit_elm(networks.outputs(stack[:-1], combined).numpy(), labels, rng)
    return model | nested("stack", networks.weights(stack)) | nested("elm", machine)


def classify(model: Arrays, rows: Floats) -> Floats:
    if not (stack := part("stack", model)):
        view = _restored(part("view0", model))
        return networks.probabilities(view, _standard(model, rows).numpy())
    features = networks.outputs(_restored(stack)[:-1], _combined(model, _view_outputs(model, rows)))
    elm = part("elm", model)
    outputs = np.maximum(_hidden(elm, features.numpy()) @ elm["outputs"], 1e-9)
    return outputs / outputs.sum(axis=1, keepdims=True)


def _standard(model: Arrays, rows: Floats) -> torch.Tensor:
    return networks.tensor((rows - model["centre"]) / model["scale"])


def _view_outputs(model: Arrays, rows: Floats) -> list[Floats]:
    views = (_restored(part(f"view{index}", model)) for index in range(len(_VIEWS)))
    return [networks.outputs(view[:-1], _standard(model, rows)).numpy() for view in views]


def _combined(model: Arrays, views: list[Floats]) -> torch.Tensor:
    """Architecture 1 weighs the views. Architecture 2 sets the embedding beside their mean."""
    embedding = part("embedding", model)
    if "shares" in embedding:
        return networks.tensor(np.tensordot(embedding["shares"], views, 1))
    embedded = 0.5 + 0.5 * np.tanh(np.hstack(views) @ embedding["map"])
    return networks.tensor(np.hstack([np.mean(views, axis=0), embedded]))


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
        views = train_views(rows, labels, seed, brief)
        return train_top(self.name, views, rows, labels, seed, brief)

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        return classify(model, rows)


def _network(sizes: Sequence[int]) -> nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Sigmoid())]
    return nn.Sequential(*layers[:-1])


def _restored(arrays: Arrays) -> nn.Sequential:
    shapes = [arrays[f"{2 * index}.weight"].shape for index in range(len(arrays) // 2)]
    network = _network([shapes[0][1], *(shape[0] for shape in shapes)])
    networks.restore(network, arrays)
    return network


@torch.no_grad()
def pretrain(layer: nn.Linear, rows: torch.Tensor, steps: int, gaussian: bool) -> float:
    """One-step contrastive divergence. Returns the mean squared error of a reconstruction."""
    weight, hidden_bias = layer.weight.normal_(0, 0.02), layer.bias.zero_()
    mean = rows.mean(dim=0)
    visible_bias = mean.clone() if gaussian else mean.logit(0.01)
    rate = (0.001 if gaussian else 0.02) / _BATCH
    velocity = torch.zeros_like(weight)

    def reconstruct(hidden: torch.Tensor) -> torch.Tensor:
        visible = torch.addmm(visible_bias, hidden, weight)
        return visible if gaussian else visible.sigmoid_()

    for batch in networks.batches(len(rows), _BATCH, steps):
        data = rows[batch]
        hidden = layer(data).sigmoid_()
        dream = reconstruct((torch.rand_like(hidden) < hidden).float())
        dreamt = layer(dream).sigmoid_()
        velocity.addmm_(hidden.T, data, beta=0.8).addmm_(dreamt.T, dream, alpha=-1)
        weight.add_(velocity, alpha=rate)
        hidden_bias.add_((hidden - dreamt).sum(dim=0), alpha=rate)
        visible_bias.add_((data - dream).sum(dim=0), alpha=rate)
    return float((reconstruct(layer(rows[:1000]).sigmoid()) - rows[:1000]).square().mean())


def _train(
    rows: torch.Tensor, labels: Indices, hidden: Sequence[int], brief: bool, gaussian: bool
) -> nn.Sequential:
    """One network: restricted Boltzmann machines, then supervised fine-tuning.

    Its last layer gives the classes' logits; the one before is the view that others use.
    """
    network, below = _network([rows.shape[1], *hidden, int(labels.max()) + 1]), rows
    layers = [layer for layer in network if isinstance(layer, nn.Linear)]
    steps = 20 if brief else networks.steps_for(len(rows), _BATCH, 8, 1000)
    for layer in layers[:-1]:
        pretrain(layer, below, steps, gaussian and layer is layers[0])
        below = networks.outputs(layer, below).sigmoid()
    steps = 50 if brief else max(300, networks.steps_for(len(rows), _BATCH, 30, 4000))
    networks.fit(network, rows, labels, _BATCH, steps, rate=0.001)
    return network


def _laplacian(view: Floats) -> Floats:
    graph = kneighbors_graph(view, min(_NEIGHBOURS, len(view) - 1), mode="distance")
    graph.data = np.exp(-(graph.data**2) / (np.mean(graph.data**2) + 1e-12))
    return laplacian(graph.maximum(graph.T).toarray(), normed=True)


def _fit_embedding(views: Sequence[Floats], rng: np.random.Generator, with_map: bool) -> Arrays:
    """A weight for each view, and coordinates that suit them all.

    An embedding exists only for the points it was fitted on; a linear map extends it.
    """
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


def _hidden(model: Arrays, rows: Floats) -> Floats:
    return expit(rows @ model["inputs"] + model["biases"]).astype(float)


def _fit_elm(rows: Floats, labels: Indices, rng: np.random.Generator) -> Arrays:
    """An extreme learning machine: a random hidden layer, and an output solved in one step."""
    inputs = rng.normal(0, 3 / np.sqrt(rows.shape[1]), (rows.shape[1], _NODES)).astype(np.float32)
    model = {"inputs": inputs, "biases": rng.normal(size=_NODES) - rows.mean(axis=0) @ inputs}
    hidden, targets = _hidden(model, rows), np.eye(labels.max() + 1)[labels]
    gram = hidden.T @ hidden + _RIDGE * np.eye(_NODES)
    return model | {"outputs": linalg.solve(gram, hidden.T @ targets, assume_a="pos")}
