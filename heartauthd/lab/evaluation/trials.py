"""Scores probes against templates, and decides each trial as `verify` would."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from heartauthd.common.vocabulary import Level, Protocol
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.background import Background
from heartauthd.matching.method import Arrays, Cohort, Method, Probe, build_template
from heartauthd.matching.verification import settle
from heartauthd.signals.samples import Floats, Indices, Mask


class Trial(NamedTuple):
    """`scores` has one for each of the probe's observations; none if the owner could not enrol."""

    owner: str
    prober: str
    probe: Probe
    scores: Floats
    enrolled: bool

    @property
    def genuine(self) -> bool:
        return self.owner == self.prober


class ProbeSet:
    """Probes, each with its person's key, to be scored against one template after another."""

    def __init__(self, method: Method, probes: Sequence[tuple[str, Probe]]) -> None:
        self._method, self._probes = method, probes
        parts = [method.accumulate(probe.observations) for _, probe in probes if probe.observations]
        self._evidence = np.concatenate(parts) if parts else None
        self._ends = np.cumsum([len(probe.observations) for _, probe in probes])[:-1]

    def trials(self, owner: str, template: Arrays | None, background: Arrays) -> Iterator[Trial]:
        method, scored = self._method, [np.empty(0)] * len(self._probes)
        if template and self._evidence is not None:
            scored = np.split(method.compare(template, background, self._evidence), self._ends)
        for (prober, probe), scores in zip(self._probes, scored, strict=True):
            yield Trial(owner, prober, probe, method.pool(scores), bool(template))


def run_trials(
    method: Method,
    background: Arrays,
    people: Cohort,
    protocols: Sequence[Protocol] = tuple(Protocol),
    work: Work = SERIAL,
) -> Iterator[Trial]:
    """Everyone's probes of those protocols, against everyone's template."""
    probes = [(p.key, probe) for p in people for probe in p.probes if probe.protocol in protocols]
    probe_set = ProbeSet(method, probes)
    for owner in work.counted(f"testing {method.name}", people):
        template = build_template(method, owner.enrolment, background) if owner.enrolment else None
        for trial in probe_set.trials(owner.key, template, background):
            if trial.genuine and trial.probe.protocol is Protocol.IMPOSTORS:
                continue  # That is the very signal they enrolled with.
            yield trial


@dataclass(frozen=True)
class Attempts:
    """Judged trials, as a table: each field is a column.

    `score` is NaN if undecided, `accepted` has a column for each level, and `enrolled` is whether
    the owner has a template. A protocol that is repeated tries each probe again in every `repeat`.
    """

    owner: np.ndarray
    prober: np.ndarray
    probe: np.ndarray
    protocol: np.ndarray
    score: Floats
    accepted: Mask
    seconds: Floats
    enrolled: Mask
    repeat: Indices
    fold: Indices

    @classmethod
    def joined(cls, parts: Sequence["Attempts"]) -> "Attempts":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def where(self, rows: Mask | Indices) -> "Attempts":
        return Attempts(*(getattr(self, f.name)[rows] for f in fields(self)))

    def against_templates(self) -> "Attempts":
        """Without the impostors of an owner who could not enrol."""
        return self.where(self.genuine | self.enrolled)

    def accepted_at(self, level: Level) -> Mask:
        return self.accepted[:, list(Level).index(level)]

    def passes_by_pair(self, level: Level, either_way: bool = False) -> tuple[Indices, Indices]:
        """For each impostor and owner, how often the one tried and how often they passed."""
        pairs = self.pair[self.impostor]
        index = np.unique(np.sort(pairs) if either_way else pairs, axis=0, return_inverse=True)[1]
        passed = self.accepted_at(level)[self.impostor]
        return np.bincount(index.ravel()), np.bincount(index.ravel(), passed).astype(int)

    @cached_property
    def genuine(self) -> Mask:
        return np.asarray(self.owner == self.prober, bool)

    @cached_property
    def decided(self) -> Mask:
        return ~np.isnan(self.score)

    @cached_property
    def impostor(self) -> Mask:
        """Those that count towards a false-accept rate, which undecided ones would dilute."""
        return self.decided & ~self.genuine

    @cached_property
    def people(self) -> list[str]:
        return sorted({*self.owner, *self.prober})

    @cached_property
    def pair(self) -> Indices:
        """A row for each attempt, with its owner's and its prober's place in `people`."""
        place = {key: index for index, key in enumerate(self.people)}
        return np.array([[place[key] for key in side] for side in (self.owner, self.prober)], int).T


def judge(
    trials: Iterable[Trial], method: Method, model: Background, repeat: int = 0, fold: int = 0
) -> Attempts:
    """`seconds` is the signal that was used until a decision at the standard level."""
    accept, reject = model.bounds(method, Level.STANDARD)
    rows = []
    for owner, prober, probe, scores, enrolled in trials:
        best = settle(scores, reject=reject).score
        stop = settle(scores, accept, reject).stopped_at
        seconds = probe.length_s if stop is None else probe.observations[stop].end_s - probe.start_s
        rows.append((owner, prober, probe.name, probe.protocol.value, best, seconds, enrolled))
    columns = np.array(rows, object).reshape(-1, 7).T
    owners, probers, names, protocols, bests, times_s, has_template = columns
    score = bests.astype(float)
    return Attempts(
        owner=owners,
        prober=probers,
        probe=names,
        protocol=protocols,
        score=score,
        accepted=score[:, None] >= [model.bounds(method, level)[0] for level in Level],
        seconds=times_s.astype(float),
        enrolled=has_template.astype(bool),
        repeat=np.full(len(rows), repeat),
        fold=np.full(len(rows), fold),
    )
