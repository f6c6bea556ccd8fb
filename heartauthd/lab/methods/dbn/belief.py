"""One deep belief network: restricted Boltzmann machines, then supervised fine-tuning."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from heartauthd.lab.methods import networks
from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Indices

_BATCH = 100


def _network(sizes: Sequence[int]) -> nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Sigmoid())]
    return nn.Sequential(*layers[:-1])


def restored(arrays: Arrays) -> nn.Sequential:
    shapes = [arrays[f"{2 * index}.weight"].shape for index in range(len(arrays) // 2)]
    network = _network([shapes[0][1], *(shape[0] for shape in shapes)])
    networks.restored(network, arrays)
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


def train(
    rows: torch.Tensor, labels: Indices, hidden: Sequence[int], brief: bool, gaussian: bool
) -> nn.Sequential:
    """Its last layer gives the classes' logits; the one before is the view that others use."""
    network, below = _network([rows.shape[1], *hidden, int(labels.max()) + 1]), rows
    for index, layer in enumerate(
        [layer for layer in network if isinstance(layer, nn.Linear)][:-1]
    ):
        pretrain(
            layer,
            below,
            20 if brief else networks.steps_for(len(rows), _BATCH, 8, 1000),
            gaussian and not index,
        )
        below = networks.outputs(layer, below).sigmoid()
    steps = 50 if brief else max(300, networks.steps_for(len(rows), _BATCH, 30, 4000))
    networks.fit(network, rows, labels, _BATCH, steps, rate=0.001)
    return network
