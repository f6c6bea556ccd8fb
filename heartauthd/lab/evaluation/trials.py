"""Scores every person's probes against every template in a group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.enrolment import build_template
from heartauthd.matching.method import Arrays, Cohort, Method, Probe
from heartauthd.matching.verification import Matcher
from heartauthd.signals.samples import Floats


@dataclass(frozen=True)
class NamedProbe(Probe):
    """One that was cut from a manifest's recording."""

    name: str = ""


@dataclass(frozen=True)
class Trial:
    """`scores` has one for each of the probe's observations; none if the owner could not enrol."""

    owner: str
    prober: str
    probe: Probe
    scores: Floats
    enrolled: bool = True

    @property
    def genuine(self) -> bool:
        return self.owner == self.prober

    @property
    def probe_name(self) -> str:
        return self.probe.name if isinstance(self.probe, NamedProbe) else ""


class Crowd:
    """Probes, each with whose it is, ready to be tried against one template after another."""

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

    def against(self, owner: str, matcher: Matcher) -> Iterator[Trial]:
        """The strangers alone."""
        trials = self.trials(owner, matcher.template, matcher.background.arrays)
        return (trial for trial in trials if not trial.genuine and trial.probe.observations)


def run_trials(
    method: Method, background: Arrays, people: Cohort, protocols: Sequence[Protocol] | None = None
) -> Iterator[Trial]:
    """Those of `every_trial`, less the impostors' against an owner who could not enrol."""
    trials = every_trial(method, background, people, protocols)
    return (trial for trial in trials if trial.genuine or trial.enrolled)


def every_trial(
    method: Method,
    background: Arrays,
    people: Cohort,
    protocols: Sequence[Protocol] | None,
    work: Work = SERIAL,
) -> Iterator[Trial]:
    """With `protocols`, only probes of those kinds are tried, for owners and impostors alike."""
    probes = ((person.key, probe) for person in people for probe in person.probes)
    crowd = Crowd(method, [(k, q) for k, q in probes if not protocols or q.protocol in protocols])
    for owner in work.counted(f"testing {method.name}", people):
        template = build_template(method, owner.enrolment, background) if owner.enrolment else None
        for trial in crowd.trials(owner.key, template, background):
            if trial.genuine and trial.probe.protocol is Protocol.IMPOSTORS:
                continue  # That is the very signal they enrolled with.
            yield trial
