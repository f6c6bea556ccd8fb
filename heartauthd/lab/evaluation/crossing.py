"""Cross-fitting: tries everyone against everyone, each pair by a model that has seen neither."""

from collections.abc import Callable, Sequence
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
    """`arrays_without` fits a model on all but some people. `record` says when attempts give up."""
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
