"""Cuts each person's recordings into an enrolment and probes, with the product's own code."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import inf
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Protocol
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.own.method import OwnMethod
from heartauthd.lab.evaluation.trials import NamedProbe
from heartauthd.lab.evaluation.work import Work
from heartauthd.lab.methods.intruders import balanced_rows
from heartauthd.matching.enrolment import Gathering
from heartauthd.matching.method import Cohort, Method, Observation, Person, Probe, Sitting
from heartauthd.matching.observer import Observer
from heartauthd.matching.verification import Evidence
from heartauthd.signals.samples import Event, Floats, Motion, Samples, Sensor
from heartauthd.sources.source import cut

ENROLMENT_S = 600
PAUSE_S = 300
PROBE_S = 120
_LONG_RECORDING_S = 1200
_SHORTEST_REMAINDER_S = 10
_UNLISTED = Entry("", "", "", Path())


@dataclass(frozen=True)
class Corpus:
    name: str
    people: Cohort
    # Whether it is known that its people are all different.
    named: bool = True


@dataclass(frozen=True)
class Loaded:
    """One recording in memory, as it is cut many times."""

    sensor: Sensor
    events: list[Event]
    entry: Entry = _UNLISTED

    @classmethod
    def of(cls, manifest: Manifest, entry: Entry, kind: Kind) -> "Loaded":
        recording = manifest.open(entry)
        if recording.sensor.kind is not kind:
            name = entry.listed if entry.opener else entry.path
            raise BadInput(f"{name} is not {kind.name}, as the first recording is")
        return cls(recording.sensor, list(recording.events()), entry)

    @property
    def length_s(self) -> float:
        return max((event.end_s for event in self.events if isinstance(event, Samples)), default=0)

    def between(self, start_s: float, end_s: float) -> Iterable[Event]:
        near = (e for e in self.events if not isinstance(e, Samples | Motion) or e.end_s > start_s)
        return cut(near, start_s, end_s)

    def starts_s(self, start_s: float, end_s: float = inf) -> list[float]:
        """Where each probe's worth of signal begins. There is always a first."""
        starts_s, end_s = [start_s], min(end_s, self.length_s)
        while end_s - (start_s := start_s + PROBE_S) >= _SHORTEST_REMAINDER_S:
            starts_s.append(start_s)
        return starts_s

    def stretches(self, method: OwnMethod, start_s: float, end_s: float) -> list[Observation]:
        """A researcher's method is given all signal in pieces that are no longer than a probe."""
        observations = []
        for at_s in self.starts_s(start_s, end_s):
            events = self.between(at_s, min(at_s + PROBE_S, end_s))
            name = self.entry.name_from(at_s)
            observations += method.observe(self.sensor, events, self.entry, name)
        return observations


def load_corpus(
    manifest: Manifest, method: Method, protocol: Protocol, work: Work, sittings: int = 1
) -> Corpus:
    tasks = [(manifest.only([name]), name, method, protocol, sittings) for name in manifest.people]
    return Corpus(manifest.name, work.map(f"reading {manifest.name}", _load_person, tasks))


def load_for_fitting(manifest: Manifest, method: Method, work: Work) -> Corpus:
    """Cut as the product meets this signal: ECG across sittings, PPG within one wear."""
    several = sum(len(entries) > 1 for entries in manifest.people.values())
    choices = [Protocol.SAME_WEAR]
    if several >= len(manifest.people) / 4:
        choices.insert(0 if method.kind is Kind.ECG else 1, Protocol.ALL_SESSIONS)
    for protocol in choices:
        corpus = load_corpus(manifest, method, protocol, work)
        if sum(bool(p.enrolment and p.probes) for p in corpus.people) >= len(corpus.people) / 4:
            return corpus
    return load_corpus(manifest, method, Protocol.IMPOSTORS, work)


def _load_person(
    manifest: Manifest, person: str, method: Method, protocol: Protocol, sittings: int
) -> Person:
    entries = manifest.people[person]
    first = Loaded.of(manifest, entries[0], method.kind)
    probes: list[Probe] = []
    if protocol is Protocol.SAME_WEAR:
        length_s = first.length_s
        long = length_s >= _LONG_RECORDING_S
        end_s, start_s = (
            (ENROLMENT_S, ENROLMENT_S + PAUSE_S) if long else (length_s / 3, 2 * length_s / 3)
        )
        enrolment = _sittings(method, [first], end_s)
        probes += _probes(method, first, start_s, protocol)
    elif protocol is Protocol.IMPOSTORS:
        enrolment = _sittings(method, [first], ENROLMENT_S)
        probes += _probes(method, first, 0, protocol)
    else:
        others = [Loaded.of(manifest, entry, method.kind) for entry in entries[1:sittings]]
        enrolment = _sittings(method, [first, *others], inf)
        for entry in entries[sittings:]:
            relation = _relation(entries[:sittings], entry)
            probes += _probes(method, Loaded.of(manifest, entry, method.kind), 0, relation)
    return Person(manifest.key(person), enrolment, probes)


def _relation(enrolled: Sequence[Entry], probe: Entry) -> Protocol:
    """A recording with no day cannot show that a template lasts, so it counts as the same day."""
    other_day = all(entry.day and probe.day and entry.day != probe.day for entry in enrolled)
    return Protocol.OTHER_DAY if other_day else Protocol.SAME_DAY


def _sittings(method: Method, recordings: Sequence[Loaded], end_s: float) -> list[Sitting]:
    if isinstance(method, OwnMethod):
        return [s for recording in recordings if (s := recording.stretches(method, 0, end_s))]
    sittings: list[Sitting] = []
    for recording in recordings:
        gathering = Gathering(method, endless=False)
        for step in Observer(method, recording.sensor).run(recording.between(0, end_s)):
            gathering.add(step)
        if gathering.enough:
            sittings.append(gathering.observations)
    return sittings


def _probes(
    method: Method, recording: Loaded, start_s: float, protocol: Protocol
) -> Iterator[Probe]:
    """Which probes there are depends on no method."""
    entry = recording.entry
    for at_s in recording.starts_s(start_s):
        observations, length_s = _attempt(method, recording, at_s)
        yield NamedProbe(
            observations, protocol, entry.session, at_s, length_s, entry.name_from(at_s)
        )


def _attempt(method: Method, recording: Loaded, start_s: float) -> tuple[Sitting, float]:
    """What the method makes of a probe, and for how long it listens."""
    end_s = start_s + PROBE_S
    if isinstance(method, OwnMethod):
        return recording.stretches(method, start_s, end_s), min(end_s, recording.length_s) - start_s
    evidence = Evidence(method)
    for step in Observer(method, recording.sensor).run(recording.between(start_s, end_s)):
        evidence.add(step)
        if evidence.done:
            break
    return evidence.observations, evidence.tally.elapsed_s


def cohort_rows_of(manifest: Manifest, user: str, method: Method) -> Floats:
    """Intruders for one enrolment: everyone in the manifest but a person of the user's own name."""
    if not method.takes_cohort:
        raise BadInput(
            f"the method {method.name} takes no cohort", "Use `heartauth background fit`."
        )
    corpus = load_corpus(manifest, method, Protocol.IMPOSTORS, Work())
    others = [person for person in corpus.people if person.key != manifest.key(user)]
    if not (rows := balanced_rows([others], np.random.default_rng(0))):
        raise BadInput(f"nobody else in {manifest.path} has usable signal")
    return np.concatenate(rows)
