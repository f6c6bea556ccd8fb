"""Reading whole recordings, and scoring a choice among known people."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, groupby
from typing import TypeVar

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.metrics import Attempts, equal_error_rate
from heartauthd.lab.evaluation.protocols import Loaded
from heartauthd.signals.samples import Floats, Indices, Mask, Samples

_SHORTEST_S = 5
T = TypeVar("T")


def leads(
    manifest: Manifest, entries: Sequence[Entry], kind: Kind = Kind.ECG
) -> list[tuple[Floats, float]]:
    """Each unbroken stretch of the first channel, with its rate. The papers have no motion gate."""
    stretches = []
    for entry in entries:
        blocks = [
            event for event in Loaded.of(manifest, entry, kind).events if isinstance(event, Samples)
        ]
        numbered = zip(accumulate(int(block.after_gap) for block in blocks), blocks, strict=True)
        for _, run in groupby(numbered, key=lambda pair: pair[0]):
            stretches.append(
                (np.concatenate([block.values[:, 0] for _, block in run]), blocks[0].rate_hz)
            )
    return [
        (values, rate_hz) for values, rate_hz in stretches if len(values) >= _SHORTEST_S * rate_hz
    ]


def with_enough(manifest: Manifest, people: dict[str, T], least: int, what: str) -> dict[str, T]:
    kept = {person: items for person, items in people.items() if len(items) >= least}  # type: ignore[arg-type]
    if len(kept) < 2:
        raise BadInput(f"{manifest.name} has fewer than two people with {least} {what} each")
    return kept


def split_rows(
    people: Sequence[Floats], share: float, rng: np.random.Generator
) -> tuple[Floats, Indices, Floats, Indices]:
    """Training rows and labels, then test rows and labels: a random share of everyone's."""
    rows = np.concatenate([rng.permutation(own) for own in people])
    labels = np.repeat(np.arange(len(people)), [len(own) for own in people])
    trains = np.concatenate(
        [np.arange(len(own)) < max(1, round(share * len(own))) for own in people]
    )
    return rows[trains], labels[trains], rows[~trains], labels[~trains]


def identification(
    scores: Floats, labels: Indices, accepted: Mask | None = None
) -> dict[str, float | None]:
    """Figures from each probe's score for each person. Unless told, the best one is accepted."""
    genuine = labels[:, None] == np.arange(scores.shape[1])
    chosen = best(scores)
    accepted = chosen if accepted is None else accepted
    return {
        "accuracy": float((chosen & accepted)[genuine].mean()),
        "eer": equal_error_rate(scores.ravel(), genuine.ravel()),
        "far": float(accepted[~genuine].mean()),
        "frr": float(1 - accepted[genuine].mean()),
    }


def best(scores: Floats) -> Mask:
    return scores.argmax(axis=1)[:, None] == np.arange(scores.shape[1])


def attempts_of(
    people: Sequence[str], scores: Floats, labels: Indices, accepted: Mask | None = None
) -> Attempts:
    accepted = best(scores) if accepted is None else accepted
    names = np.array(people, object)
    owners, probers = np.tile(names, len(labels)), np.repeat(names[labels], len(people))
    return paper_attempts(owners, probers, scores.ravel(), accepted.ravel())


def evaluation(
    split: str,
    people: Iterable[str],
    figures: Mapping[str, object],
    scores: Floats,
    labels: Indices,
    accepted: Mask | None = None,
    repeats: int = 1,
) -> Evaluation:
    """`scores` has a row for each probe of each repeat. The repeats are of one size."""
    names = list(people)
    summary = {"split": split, "people": len(names), "probes": len(labels), **figures}
    repeat, row = np.divmod(np.repeat(np.arange(len(labels)), len(names)), len(labels) // repeats)
    attempts = attempts_of(names, scores, labels, accepted)
    return Evaluation(summary, numbered(attempts, repeat, row))


def numbered(attempts: Attempts, repeat: Indices, row: Indices) -> Attempts:
    """A paper's probes are beats or windows, so they go by their place in a repeat's test set."""
    names = np.array([f"test item {n + 1}" for n in range(row.max() + 1)], object)
    return replace(attempts, probe=names[row], repeat=repeat)


def paper_attempts(
    owners: np.ndarray, probers: np.ndarray, scores: Floats, accepted: Mask
) -> Attempts:
    """A paper makes one decision, which stands for every level, and does not time it."""
    return Attempts(
        owner=owners,
        prober=probers,
        protocol=np.full(len(scores), Protocol.PAPER.value, object),
        score=scores,
        accepted=np.repeat(accepted[:, None], len(Level), axis=1),
        seconds=np.zeros(len(scores)),
    )
