"""Splits people into folds. One person stays in one fold, in whichever corpora they appear."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.trials import Attempts, judge, run_trials
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background
from heartauthd.matching.method import Cohort, Method
from heartauthd.signals.samples import Floats, Indices

# Error rates of a fitted model are measured in so many folds, which needs so many people.
FOLDS, MIN_PEOPLE = 4, 6
_CROSS_FOLDS = 10
# Pairs grow with the square of the people, and those of so many show every level's rate.
_MAX_CROSSED = 200
# The keys of the people in each fold.
Shuffle = list[set[str]]


def split(
    corpora: Sequence[Corpus], folds: int, shuffles: int, rng: np.random.Generator
) -> Iterator[tuple[list[Corpus], list[Corpus]]]:
    """The corpora without each fold, and that fold of each."""
    for _ in range(shuffles):
        for held in deal(corpora, folds, rng):
            yield apart(corpora, held)


def deal(corpora: Sequence[Corpus], folds: int, rng: np.random.Generator) -> Shuffle:
    fold_of: dict[str, int] = {}
    for corpus in corpora:
        new = [person for person in corpus.people if person.key not in fold_of]
        shuffled = [new[index] for index in rng.permutation(len(new))]
        # Dealt out in turn, so that those with each kind of probe are spread evenly.
        shuffled.sort(key=lambda p: (not p.enrolment, sorted({q.protocol for q in p.probes})))
        fold_of |= {person.key: index % folds for index, person in enumerate(shuffled)}
    return [{key for key in fold_of if fold_of[key] == fold} for fold in range(folds)]


def apart(corpora: Sequence[Corpus], held: set[str]) -> tuple[list[Corpus], list[Corpus]]:
    rest = [replace(c, people=[p for p in c.people if p.key not in held]) for c in corpora]
    fold = [replace(c, people=[p for p in c.people if p.key in held]) for c in corpora]
    return rest, fold


@dataclass(frozen=True)
class Crossed:
    """One corpus's attempts. `folds` has a row for each: the owner's fold, and the prober's."""

    corpus: str
    attempts: Attempts
    folds: Indices

    def impostor_scores(self, without: Sequence[int] = ()) -> Floats:
        """Of the attempts that have nobody of these folds on either side."""
        is_left_out = np.isin(self.folds, without).any(axis=1)
        return self.attempts.score[self.attempts.impostor & ~is_left_out]

    def judged(self, thresholds: Callable[[Sequence[int]], dict[Level, float]]) -> Attempts:
        """`thresholds` is told the folds whose attempts it must not be set on."""
        pairs, index = np.unique(np.sort(self.folds), axis=0, return_inverse=True)
        by_pair = [[found[level] for level in Level] for found in map(thresholds, pairs.tolist())]
        by_attempt = np.reshape(by_pair, (-1, len(Level)))[index.ravel()]
        return replace(self.attempts, accepted=self.attempts.score[:, None] >= by_attempt)


def cross(
    method: Method,
    corpora: Sequence[Corpus],
    model_without: Callable[[set[str]], Background],
    work: Work,
    stage: str,
) -> list[Crossed]:
    """Cross-fitting: tries everyone against everyone, each pair by a model that has seen neither.

    `model_without` fits a model on all but some people.
    """
    keys = sorted({person.key for corpus in corpora for person in corpus.people})
    tried = np.random.default_rng(work.seed).permutation(keys)[:_MAX_CROSSED].tolist()
    fold_of = {key: place % _CROSS_FOLDS for place, key in enumerate(tried)}
    folds = [set(tried[fold::_CROSS_FOLDS]) for fold in range(min(_CROSS_FOLDS, len(tried)))]
    models = [(a, b, model_without(a | b)) for a, b in combinations_with_replacement(folds, 2)]
    crossed = []
    for corpus in corpora:
        tasks = [
            (method, model, [p for p in corpus.people if p.key in a | b], a, b)
            for a, b, model in models
        ]
        attempts = Attempts.joined(work.map(stage, _between, tasks))
        dealt = np.array([fold_of[key] for key in attempts.people], int)
        crossed.append(Crossed(corpus.name, attempts, dealt[attempts.pair]))
    return crossed


def _between(
    method: Method, model: Background, people: Cohort, a: set[str], b: set[str]
) -> Attempts:
    """The attempts between the two folds, which may be one and the same."""
    trials = run_trials(method, model.arrays, people)
    if a != b:
        trials = (trial for trial in trials if (trial.owner in a) != (trial.prober in a))
    return judge(trials, method, model)
