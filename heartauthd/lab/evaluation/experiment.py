"""Evaluates methods on people whom neither their background nor their thresholds have seen."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.folds import FOLDS, MIN_PEOPLE, Shuffle, apart, deal
from heartauthd.lab.evaluation.metrics import Evaluation, figures_of, for_json, intervals_of
from heartauthd.lab.evaluation.own_method import OwnMethod
from heartauthd.lab.evaluation.protocols import Corpus, count_enrolled
from heartauthd.lab.evaluation.trials import Attempts, judge, run_trials
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background
from heartauthd.matching.method import Method
from heartauthd.signals.samples import Mask


@dataclass(frozen=True)
class Experiment:
    """One method, with its own reading of the corpora. `model` is tested as it is. Without one,
    each fold of the corpus is tested with a model of the other folds and of `others`."""

    method: Method
    corpus: Corpus
    protocol: Protocol
    work: Work
    model: Background | None = None
    others: Sequence[Corpus] = ()

    def __post_init__(self) -> None:
        corpus, enrolled = self.corpus, count_enrolled([self.corpus])
        if not self._count_probes():
            raise BadInput(f"{corpus.name} has no recordings for the protocol {self.protocol}")
        if enrolled < (2 if self.model or self.others else MIN_PEOPLE):
            raise BadInput(
                f"only {enrolled} of {len(corpus.people)} people in {corpus.name} "
                f"can enrol with the method {self.method.name}",
                f"Refitting needs {MIN_PEOPLE}; with --installed or --with, 2 will do. "
                "If they move too much, try --ignore-motion.",
            )

    def run(self, compared: Sequence["Experiment"] = ()) -> Evaluation:
        """It meets the same trials in the same order as all that are `compared`, itself too."""
        method, corpus, alone = self.method, self.corpus, len(compared) <= 1
        with naming(method):
            if self.model:
                trials = run_trials(
                    method, self.model.arrays, corpus.people, self._parts, self.work
                )
                attempts = judge(trials, method, self.model)
            else:
                attempts = self._in_folds(_shuffles(compared or [self]))
            if not attempts.impostor.any():
                raise BadInput(f"no impostor's probe in {corpus.name} has enough usable signal")
        # Alone, a method is not charged with the impostors of an owner whom it cannot enrol.
        counted = attempts.against_templates() if alone else attempts
        summary = summary_of(counted, method, self.model, corpus.name, self.protocol, self.work)
        if not self.model:
            names = ", ".join(each.name for each in (corpus, *self.others))
            summary["fitted"] = f"in folds, on the other people of {names}"
        failed = {person.key for person in corpus.people if not person.enrolment}
        failed |= set(attempts.owner[~attempts.enrolled])
        summary["people"] = len(corpus.people)
        summary["probes"] = self._count_probes()
        summary["failures_to_enrol"] = len(failed)
        return Evaluation(summary, attempts)

    @property
    def _parts(self) -> list[Protocol]:
        if self.protocol is Protocol.ALL_SESSIONS:
            return [Protocol.SAME_DAY, Protocol.OTHER_DAY]
        return [self.protocol]

    def _count_probes(self) -> int:
        return sum(q.protocol in self._parts for p in self.corpus.people for q in p.probes)

    def _in_folds(self, shuffles: Sequence[Shuffle]) -> Attempts:
        # A job is sent to another process with all that it names, so it must not name `self`.
        method, parts, seed = self.method, self._parts, self.work.seed

        def job(rest: list[Corpus], held: list[Corpus], repeat: int, fold: int) -> Attempts:
            model = calibration.fit(method, rest, seed)
            trials = run_trials(method, model.arrays, held[0].people, parts)
            return judge(trials, method, model, repeat, fold)

        tasks = [
            (*apart([self.corpus, *self.others], keys), repeat, fold)
            for repeat, folds in enumerate(shuffles)
            for fold, keys in enumerate(folds)
        ]
        return Attempts.joined(self.work.map(f"testing {method.name}", job, tasks))


def _shuffles(experiments: Sequence[Experiment]) -> list[Shuffle]:
    """Only a method of ours, alone, gets several."""
    first = experiments[0]
    repeats = first.method.shuffles
    if len(experiments) > 1 or isinstance(first.method, OwnMethod):
        repeats = 1
    fewest = min(count_enrolled([each.corpus]) for each in experiments)
    readings = zip(*([each.corpus, *each.others] for each in experiments), strict=True)
    corpora, rng = list(map(_in_common, readings)), np.random.default_rng(first.work.seed)
    return [deal(corpora, min(FOLDS, max(2, fewest // 2)), rng) for _ in range(repeats)]


def _in_common(readings: Sequence[Corpus]) -> Corpus:
    """One corpus as several methods read it, to be dealt: whoever all can enrol is enrolled."""
    people = [
        each[0] if all(person.enrolment for person in each) else replace(each[0], enrolment=[])
        for each in zip(*(corpus.people for corpus in readings), strict=True)
    ]
    return replace(readings[0], people=people)


@contextmanager
def naming(method: Method) -> Iterator[None]:
    """Of several methods, the user must hear which one could not go on."""
    try:
        yield
    except BadInput as error:
        if f"the method {method.name}" in error.cause:
            raise
        raise BadInput(f"{error.cause}, for the method {method.name}", error.remedy) from error


def summary_of(
    attempts: Attempts,
    method: Method,
    model: Background | None,
    corpus: str,
    protocol: Protocol,
    work: Work,
) -> dict[str, Any]:
    """What every protocol but `paper` reports."""

    def median_s(among: Mask) -> float | None:
        return round(float(np.median(attempts.seconds[among])), 1) if among.any() else None

    return {
        "corpus": corpus,
        "protocol": protocol,
        "method": method.name,
        "signal": method.kind,
        "optimistic": False,
        "calibrated": bool(model.record.calibration) if model else method.calibrates,
        "fitted": model and f"on {', '.join(model.record.corpora)}",
        "seed": work.seed,
        "impostor_attempts": int(attempts.impostor.sum()),
        **for_json(figures_of(attempts), Level.STANDARD),
        "seconds": {
            "owner": median_s(attempts.genuine & attempts.decided),
            "impostor": median_s(attempts.impostor),
        },
        "intervals": intervals_of(attempts, work),
    }
