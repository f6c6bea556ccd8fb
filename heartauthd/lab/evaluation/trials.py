"""Scores every person's probes against every template in a group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from heartauthd.common.vocabulary import Protocol
from heartauthd.matching.enrolment import build_template
from heartauthd.matching.method import Arrays, Cohort, Method, Probe
from heartauthd.signals.samples import Floats


@dataclass(frozen=True)
class Trial:
    """`scores` has one for each of the probe's observations; none if the owner could not enrol."""

    owner: str
    prober: str
    probe: Probe
    scores: Floats

    @property
    def genuine(self) -> bool:
        return self.owner == self.prober


def run_trials(
    method: Method, background: Arrays, people: Cohort, protocols: Sequence[Protocol] | None = None
) -> Iterator[Trial]:
    """With `protocols`, only probes of those kinds are tried, for owners and impostors alike."""
    probes = [
        (p.key, q) for p in people for q in p.probes if not protocols or q.protocol in protocols
    ]
    parts = [method.accumulate(probe.observations) for _, probe in probes if probe.observations]
    evidence = np.concatenate(parts) if parts else None
    ends = np.cumsum([len(probe.observations) for _, probe in probes])[:-1]
    for owner in people:
        scored = [np.empty(0)] * len(probes)
        if owner.enrolment and evidence is not None:
            template = build_template(method, owner.enrolment, background)
            scored = np.split(method.compare(template, background, evidence), ends)
        for (prober, probe), scores in zip(probes, scored, strict=False):
            if prober == owner.key and probe.protocol is Protocol.IMPOSTORS:
                continue  # That is the very signal they enrolled with.
            if prober == owner.key or owner.enrolment:
                yield Trial(owner.key, prober, probe, method.pool(scores))
