"""A hidden Markov model with Gaussian states: its likelihood, and Baum-Welch under a prior.

hmmlearn has no wheel for current Pythons. A test holds this to its results where it installs.
Sequences come padded to one length, as (sequence, time, feature), with a mask of the real steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from heartauthd.signals.samples import Floats, Mask

_MAX_ROUNDS, _MIN_GAIN = 10, 0.01
# What the prior weighs, in observations.
_COUNT_WEIGHT, _MEAN_WEIGHT, _COVARIANCE_WEIGHT = 0.5, 1.0, 5.0


class Chain(NamedTuple):
    start: Floats
    steps: Floats
    means: Floats
    covariances: Floats


def log_likelihoods(chain: Chain, points: Floats, real: Mask) -> Floats:
    return logsumexp(_forward(chain, _emissions(chain, points), real)[:, -1], axis=1)


def refine(prior: Chain, points: Floats, real: Mask) -> Chain:
    """`prior` is also the start, and keeps a state from collapsing on a few points."""
    chain, before = prior, -np.inf
    for _ in range(_MAX_ROUNDS):
        likelihood, states, moves = _expect(chain, points, real)
        chain = _maximise(prior, points[real], states[real], states[:, 0].sum(axis=0), moves)
        if likelihood - before < _MIN_GAIN:
            break
        before = likelihood
    return chain


def _emissions(chain: Chain, points: Floats) -> Floats:
    states = map(multivariate_normal, chain.means, chain.covariances)
    return np.stack([state.logpdf(points).reshape(points.shape[:2]) for state in states], axis=2)


def _forward(chain: Chain, emitted: Floats, real: Mask) -> Floats:
    """Past a sequence's end, its last value is carried on."""
    log_steps, forward = np.log(chain.steps), [np.log(chain.start) + emitted[:, 0]]
    for at in range(1, real.shape[1]):
        advanced = logsumexp(forward[-1][:, :, None] + log_steps, axis=1) + emitted[:, at]
        forward.append(np.where(real[:, at, None], advanced, forward[-1]))
    return np.stack(forward, axis=1)


def _expect(chain: Chain, points: Floats, real: Mask) -> tuple[float, Floats, Floats]:
    """The likelihood, each step's share in each state, and the moves expected between states."""
    emitted, log_steps = _emissions(chain, points), np.log(chain.steps)
    forward, backward = _forward(chain, emitted, real), np.zeros_like(emitted)
    totals, moves = logsumexp(forward[:, -1], axis=1), np.zeros_like(chain.steps)
    for at in range(real.shape[1] - 1, 0, -1):
        going = real[:, at]
        onward = log_steps + (emitted[going, at] + backward[going, at])[:, None]
        backward[going, at - 1] = logsumexp(onward, axis=2)
        moves += np.exp(forward[going, at - 1, :, None] + onward - totals[going, None, None]).sum(0)
    return totals.sum(), softmax(forward + backward, axis=2), moves


def _maximise(prior: Chain, points: Floats, shares: Floats, firsts: Floats, moves: Floats) -> Chain:
    counts = shares.sum(axis=0)
    means = (_MEAN_WEIGHT * prior.means + shares.T @ points) / (_MEAN_WEIGHT + counts[:, None])
    apart, moved = points[:, None] - means, means - prior.means
    scatter = (
        _COVARIANCE_WEIGHT * prior.covariances
        + _MEAN_WEIGHT * np.einsum("si,sj->sij", moved, moved)
        + np.einsum("ns,nsi,nsj->sij", shares, apart, apart)
    )
    start, steps = firsts + _COUNT_WEIGHT, moves + _COUNT_WEIGHT
    return Chain(
        start / start.sum(),
        steps / steps.sum(axis=1, keepdims=True),
        means,
        scatter / (_COVARIANCE_WEIGHT + counts[:, None, None]),
    )
