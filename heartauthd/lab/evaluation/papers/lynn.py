"""Lynn (2020): 20 classes; half of each person's inputs, at random, train the network."""

import numpy as np

from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.papers import splits
from heartauthd.lab.evaluation.work import Work
from heartauthd.lab.methods.lynn import Lynn, inputs
from heartauthd.signals.samples import Floats

_CLASSES = 20
_WINDOWS, _BEATS = 500, 50  # From each recording.


def run(method: Lynn, manifest: Manifest, work: Work) -> Evaluation:
    rng, everyone = np.random.default_rng(work.seed), list(manifest.people)
    chosen = [everyone[index] for index in sorted(rng.permutation(len(everyone))[:_CLASSES])]
    read = work.map("reading", _rows, [(method, manifest, person, work.seed) for person in chosen])
    people = splits.with_enough(manifest, dict(zip(chosen, read, strict=True)), 2, "inputs")
    train, train_labels, test, labels = splits.split_rows(list(people.values()), 0.5, rng)
    work.on_progress("training", 0, 1)
    scores = method.probabilities(method.train(train, train_labels, work.seed, brief=False), test)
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
