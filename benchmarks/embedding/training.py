"""Trains the network, with PyTorch, to pick a heart's other sitting from among similar hearts."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn

from heartauthd.lab.methods.networks import seeded
from heartauthd.matching.beats import embedding
from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats

Draw = Callable[[int, np.random.Generator], tuple[Floats, Floats]]

_WIDTH, _BLOCKS, _OUTPUTS = 192, 3, 64
_BATCH = 512
# A sharp loss hardly notices any stranger but the few who look most alike.
_RATE, _DECAY, _SHARPNESS = 3e-3, 0.3, 96.0


class _Network(nn.Module):
    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _OUTPUTS)
        self.blocks = nn.ModuleList(nn.Linear(_WIDTH, _WIDTH) for _ in range(_BLOCKS))

    def forward(self, values: torch.Tensor) -> torch.Tensor:
        values = self.first(values)
        for block in self.blocks:
            values = values + block(values.relu())
        return nn.functional.normalize(self.last(values.relu()))


def train(draws: Sequence[Draw], steps: int, seed: int) -> Arrays:
    """Each step takes one batch from the next of `draws`."""
    rng = np.random.default_rng(seed)

    def batch(step: int) -> Floats:
        first, second = draws[step % len(draws)](_BATCH, rng)
        turn = embedding.upright(first)
        return np.concatenate([embedding.inputs(rows, turn) for rows in (first, second)])

    sample = np.concatenate([batch(step) for step in range(24)])
    centre, scale = sample.mean(axis=0), sample.std(axis=0)
    with seeded(seed):
        network = _Network(len(centre))
        optimiser = torch.optim.AdamW(network.parameters(), _RATE, weight_decay=_DECAY, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, steps, pct_start=0.1)
        for step in range(steps):
            first, second = network(torch.from_numpy((batch(step) - centre) / scale)).chunk(2)
            logits = _SHARPNESS * first @ second.T
            loss = nn.functional.cross_entropy(logits, torch.arange(len(logits)))
            optimiser.zero_grad()
            torch.autograd.backward(loss)
            optimiser.step()
            schedule.step()
    return {"centre": centre, "scale": scale, **_arrays(network)}


def _arrays(network: _Network) -> Arrays:
    state = {name: value.numpy() for name, value in network.state_dict().items()}
    return {
        "in.weights": state["first.weight"].T.copy(),
        "in.biases": state["first.bias"],
        "weights": np.array([state[f"blocks.{n}.weight"].T for n in range(_BLOCKS)]),
        "biases": np.array([state[f"blocks.{n}.bias"] for n in range(_BLOCKS)]),
        "out.weights": state["last.weight"].T.copy(),
        "out.biases": state["last.bias"],
    }
