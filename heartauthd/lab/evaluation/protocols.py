"""Cuts each person's recordings into an enrolment and probes, with the product's own code."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import inf
from typing import TypeVar

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Protocol
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.own_method import OwnMethod
from heartauthd.lab.evaluation.work import Work
from heartauthd.lab.methods.closed_set import balanced_rows
from heartauthd.matching.collecting import ProbeCollector, SittingCollector
from heartauthd.matching.method import Cohort, Method, Observation, Person, Probe, Sitting
from heartauthd.matching.observer import Observer
from heartauthd.signals.samples import Event, Floats, Motion, Samples, Sensor
from heartauthd.sources.source import cut

_ENROLMENT_S = 600.0
_PAUSE_S = 300
_PROBE_S = 120
_LONG_RECORDING_S = 1200
_SHORTEST_REMAINDER_S = 10
T = TypeVar("T")


@dataclass(frozen=True)
class Corpus:
    name: str
    people: Cohort
    # Whether it is known that its people are all different.
    named: bool = True


def count_enrolled(corpora: Iterable[Corpus]) -> int:
    return len({person.key for corpus in corpora for person in corpus.people if person.enrolment})


@dataclass(frozen=True)
class Loaded:
    """One recording in memory, as it is cut many times."""

    entry: Entry
    sensor: Sensor
    events: list[Event]

    @classmethod
    def of(cls, manifest: Manifest, entry: Entry, kind: Kind) -> "Loaded":
        recording = manifest.open(entry)
        if recording.sensor.kind is not kind:
            name = entry.listed if entry.opener else entry.path
            raise BadInput(f"{name} is not {kind.name}, as the first recording is")
        return cls(entry, recording.sensor, list(recording.events()))

    @property
    def length_s(self) -> float:
        return max((event.end_s for event in self.events if isinstance(event, Samples)), default=0)

    def enrolment(self, method: Method, end_s: float) -> Sitting:
        """Empty if there is too little usable signal."""
        if isinstance(method, OwnMethod):
            return self.stretches(method, 0, end_s)
        sitting = SittingCollector(method)
        sitting.take(Observer(method, self.sensor).run(self._between(0, end_s)))
        return sitting.observations if sitting.enough else []

    def probes(self, method: Method, start_s: float, protocol: Protocol) -> Iterator[Probe]:
        """Which probes there are depends on no method."""
        for at_s in self._starts_s(start_s, inf):
            observations, length_s = self._attempt(method, at_s, at_s + _PROBE_S)
            name = self.entry.name_from(at_s)
            yield Probe(observations, protocol, start_s=at_s, length_s=length_s, name=name)

    def stretches(self, method: OwnMethod, start_s: float, end_s: float) -> list[Observation]:
        """A researcher's method is given all signal in pieces that are no longer than a probe."""
        observations = []
        for at_s in self._starts_s(start_s, end_s):
            events = self._between(at_s, min(at_s + _PROBE_S, end_s))
            observations += method.observe(self.sensor, events, self.entry, at_s)
        return observations

    def _attempt(self, method: Method, start_s: float, end_s: float) -> tuple[Sitting, float]:
        """What the method makes of a probe, and for how long it listens."""
        if isinstance(method, OwnMethod):
            return self.stretches(method, start_s, end_s), min(end_s, self.length_s) - start_s
        probe = ProbeCollector(method)
        probe.take(Observer(method, self.sensor).run(self._between(start_s, end_s)))
        return probe.observations, probe.tally.elapsed_s

    def _between(self, start_s: float, end_s: float) -> Iterable[Event]:
        near = (e for e in self.events if not isinstance(e, Samples | Motion) or e.end_s > start_s)
        return cut(near, start_s, end_s)

    def _starts_s(self, start_s: float, end_s: float) -> list[float]:
        """Where each probe's worth of signal begins. There is always a first."""
        starts_s, end_s = [start_s], min(end_s, self.length_s)
        while end_s - (starts_s[-1] + _PROBE_S) >= _SHORTEST_REMAINDER_S:
            starts_s.append(starts_s[-1] + _PROBE_S)
        return starts_s


def read_people(
    manifest: Manifest, kind: Kind, read: Callable[[Iterator[Loaded]], T], work: Work
) -> dict[str, T]:
    """What `read` makes of each person's recordings. Each is loaded only when it is reached."""

    def job(own: Manifest, name: str) -> T:
        return read(Loaded.of(own, entry, kind) for entry in own.people[name])

    tasks = [(manifest.only([name]), name) for name in manifest.people]
    return dict(zip(manifest.people, work.map(f"reading {manifest.name}", job, tasks), strict=True))


def load_corpus(
    manifest: Manifest, method: Method, protocol: Protocol, work: Work, sittings: int = 1
) -> Corpus:
    read = read_people(manifest, method.kind, partial(_cut, method, protocol, sittings), work)
    people = [
        Person(manifest.key(name), [sitting for sitting in enrolment if sitting], probes)
        for name, (enrolment, probes) in read.items()
    ]
    return Corpus(manifest.name, people)


def _cut(
    method: Method, protocol: Protocol, sittings: int, recordings: Iterator[Loaded]
) -> tuple[list[Sitting], list[Probe]]:
    """One person's enrolment and probes."""
    first = next(recordings)
    if protocol is Protocol.IMPOSTORS:
        return [first.enrolment(method, _ENROLMENT_S)], list(first.probes(method, 0, protocol))
    if protocol is Protocol.SAME_WEAR:
        if first.length_s >= _LONG_RECORDING_S:
            end_s, start_s = _ENROLMENT_S, _ENROLMENT_S + _PAUSE_S
        else:
            end_s, start_s = first.length_s / 3, 2 * first.length_s / 3
        return [first.enrolment(method, end_s)], list(first.probes(method, start_s, protocol))
    enrolled = [first, *islice(recordings, sittings - 1)]
    enrolment = [recording.enrolment(method, inf) for recording in enrolled]
    days = {recording.entry.day for recording in enrolled}
    probes: list[Probe] = []
    for recording in recordings:
        day = recording.entry.day
        # A recording with no day cannot show that a template lasts, so it counts as the same day.
        is_other_day = day and all(days) and day not in days
        relation = Protocol.OTHER_DAY if is_other_day else Protocol.SAME_DAY
        probes += recording.probes(method, 0, relation)
    return enrolment, probes


def load_for_fitting(manifest: Manifest, method: Method, work: Work) -> Corpus:
    """Cut as the product meets this signal: ECG across sittings, PPG within one wear."""
    with_several = sum(len(entries) > 1 for entries in manifest.people.values())
    if with_several < len(manifest.people) / 4:
        choices = [Protocol.SAME_WEAR]
    elif method.kind is Kind.ECG:
        choices = [Protocol.ALL_SESSIONS, Protocol.SAME_WEAR]
    else:
        choices = [Protocol.SAME_WEAR, Protocol.ALL_SESSIONS]
    for protocol in choices:
        corpus = load_corpus(manifest, method, protocol, work)
        if sum(bool(p.enrolment and p.probes) for p in corpus.people) >= len(corpus.people) / 4:
            return corpus
    return load_corpus(manifest, method, Protocol.IMPOSTORS, work)


def cohort_rows_of(manifest: Manifest, user: str, method: Method) -> Floats:
    """Intruders for one enrolment: everyone in the manifest but a person of the user's own name."""
    if not method.takes_cohort:
        remedy = "Use `heartauth background fit`."
        raise BadInput(f"the method {method.name} takes no cohort", remedy)
    corpus = load_corpus(manifest, method, Protocol.IMPOSTORS, Work())
    others = [person for person in corpus.people if person.key != manifest.key(user)]
    if not (rows := balanced_rows([others], np.random.default_rng(0))):
        raise BadInput(f"nobody else in {manifest.path} has usable signal")
    return np.concatenate(rows)
