"""Owners refused against the number of vouched wears that a template has been offered."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks import corpora
from benchmarks.manual import percent, publish
from heartauthd.common.vocabulary import DEFAULT_METHOD, Decision, Kind, Level, Protocol
from heartauthd.lab.evaluation.protocols import load_corpus
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching import learning
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.enrolment import build_template
from heartauthd.matching.method import Person, Sitting
from heartauthd.matching.templates import MOST_LEARNED
from heartauthd.matching.verification import Matcher

_METHOD = BeatShapes(DEFAULT_METHOD, Kind.ECG)
_MODEL = load_background(DEFAULT_METHOD, Kind.ECG)
_MOST_WEARS, _ORDERS = 4, 5


@dataclass(frozen=True)
class Life:
    """`wears` are offered in order. `probes` are never among them."""

    key: str
    enrolment: Sequence[Sitting]
    wears: Sequence[Sitting]
    probes: Sequence[Sitting]


def matcher(sittings: Sequence[Sitting]) -> Matcher:
    return Matcher(_METHOD, _MODEL, build_template(_METHOD, sittings, _MODEL.arrays))


def after(enrolment: Sequence[Sitting], wears: Sequence[Sitting]) -> Matcher:
    kept: dict[learning.Fate, list[Sitting]] = {fate: [] for fate in learning.Fate}
    for wear in wears:
        if sum(o.usable_s for o in wear) >= _METHOD.least_enrolment_s:
            candidates = kept[learning.Fate.CANDIDATE][-learning.MOST_CANDIDATES :]
            kept[learning.judge(matcher(enrolment), candidates, wear)].append(wear)
    return matcher([*enrolment, *kept[learning.Fate.LEARNED][-MOST_LEARNED:]])


def passes(template: Matcher, probes: Sequence[Sitting]) -> list[bool]:
    return [template.judge(probe, Level.STRICT).decision is Decision.MATCH for probe in probes]


def by_days(people: Sequence[Person], offered: int) -> Iterator[Life]:
    """Those with enough later days: each of them in turn is tested, and others are offered."""
    entries = corpora.manifest("ecg-id").people
    for person, recorded in zip(people, entries.values(), strict=True):
        day_of = {entry.session: entry.day for entry in recorded}
        by_day: dict[str, list[Sitting]] = {}
        for probe in person.probes:
            if probe.protocol is Protocol.OTHER_DAY:
                by_day.setdefault(day_of[probe.session], []).append(probe.observations)
        days = list(by_day.values())
        for tested in range(len(days) if len(days) > offered else 0):
            wears = [day[0] for day in days[:tested] + days[tested + 1 :]]
            yield Life(person.key, person.enrolment, wears, days[tested])


def by_recordings(people: Sequence[Person]) -> Iterator[Life]:
    """Where there is only one day, each recording stands for one, in seeded orders."""
    rng = np.random.default_rng(0)
    for person in (p for p in people if p.enrolment for _ in range(_ORDERS)):
        mixed = [person.probes[n].observations for n in rng.permutation(len(person.probes))]
        yield Life(person.key, person.enrolment, mixed[:_MOST_WEARS], mixed[_MOST_WEARS:])


def course(name: str, lives: Sequence[Life], everyone: Sequence[Person], most: int) -> list[str]:
    cells = []
    for count in range(most + 1):
        own, others = [], []
        for life in lives:
            template = after(life.enrolment, life.wears[:count])
            own += passes(template, life.probes)
            strangers = (q.observations for p in everyone if p.key != life.key for q in p.probes)
            others += passes(template, [probe for probe in strangers if probe])
        cells.append(
            f"{percent(1 - float(np.mean(own)), 0)} ({percent(float(np.mean(others)), 2)})"
        )
    people = len({life.key for life in lives})
    return [f"{name}, {people} people", *cells, *[""] * (_MOST_WEARS - most)]


def one_borrowed_vouch(name: str, people: Sequence[Person]) -> None:
    """Every stranger wears the strap for one vouch, and then tries with their other recordings."""
    before, afterwards = [], []
    for owner in (p for p in people if p.enrolment):
        for stranger in (p for p in people if p.enrolment and p is not owner):
            probes = [probe.observations for probe in stranger.probes if probe.observations]
            before += passes(matcher(owner.enrolment), probes)
            afterwards += passes(after(owner.enrolment, stranger.enrolment), probes)
    print(f"{name}: {sum(before)} of {len(before)} pass before it, {sum(afterwards)} after")


def main() -> None:
    work = Work()
    days, electrodes = (
        load_corpus(corpora.manifest(name), _METHOD, Protocol.ALL_SESSIONS, work).people
        for name in ("ecg-id", "electrodes")
    )
    rows = [
        course("ecg-id, real days", list(by_days(days, 1)), days, 1),
        course("electrodes, one day", list(by_recordings(electrodes)), electrodes, _MOST_WEARS),
    ]
    publish("accuracy.md", "weeks", ["Wears offered", *map(str, range(_MOST_WEARS + 1))], rows)
    one_borrowed_vouch("ecg-id", days)
    one_borrowed_vouch("electrodes", electrodes)


if __name__ == "__main__":
    main()
