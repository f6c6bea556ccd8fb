"""Trains PyTorch classifiers, and keeps their weights as plain arrays."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import nn

from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.method import Arrays
from heartauthd.signals.samples import Floats, Indices

_random_state = threading.RLock()  # PyTorch has one generator for all threads.
_listener: ContextVar[tuple[Work, str] | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(work: Work, stage: str) -> Iterator[None]:
    """Every network that is trained meanwhile reports its batches."""
    token = _listener.set((work, stage))
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    with _random_state, torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        torch.set_flush_denormal(True)  # Vanishing gradients are slow as subnormal numbers.
        try:
            yield
        finally:
            torch.set_flush_denormal(False)


def tensor(rows: Floats) -> torch.Tensor:
    return torch.tensor(rows, dtype=torch.float32)


def batches(count: int, size: int, steps: int) -> Iterator[torch.Tensor]:
    def endless() -> Iterator[torch.Tensor]:
        while True:
            yield from torch.randperm(count).split(size)

    work, stage = _listener.get() or (Work(), "")
    return (batch for _, batch in zip(work.counted(stage, range(steps)), endless(), strict=False))


def steps_for(count: int, size: int, epochs: int, most: int) -> int:
    return min(most, epochs * math.ceil(count / size))


def fit(
    network: nn.Module, rows: torch.Tensor, labels: Indices, size: int, steps: int, rate: float
) -> None:
    """Adam on the cross-entropy. The rate falls to zero over the last third, so that it settles."""
    optimiser = torch.optim.Adam(network.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda at: min(1.0, 3 * (1 - at / steps))
    )
    targets = torch.tensor(labels, dtype=torch.long)
    network.train()
    for batch in batches(len(rows), size, steps):
        optimiser.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(network(rows[batch]), targets[batch]))
        nn.utils.clip_grad_norm_(network.parameters(), 5.0)
        optimiser.step()
        schedule.step()
    network.eval()


@torch.no_grad()
def outputs(network: nn.Module, rows: torch.Tensor) -> torch.Tensor:
    return torch.cat([network(part) for part in rows.split(1024)])


def probabilities(network: nn.Module, rows: Floats) -> Floats:
    return outputs(network, tensor(rows)).double().softmax(dim=1).numpy()


def weights(network: nn.Module) -> Arrays:
    return {name: value.numpy().copy() for name, value in network.state_dict().items()}


def restore(network: nn.Module, arrays: Arrays) -> None:
    network.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
    network.eval()
