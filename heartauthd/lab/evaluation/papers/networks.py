"""The protocols of the networks that need PyTorch: Lim's belief networks, and Lynn's."""

import numpy as np

from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.papers import splits
from heartauthd.lab.evaluation.work import Work
from heartauthd.lab.methods import dbn, networks
from heartauthd.lab.methods.lynn import Lynn, inputs
from heartauthd.signals.samples import Floats


def lim_dbn(method: dbn.Dbn, manifest: Manifest, work: Work) -> Evaluation:
    """A random 30 % of each person's beats train the networks, and the rest test them."""
    read = work.map("reading", _beats, [(method, manifest, person) for person in manifest.people])
    people = splits.with_enough(manifest, dict(zip(manifest.people, read, strict=True)), 4, "beats")
    train, train_labels, test, labels = splits.split_rows(
        list(people.values()), 0.3, np.random.default_rng(work.seed)
    )
    with networks.reporting(work, "training the three views"):
        views = dbn.train_views(train, train_labels, work.seed, brief=False)
    scores = {dbn.SINGLE: dbn.classify(views, test)}
    for name in (dbn.WEIGHTED, dbn.EMBEDDED):
        with networks.reporting(work, f"training {name}"):
            model = dbn.train_top(name, views, train, train_labels, work.seed, brief=False)
        scores[name] = dbn.classify(model, test)
    variants = {name: splits.identification(values, labels) for name, values in scores.items()}
    split = "A random 30 % of the beats for training"
    undecided = 1 - len(people) / len(read)
    figures = {**variants[method.name], "undecided": undecided, "variants": variants}
    return splits.evaluation(split, people, figures, scores[method.name], labels)


def _beats(method: dbn.Dbn, manifest: Manifest, person: str) -> Floats:
    stretches = splits.leads(manifest, manifest.people[person])
    return np.array([row for stretch in stretches for row in method.rows(*stretch)], np.float32)


_CLASSES = 20
_WINDOWS, _BEATS = 500, 50  # From each recording.


def lynn(method: Lynn, manifest: Manifest, work: Work) -> Evaluation:
    """20 classes. Half of each person's inputs, at random, train the network."""
    rng, everyone = np.random.default_rng(work.seed), list(manifest.people)
    chosen = [everyone[index] for index in sorted(rng.permutation(len(everyone))[:_CLASSES])]
    read = work.map("reading", _rows, [(method, manifest, person, work.seed) for person in chosen])
    people = splits.with_enough(manifest, dict(zip(chosen, read, strict=True)), 2, "inputs")
    train, train_labels, test, labels = splits.split_rows(list(people.values()), 0.5, rng)
    with networks.reporting(work, "training"):
        model = method.train(train, train_labels, work.seed, brief=False)
    scores = method.probabilities(model, test)
    split = f"{len(people)} classes; a random half of the overlapping inputs for training"
    figures = splits.identification(scores, labels)
    more = {"undecided": 1 - len(people) / len(chosen), "variants": {method.name: figures}}
    return splits.evaluation(split, people, {**figures, **more}, scores, labels)


def _rows(method: Lynn, manifest: Manifest, person: str, seed: int) -> Floats:
    rng, rows = np.random.default_rng(seed), list[Floats]()
    for values, rate_hz in splits.leads(manifest, manifest.people[person]):
        if method.beats:
            rows.extend(method.rows(values, rate_hz)[: _BEATS - method.beats + 1])
        else:
            rows.extend(inputs.blind_windows(values, rate_hz, _WINDOWS, rng))
    return np.array(rows, np.float32)
