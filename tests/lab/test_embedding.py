"""The training of the ECG embedding, for a few steps. benchmarks/ecg_model.py does it in full."""

import numpy as np
import pytest

from benchmarks.embedding.hearts import LEADS, noise_of, read_hearts
from benchmarks.embedding.pairs import Pairs
from heartauthd.common.locations import shipped
from heartauthd.lab.evaluation.manifest import read_manifest
from heartauthd.lab.evaluation.work import SERIAL
from heartauthd.matching.beats import embedding
from heartauthd.matching.beats.shapes import describe_ecg


def test_numpy_computes_what_torch_trained():
    torch = pytest.importorskip("torch")
    from benchmarks.embedding import training

    rows = describe_ecg(np.random.default_rng(0).normal(size=(5, 56)), 0.8)
    inputs = embedding.inputs(rows, np.ones((5, 1)))
    network = training._Network(inputs.shape[1])
    arrays = training._arrays(network) | {"centre": 0.0, "scale": 1.0}
    expected = network(torch.from_numpy(inputs)).detach().numpy()
    assert embedding.embed(arrays, rows, np.ones((5, 1))) == pytest.approx(expected, abs=1e-5)


def test_training_teaches_it_to_find_a_hearts_other_sitting(subset):
    pytest.importorskip("torch")
    from benchmarks.embedding import training

    hearts = read_hearts(read_manifest(subset("twelve-lead", 40)), LEADS, SERIAL)
    pairs = Pairs(hearts, [noise_of(heart) for heart in hearts])

    def found(steps):
        network, rng, hits = training.train([pairs.draw], steps, 0), np.random.default_rng(1), []
        for first, second in (pairs.draw(40, rng) for _ in range(10)):
            turn = embedding.upright(first)
            alike = embedding.embed(network, first, turn) @ embedding.embed(network, second, turn).T
            hits += list(alike.argmax(axis=1) == np.arange(len(alike)))
        return np.mean(hits)

    assert found(150) > found(2) + 0.05


def test_the_shipped_model_is_small():
    assert (shipped("backgrounds") / "beats-ecg.npz").stat().st_size < 2e6
