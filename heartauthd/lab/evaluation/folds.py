"""Splits people into folds. One person stays in one fold, in whichever corpora they appear."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.metrics import Attempts
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.trials import run_trials
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Record
from heartauthd.matching.method import Arrays, Cohort, Method
from heartauthd.signals.samples import Indices, Mask


def split(
    corpora: Sequence[Corpus], folds: int, shuffles: int, rng: np.random.Generator
) -> Iterator[tuple[list[Corpus], list[Corpus]]]:
    """The corpora without each fold, and that fold of each."""
    return (apart(corpora, held) for held in deal(corpora, folds, shuffles, rng))


def deal(
    corpora: Sequence[Corpus], folds: int, shuffles: int, rng: np.random.Generator
) -> Iterator[set[str]]:
    """The keys of the people in each fold, shuffle after shuffle."""
    for _ in range(shuffles):
        fold_of: dict[str, int] = {}
        for corpus in corpora:
            new = [person for person in corpus.people if person.key not in fold_of]
            shuffled = [new[index] for index in rng.permutation(len(new))]
            # Dealt out in turn, so that those with each kind of probe are spread evenly.
            shuffled.sort(key=lambda p: (not p.enrolment, sorted({q.protocol for q in p.probes})))
            fold_of |= {person.key: index % folds for index, person in enumerate(shuffled)}
        for fold in range(folds):
            yield {key for key, dealt in fold_of.items() if dealt == fold}


def apart(corpora: Sequence[Corpus], held: set[str]) -> tuple[list[Corpus], list[Corpus]]:
    everyone = {person.key for corpus in corpora for person in corpus.people}
    return _only(corpora, everyone - held), _only(corpora, held)


def in_common(readings: Sequence[Corpus]) -> Corpus:
    """One corpus as several methods read it, to be dealt: whoever all can enrol is enrolled."""
    people = [
        each[0] if all(person.enrolment for person in each) else replace(each[0], enrolment=[])
        for each in zip(*(corpus.people for corpus in readings), strict=True)
    ]
    return replace(readings[0], people=people)


def _only(corpora: Sequence[Corpus], keys: set[str]) -> list[Corpus]:
    return [replace(c, people=[p for p in c.people if p.key in keys]) for c in corpora]


_FOLDS = 10
# Pairs grow with the square of the people, and those of so many show every level's rate.
_MAX_TRIED = 200


@dataclass(frozen=True)
class Crossed:
    """One corpus's attempts. `folds` has a row for each: the owner's fold, and the prober's."""

    corpus: str
    attempts: Attempts
    folds: Indices

    def strangers(self, without: Sequence[int] = ()) -> Mask:
        """Which attempts are theirs, and have nobody of these folds on either side."""
        counted = self.attempts.decided & ~self.attempts.genuine
        return np.asarray(counted & ~np.isin(self.folds, without).any(axis=1))

    def judged(self, thresholds: Callable[[Sequence[int]], dict[Level, float]]) -> Attempts:
        """`thresholds` is told the folds whose attempts it must not be set on."""
        pairs, index = np.unique(np.sort(self.folds), axis=0, return_inverse=True)
        bars = [[found[level] for level in Level] for found in map(thresholds, pairs.tolist())]
        accepted = self.attempts.score[:, None] >= np.reshape(bars, (-1, len(Level)))[index.ravel()]
        return replace(self.attempts, accepted=accepted)


def cross(
    method: Method,
    corpora: Sequence[Corpus],
    record: Record,
    arrays_without: Callable[[set[str]], Arrays],
    work: Work,
    stage: str,
) -> list[Crossed]:
    """Cross-fitting: tries everyone against everyone, each pair by a model that has seen neither.

    `arrays_without` fits a model on all but some people. `record` says when attempts give up.
    """
    keys = sorted({person.key for corpus in corpora for person in corpus.people})
    tried = np.random.default_rng(work.seed).permutation(keys)[:_MAX_TRIED].tolist()
    fold_of = {key: place % _FOLDS for place, key in enumerate(tried)}
    folds = [set(tried[fold::_FOLDS]) for fold in range(min(_FOLDS, len(tried)))]
    sides = combinations_with_replacement(folds, 2)
    models = [(a, b, Background(record, arrays_without(a | b))) for a, b in sides]
    crossed = []
    for corpus in corpora:
        tasks = [
            (method, model, [p for p in corpus.people if p.key in a | b], a if a != b else None)
            for a, b, model in models
        ]
        attempts = Attempts.joined(work.map(stage, _try, tasks))
        dealt = [[fold_of[key] for key in side] for side in (attempts.owner, attempts.prober)]
        crossed.append(Crossed(corpus.name, attempts, np.array(dealt, int).T))
    return crossed


def _try(method: Method, model: Background, people: Cohort, side: set[str] | None) -> Attempts:
    """With `side`, only the attempts between those people and the rest."""
    trials = run_trials(method, model.arrays, people)
    kept = (t for t in trials if side is None or (t.owner in side) != (t.prober in side))
    return Attempts.judged(kept, method, model)
