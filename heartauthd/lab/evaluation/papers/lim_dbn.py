"""Lim's belief networks: a random 30 % of each person's beats train them, the rest test them."""

import numpy as np

from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.papers import splits
from heartauthd.lab.evaluation.work import Work
from heartauthd.lab.methods import dbn
from heartauthd.signals.samples import Floats


def run(method: dbn.Dbn, manifest: Manifest, work: Work) -> Evaluation:
    read = work.map("reading", _beats, [(method, manifest, person) for person in manifest.people])
    people = splits.with_enough(manifest, dict(zip(manifest.people, read, strict=True)), 4, "beats")
    train, train_labels, test, labels = splits.split_rows(
        list(people.values()), 0.3, np.random.default_rng(work.seed)
    )
    work.on_progress("training", 0, 3)
    views = dbn.train_views(train, train_labels, work.seed, brief=False)
    scores = {dbn.SINGLE: dbn.classify(views, test)}
    for name in (dbn.WEIGHTED, dbn.EMBEDDED):
        work.on_progress("training", len(scores), 3)
        scores[name] = dbn.classify(
            dbn.train_top(name, views, train, train_labels, work.seed, False), test
        )
    variants = {name: splits.identification(values, labels) for name, values in scores.items()}
    split = "A random 30 % of the beats for training"
    undecided = 1 - len(people) / len(read)
    figures = {**variants[method.name], "undecided": undecided, "variants": variants}
    return splits.evaluation(split, people, figures, scores[method.name], labels)


def _beats(method: dbn.Dbn, manifest: Manifest, person: str) -> Floats:
    stretches = splits.leads(manifest, manifest.people[person])
    return np.array([row for stretch in stretches for row in method.rows(*stretch)], np.float32)
