"""What the papers but Santos's share: items cut from whole recordings, each given to one person."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.metrics import (
    Evaluation,
    Figures,
    equal_error_rate,
    undecided_lowest,
)
from heartauthd.lab.evaluation.own_method import SHORTEST_S
from heartauthd.lab.evaluation.protocols import Loaded, read_people
from heartauthd.lab.evaluation.trials import Attempts
from heartauthd.lab.evaluation.work import Work
from heartauthd.signals.samples import Floats, Indices, Mask, Samples

T = TypeVar("T")
Items = TypeVar("Items", bound=Sized)


@dataclass(frozen=True)
class Lead:
    """An unbroken stretch of a recording's first channel. The papers have no motion gate."""

    entry: Entry
    start_s: float
    values: Floats
    rate_hz: float

    def spans(self, size: int) -> Iterator[slice]:
        """Of so many samples each, end to end."""
        return (slice(at, at + size) for at in range(0, len(self.values) - size + 1, size))


Cut = Callable[[Lead, np.random.Generator], Iterable[T]]


def read_items(manifest: Manifest, kind: Kind, cut: Cut[T], work: Work) -> dict[str, list[T]]:
    """For each person, all that `cut` makes of their leads."""
    seed = work.seed

    def read(recordings: Iterator[Loaded]) -> list[T]:
        rng = np.random.default_rng(seed)
        return [item for each in recordings for lead in _leads(each) for item in cut(lead, rng)]

    return read_people(manifest, kind, read, work)


def _leads(recording: Loaded) -> Iterator[Lead]:
    runs: list[list[Samples]] = []
    for block in (event for event in recording.events if isinstance(event, Samples)):
        if not runs or block.after_gap:
            runs.append([])
        runs[-1].append(block)
    for run in runs:
        values, rate_hz = np.concatenate([b.values[:, 0] for b in run]), runs[0][0].rate_hz
        if len(values) >= SHORTEST_S * rate_hz:
            yield Lead(recording.entry, run[0].start_s, values, rate_hz)


def some_of(manifest: Manifest, count: int | None, rng: np.random.Generator) -> Manifest:
    everyone = list(manifest.people)
    return manifest.only(everyone[i] for i in sorted(rng.permutation(len(everyone))[:count]))


def with_enough(
    manifest: Manifest, people: dict[str, Items], least: int, what: str
) -> dict[str, Items]:
    kept = {person: items for person, items in people.items() if len(items) >= least}
    if len(kept) < 2:
        raise BadInput(f"{manifest.name} has fewer than two people with {least} {what} each")
    return kept


@dataclass(frozen=True)
class Scored:
    """A row for each tested item and a column for each person. `labels` says whose each is."""

    scores: Floats
    labels: Indices
    accepted: Mask

    @classmethod
    def by_best(cls, scores: Floats, labels: Indices) -> "Scored":
        """Each item goes to whom it is most like. An undecided one names nobody, and is wrong."""
        best = undecided_lowest(scores).argmax(axis=1)[:, None] == np.arange(scores.shape[1])
        return cls(scores, labels, best & ~np.isnan(scores))

    @classmethod
    def joined(cls, runs: Sequence["Scored"]) -> "Scored":
        columns = zip(*((run.scores, run.labels, run.accepted) for run in runs), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def genuine(self) -> Mask:
        return self.labels[:, None] == np.arange(self.scores.shape[1])

    def eer(self, rows: Mask | slice = slice(None)) -> float | None:
        return equal_error_rate(
            undecided_lowest(self.scores[rows]).ravel(), self.genuine[rows].ravel()
        )

    def figures(self) -> Figures:
        right = float(self.accepted[self.genuine].mean())
        far = float(self.accepted[~self.genuine].mean())
        return {"accuracy": right, "eer": self.eer(), "far": far, "frr": 1 - right}

    def evaluation(
        self, split: str, people: Iterable[str], more: Mapping[str, object], runs: int = 1
    ) -> Evaluation:
        """`more` is added to the summary. The runs that were joined are of one size."""
        names, items = np.array(list(people), object), len(self.labels)
        summary = {"split": split, "people": len(names), "probes": items, **self.figures(), **more}
        row, column = np.indices(self.scores.shape).reshape(2, -1)
        repeat, item = np.divmod(row, items // runs)
        owner, prober = names[column], names[self.labels[row]]
        score, accepted = self.scores.ravel(), self.accepted.ravel()
        return Evaluation(summary, paper_attempts(owner, prober, score, accepted, repeat, item))


def paper_attempts(
    owner: np.ndarray,
    prober: np.ndarray,
    score: Floats,
    accepted: Mask,
    repeat: Indices,
    item: Indices,
) -> Attempts:
    """A paper makes one decision, which stands for every level, and does not time it. Its probes
    are beats or windows, so they go by their place in a repeat's test set."""
    names = np.array([f"test item {n + 1}" for n in range(item.max() + 1)], object)
    return Attempts(
        owner=owner,
        prober=prober,
        probe=names[item],
        protocol=np.full(len(score), Protocol.PAPER.value, object),
        score=score,
        accepted=np.repeat(accepted[:, None], len(Level), axis=1),
        seconds=np.zeros(len(score)),
        enrolled=np.ones(len(score), bool),
        repeat=repeat,
        fold=np.zeros(len(score), int),
    )
