"""The protocols of Lim, Lynn and Cordes, each for its own methods. Two of them need PyTorch."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator, default_rng
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import Evaluation
from heartauthd.lab.evaluation.papers.identification import (
    Lead,
    Scored,
    read_items,
    some_of,
    with_enough,
)
from heartauthd.lab.evaluation.work import Work
from heartauthd.lab.methods import gmm_hmm
from heartauthd.lab.methods.cordes import VOTERS, Cordes, vote
from heartauthd.matching.method import Method
from heartauthd.signals.samples import Floats, Indices, Mask

if TYPE_CHECKING:
    from heartauthd.lab.methods.dbn import Dbn
    from heartauthd.lab.methods.lynn import Lynn

HMM_RUNS, CORDES_RUNS = 5, 6
CORDES_RECORD_S = 30  # Longer recordings are cut into records of 15 to 30 s.
LYNN_CLASSES = 20
LYNN_WINDOWS, _LYNN_BEATS = 500, 50  # From each recording.
_MAIN_HMM = "hmm, heart-rate threshold"
_RESTING_SHARE = 0.25  # Of each person's sequences, those with the slowest heart.


def _split_rows(
    people: Iterable[list[Floats]], share: float, rng: Generator
) -> tuple[Floats, Indices, Floats, Indices]:
    """Training rows and labels, then test rows and labels: a random share of everyone's."""
    shuffled = [rng.permutation(own) for own in people]
    counts = [len(own) for own in shuffled]
    rows, labels = np.concatenate(shuffled), np.repeat(np.arange(len(counts)), counts)
    trains = np.concatenate([np.arange(count) < max(1, round(share * count)) for count in counts])
    return rows[trains], labels[trains], rows[~trains], labels[~trains]


def lim_hmm(method: Method, manifest: Manifest, work: Work) -> Evaluation:
    """A random 70 % of each person's 10 s sequences train the mixture and the Markov model."""

    def cut(lead: Lead, _rng: Generator) -> list[Floats]:
        spans = lead.spans(round(gmm_hmm.SEQUENCE_S * lead.rate_hz))
        return [gmm_hmm.sequence_row(lead.values[span], lead.rate_hz) for span in spans]

    read = read_items(manifest, method.kind, cut, work)
    usable = {name: [rows[0] for rows in found if len(rows)] for name, found in read.items()}
    people = with_enough(manifest, usable, 4, "sequences")
    tasks = [(list(people.values()), work.seed + run) for run in range(HMM_RUNS)]
    runs = work.map("testing", _try_hmm, tasks)
    resting = np.concatenate([resting for _, resting in runs])
    scored = {name: Scored.joined([each[name] for each, _ in runs]) for name in runs[0][0]}
    variants = {
        name: {"eer": s.eer(), "eer_at_rest": s.eer(resting), "accuracy": s.figures()["accuracy"]}
        for name, s in scored.items()
    }
    more = {
        "accuracy": variants[_MAIN_HMM]["accuracy"],
        "undecided": 1 - sum(map(len, usable.values())) / sum(map(len, read.values())),
        "variants": variants,
    }
    main = scored[_MAIN_HMM]
    verified = Scored(main.scores, main.labels, main.scores >= method.natural_threshold)
    split = f"{HMM_RUNS} random splits of the 10 s sequences, 70 % for training"
    return verified.evaluation(split, people, more, HMM_RUNS)


def _try_hmm(people: list[list[Floats]], seed: int) -> tuple[dict[str, Scored], Mask]:
    """Each variant's scores, and which of the tested sequences are at rest."""
    train, train_labels, test, labels = _split_rows(people, 0.7, default_rng(seed))
    own = [train[train_labels == index] for index in range(len(people))]
    scale = gmm_hmm.usual_variation(own)
    mixtures = [gmm_hmm.fit_mixture(rows, scale, seed) for rows in own]
    chains = list(map(gmm_hmm.fit_chain, mixtures, own))
    columns = {
        _MAIN_HMM: [gmm_hmm.margins(model, test) for model in chains],
        "hmm, fixed threshold": [gmm_hmm.margins(model, test, False) for model in chains],
        "mixture alone": [gmm_hmm.margins(model, test, False) for model in mixtures],
        "lda": _nearest_centre(own, test),
    }
    scored = {name: Scored.by_best(np.column_stack(each), labels) for name, each in columns.items()}
    rates_bpm = [gmm_hmm.heart_rates_bpm(np.array(rows)) for rows in people]
    slow_bpm = np.array([np.quantile(each, _RESTING_SHARE) for each in rates_bpm])
    return scored, gmm_hmm.heart_rates_bpm(test) <= slow_bpm[labels]


def _nearest_centre(own: list[Floats], test: Floats) -> list[Floats]:
    beats = [np.concatenate(gmm_hmm.beats_of(rows)) for rows in own]
    labels = np.repeat(np.arange(len(own)), [len(rows) for rows in beats])
    lda = LinearDiscriminantAnalysis().fit(np.concatenate(beats), labels)
    points = lda.transform([sequence.mean(axis=0) for sequence in gmm_hmm.beats_of(test)])
    return [-np.linalg.norm(points - centre, axis=1) for centre in lda.transform(lda.means_)]


def lim_dbn(method: "Dbn", manifest: Manifest, work: Work) -> Evaluation:
    """A random 30 % of each person's beats train the networks, and the rest test them."""
    from heartauthd.lab.methods import dbn, networks

    def cut(lead: Lead, _rng: Generator) -> Floats:
        return method.rows(lead.values, lead.rate_hz).astype(np.float32)

    people = with_enough(manifest, read_items(manifest, method.kind, cut, work), 4, "beats")
    train, train_labels, test, labels = _split_rows(people.values(), 0.3, default_rng(work.seed))
    with networks.reporting(work, "training the three views"):
        views = dbn.train_views(train, train_labels, work.seed, brief=False)
    scored = {dbn.SINGLE: Scored.by_best(dbn.classify(views, test), labels)}
    for name in (dbn.WEIGHTED, dbn.EMBEDDED):
        with networks.reporting(work, f"training {name}"):
            model = dbn.train_top(name, views, train, train_labels, work.seed, brief=False)
        scored[name] = Scored.by_best(dbn.classify(model, test), labels)
    variants = {name: each.figures() for name, each in scored.items()}
    more = {"undecided": 1 - len(people) / len(manifest.people), "variants": variants}
    return scored[method.name].evaluation("A random 30 % of the beats for training", people, more)


def lynn(method: "Lynn", manifest: Manifest, work: Work) -> Evaluation:
    """20 classes. Half of each person's inputs, at random, train the network."""
    from heartauthd.lab.methods import networks
    from heartauthd.lab.methods.lynn import blind_windows

    def cut(lead: Lead, rng: Generator) -> Floats:
        if method.beats:
            rows = method.rows(lead.values, lead.rate_hz)[: _LYNN_BEATS - method.beats + 1]
        else:
            rows = blind_windows(lead.values, lead.rate_hz, LYNN_WINDOWS, rng)
        return rows.astype(np.float32)

    rng = default_rng(work.seed)
    read = read_items(some_of(manifest, LYNN_CLASSES, rng), method.kind, cut, work)
    people = with_enough(manifest, read, 2, "inputs")
    train, train_labels, test, labels = _split_rows(people.values(), 0.5, rng)
    with networks.reporting(work, "training"):
        model = method.train(train, train_labels, work.seed, brief=False)
    scored = Scored.by_best(method.probabilities(model, test), labels)
    split = f"{len(people)} classes; a random half of the overlapping inputs for training"
    more = {"undecided": 1 - len(people) / len(read), "variants": {method.name: scored.figures()}}
    return scored.evaluation(split, people, more)


def cordes(method: Cordes, manifest: Manifest, work: Work) -> Evaluation:
    """70 % of each person's records train. A vote of six beats names each other one."""

    def cut(lead: Lead, _rng: Generator) -> list[Floats]:
        count = np.ceil(len(lead.values) / lead.rate_hz / CORDES_RECORD_S)
        return [method.rows(record, lead.rate_hz) for record in np.array_split(lead.values, count)]

    people = with_enough(manifest, read_items(manifest, method.kind, cut, work), 2, "records")
    tasks = [(method, list(people.values()), work.seed + run) for run in range(CORDES_RUNS)]
    scored = Scored.joined(work.map("training", _try_cordes, tasks))
    split = f"{CORDES_RUNS} random splits of each person's records, 70 % for training"
    undecided = float(1 - scored.accepted.any(axis=1).mean())
    more = {"undecided": undecided, "variants": {method.name: scored.figures()}}
    return scored.evaluation(split, people, more, CORDES_RUNS)


def _try_cordes(method: Cordes, people: list[list[Floats]], seed: int) -> Scored:
    """A record with no beats is "unknown", and so counts as wrong."""
    rng, train, test = default_rng(seed), [], []
    for label, records in enumerate(people):
        order, tested = rng.permutation(len(records)), max(1, round(0.3 * len(records)))
        test += [(records[index], label) for index in order[:tested]]
        train += [(row, label) for index in order[tested:] for row in records[index]]
    rows, labels = (np.array(column) for column in zip(*train, strict=True))
    known, classes = np.unique(labels, return_inverse=True)
    model = method.train(rows, classes, seed, brief=False)
    scores, accepted = np.zeros((len(test), len(people))), np.zeros((len(test), len(people)), bool)
    for index, (record, _) in enumerate(test):
        if len(record):
            probabilities = method.probabilities(model, record[:VOTERS])
            scores[index, known] = probabilities.mean(axis=0)
            if (winner := vote(probabilities)) is not None:
                accepted[index, known[winner]] = True
    return Scored(scores, np.array([label for _, label in test]), accepted)
