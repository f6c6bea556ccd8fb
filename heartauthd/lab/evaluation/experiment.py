"""Evaluates a method on people whom neither its background nor its thresholds have seen."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.folds import apart, deal, in_common, split
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import Attempts, figures_of, intervals_of
from heartauthd.lab.evaluation.own.method import OwnMethod
from heartauthd.lab.evaluation.protocols import Corpus, load_corpus, load_for_fitting
from heartauthd.lab.evaluation.trials import every_trial, run_trials
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.background import Background, Rates
from heartauthd.matching.method import Method

FOLDS = 4
MIN_PEOPLE = 6


@dataclass(frozen=True)
class Evaluation:
    """`summary` is what `--json` prints."""

    summary: dict[str, Any]
    attempts: Attempts | None


@dataclass(frozen=True)
class Entrant:
    """A method with its own reading of the corpora. Unless a `fixed` background is to be tested,
    it is refitted in folds, on the corpus and `extra`."""

    method: Method
    corpus: Corpus
    work: Work
    extra: Sequence[Corpus] = ()
    fixed: Background | None = None

    @property
    def enrolled(self) -> int:
        return sum(bool(person.enrolment) for person in self.corpus.people)


def evaluate(
    method: Method,
    corpus: Corpus,
    protocol: Protocol,
    work: Work,
    extra: Sequence[Corpus] = (),
    fixed: Background | None = None,
) -> Evaluation:
    """Refit in folds on the corpus and `extra`, unless a `fixed` background is to be tested."""
    return evaluate_alike([Entrant(method, corpus, work, extra, fixed)], protocol)[0]


def evaluate_alike(entrants: Sequence[Entrant], protocol: Protocol) -> list[Evaluation]:
    """All meet the same trials in the same order. Either all have a fixed background, or none."""
    kinds: list[Protocol] = (
        [Protocol.SAME_DAY, Protocol.OTHER_DAY] if protocol is Protocol.ALL_SESSIONS else [protocol]
    )
    corpus, alone = entrants[0].corpus, len(entrants) == 1
    probes = sum(probe.protocol in kinds for person in corpus.people for probe in person.probes)
    if not probes:
        raise BadInput(f"{corpus.name} has no recordings for the protocol {protocol}")
    for entrant in entrants:
        if entrant.enrolled < (2 if entrant.fixed or entrant.extra else MIN_PEOPLE):
            raise BadInput(
                f"only {entrant.enrolled} of {len(corpus.people)} people in {corpus.name} "
                f"can enrol with the method {entrant.method.name}",
                f"Refitting needs {MIN_PEOPLE}; with --installed or --with, 2 will do. "
                "If they move too much, try --ignore-motion.",
            )
    shuffles = [] if entrants[0].fixed else _shuffles(entrants)
    evaluations = []
    for entrant in entrants:
        method, fixed = entrant.method, entrant.fixed
        with naming(method):
            attempts = _attempts_of(entrant, shuffles, kinds, alone)
            # Alone, a method is not charged with the impostors of an owner whom it cannot enrol.
            counted = attempts.where(attempts.genuine | attempts.enrolled) if alone else attempts
            summary = summary_of(counted, method, fixed, corpus.name, protocol, entrant.work)
        if not fixed:
            names = ", ".join(c.name for c in (corpus, *entrant.extra))
            summary["fitted"] = f"in folds, on the other people of {names}"
        failed = {person.key for person in entrant.corpus.people if not person.enrolment}
        failed |= set(attempts.owner[~attempts.enrolled])
        summary |= {
            "people": len(corpus.people),
            "probes": probes,
            "failures_to_enrol": len(failed),
        }
        evaluations.append(Evaluation(summary, attempts))
    return evaluations


@contextmanager
def naming(method: Method) -> Iterator[None]:
    """Of several methods, the user must hear which one could not go on."""
    try:
        yield
    except BadInput as error:
        if f"the method {method.name}" in error.cause:
            raise
        raise BadInput(f"{error.cause}, for the method {method.name}", error.remedy) from error


def _shuffles(entrants: Sequence[Entrant]) -> list[list[set[str]]]:
    """The people of each fold of each shuffle. Only a method of ours, alone, gets several."""
    first = entrants[0]
    times = first.method.shuffles
    if len(entrants) > 1 or isinstance(first.method, OwnMethod):
        times = 1
    count = min(FOLDS, max(2, min(entrant.enrolled for entrant in entrants) // 2))
    readings = zip(*([entrant.corpus, *entrant.extra] for entrant in entrants), strict=True)
    corpora, rng = list(map(in_common, readings)), np.random.default_rng(first.work.seed)
    return [list(deal(corpora, count, 1, rng)) for _ in range(times)]


def _attempts_of(
    entrant: Entrant, shuffles: list[list[set[str]]], kinds: list[Protocol], alone: bool
) -> Attempts:
    method, work = entrant.method, entrant.work
    if entrant.fixed:
        return _every_attempt(method, entrant.fixed, entrant.corpus, kinds, work)
    tasks = []
    for repeat, folds in enumerate(shuffles):
        for fold, keys in enumerate(folds):
            rest, held = apart([entrant.corpus, *entrant.extra], keys)
            tasks.append((method, rest, held[0], kinds, work.seed, repeat, fold))
    stage = "testing" if alone else f"testing {method.name}"
    return Attempts.joined(work.map(stage, _test_fold, tasks))


def _test_fold(
    method: Method,
    rest: list[Corpus],
    held: Corpus,
    kinds: list[Protocol],
    seed: int,
    repeat: int,
    fold: int,
) -> Attempts:
    attempts = _every_attempt(method, calibration.fit(method, rest, seed), held, kinds)
    count = len(attempts.score)
    return dataclasses.replace(attempts, repeat=np.full(count, repeat), fold=np.full(count, fold))


def _every_attempt(
    method: Method,
    background: Background,
    corpus: Corpus,
    kinds: list[Protocol],
    work: Work = SERIAL,
) -> Attempts:
    trials = every_trial(method, background.arrays, corpus.people, kinds, work)
    return Attempts.judged(trials, method, background)


def summary_of(
    attempts: Attempts,
    method: Method,
    fixed: Background | None,
    corpus: str,
    protocol: Protocol,
    work: Work,
) -> dict[str, Any]:
    strangers = int((attempts.decided & ~attempts.genuine).sum())
    if not strangers and protocol is not Protocol.WEEKS:  # One person's weeks are worth knowing.
        raise BadInput(f"no impostor's probe in {corpus} has enough usable signal")
    figures = figures_of(attempts)
    return {
        "corpus": corpus,
        "protocol": protocol,
        "method": method.name,
        "signal": method.kind,
        "optimistic": False,
        "calibrated": bool(fixed.record.calibration) if fixed else method.calibrates,
        "fitted": fixed and f"on {', '.join(fixed.record.corpora)}",
        "seed": work.seed,
        "impostor_attempts": strangers,
        "eer": figures["eer"],
        "eer_all": figures["eer_all"],
        "far": figures["far_standard"],
        "frr": figures["frr_standard"],
        "undecided": figures["undecided"],
        "levels": {v: {"far": figures[f"far_{v}"], "frr": figures[f"frr_{v}"]} for v in Level},
        "seconds": _median_seconds(attempts),
        "intervals": intervals_of(attempts, work),
    }


def corpora_to_fit(method: Method, manifests: Sequence[Manifest], work: Work) -> list[Corpus]:
    corpora = [load_for_fitting(manifest, method, work) for manifest in manifests]
    enrolled = len({p.key for corpus in corpora for p in corpus.people if p.enrolment})
    if enrolled < MIN_PEOPLE:
        raise BadInput(f"a background needs {MIN_PEOPLE} people who can enrol, not {enrolled}")
    return corpora


def fit_and_measure(
    method: Method, manifests: Sequence[Manifest], work: Work, corpora: Sequence[Corpus] = ()
) -> Background:
    """A background model from everyone, carrying the error rates of models fitted in folds.

    `corpora` are those of the manifests, where they have been read already.
    """
    corpora = corpora or corpora_to_fit(method, manifests, work)
    enrolled = len({p.key for corpus in corpora for p in corpus.people if p.enrolment})
    background = calibration.fit(method, corpora, work.seed, work)
    background = calibration.with_levels_beyond(method, background, corpora, work)
    # PPG is fitted within one wear, but users must hear how it does on another day too.
    later = [
        load_corpus(manifest, method, Protocol.ALL_SESSIONS, work)
        for manifest, corpus in zip(manifests, corpora, strict=True)
        if method.kind is Kind.PPG
        and any(len(entries) > 1 for entries in manifest.people.values())
        and any(q.protocol is Protocol.SAME_WEAR for p in corpus.people for q in p.probes)
    ]
    everyone = [*corpora, *later]
    folds = split(
        everyone, min(FOLDS, enrolled // 2), method.shuffles, np.random.default_rng(work.seed)
    )
    tasks = [(method, rest[: len(corpora)], held, work.seed) for rest, held in folds]
    by_corpus = zip(*work.map("measuring", _try_fold, tasks), strict=True)
    measured = []
    for corpus, parts in zip(everyone, by_corpus, strict=True):
        attempts = Attempts.joined(list(parts))
        for protocol in sorted(set(attempts.protocol)):
            measured.append(
                rates_of(
                    corpus.name, Protocol(protocol), attempts.where(attempts.protocol == protocol)
                )
            )
    return Background(replace(background.record, measured=tuple(measured)), background.arrays)


def _try_fold(method: Method, rest: list[Corpus], held: list[Corpus], seed: int) -> list[Attempts]:
    background = calibration.fit(method, rest, seed)
    by_corpus = (run_trials(method, background.arrays, corpus.people) for corpus in held)
    return [Attempts.judged(trials, method, background) for trials in by_corpus]


def rates_of(corpus: str, protocol: Protocol, attempts: Attempts) -> Rates:
    figures = figures_of(attempts)
    far, frr = ({level: figures[f"{rate}_{level}"] for level in Level} for rate in ("far", "frr"))
    people = len(set(attempts.prober[attempts.decided]))
    return Rates(corpus, protocol, people, figures["eer"], far, frr, figures["undecided"] or 0.0)


def _median_seconds(attempts: Attempts) -> dict[str, float | None]:
    """Signal used until a decision at the standard level."""
    groups = {"owner": attempts.genuine, "impostor": ~attempts.genuine}
    seconds = {name: attempts.seconds[among & attempts.decided] for name, among in groups.items()}
    return {name: round(float(np.median(s)), 1) if len(s) else None for name, s in seconds.items()}
