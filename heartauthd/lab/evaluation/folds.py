"""Splits people into folds. One person stays in one fold, in whichever corpora they appear."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from heartauthd.lab.evaluation.protocols import Corpus


def split(
    corpora: Sequence[Corpus], folds: int, shuffles: int, rng: np.random.Generator
) -> Iterator[tuple[list[Corpus], list[Corpus]]]:
    """The corpora without each fold, and that fold of each."""
    for _ in range(shuffles):
        fold_of: dict[str, int] = {}
        for corpus in corpora:
            new = [person for person in corpus.people if person.key not in fold_of]
            shuffled = [new[index] for index in rng.permutation(len(new))]
            # Dealt out in turn, so that those with each kind of probe are spread evenly.
            shuffled.sort(key=lambda p: (not p.enrolment, sorted({q.protocol for q in p.probes})))
            fold_of |= {person.key: index % folds for index, person in enumerate(shuffled)}
        for fold in range(folds):
            held = {key for key, dealt in fold_of.items() if dealt == fold}
            yield _only(corpora, fold_of.keys() - held), _only(corpora, held)


def _only(corpora: Sequence[Corpus], keys: set[str]) -> list[Corpus]:
    return [replace(c, people=[p for p in c.people if p.key in keys]) for c in corpora]
