"""Replays real recordings through the trust model, as `heartauth monitor` does."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks import corpora
from heartauthd.common.settings import OwnTables, PresenceTable
from heartauthd.common.status import Change
from heartauthd.common.vocabulary import DEFAULT_METHOD, Abilities, Kind, Level, State
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.folds import split
from heartauthd.lab.evaluation.manifest import person_of
from heartauthd.lab.evaluation.protocols import load_for_fitting
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.observer import Observer
from heartauthd.recordings import open_recording
from heartauthd.sensing.continuity import beat_shapes
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.signals.samples import Event, Motion, Samples
from heartauthd.sources.source import cut
from heartauthd.trust.events import Settings

_FOLDS = 4
# presence.py measures that.
_WITHOUT_WALKING = Settings(OwnTables(presence=PresenceTable(walking=False)))
_ENROLMENT_S = 60
_WORN_S, _AWAY_S = 600, 600


def moved(events: Iterable[Event], by_s: float) -> Iterator[Event]:
    return (replace(e, start_s=e.start_s + by_s) for e in events if isinstance(e, Samples | Motion))


@dataclass(frozen=True)
class Replay:
    method: BeatShapes
    background: Background
    path: Path
    level: Level = Level.STANDARD

    def changes(self, events: Iterable[Event], vouch_again: bool = False) -> Iterator[Change]:
        heart = HeartReader(self.method, self.background, self.level)
        run = DryRun(heart, Abilities(), _WITHOUT_WALKING)
        if self.method.kind is Kind.ECG:  # The first minute enrols, and the wear follows it.
            recording = open_recording(self.path)
            steps = Observer(self.method, recording.sensor).run(recording.events(0, _ENROLMENT_S))
            heart.enrolled_beats = beat_shapes(self.method, (s.reading for s in steps if s.reading))
            events = cut(events, _ENROLMENT_S, np.inf)
        for change in run.play(Observer(self.method, open_recording(self.path).sensor).run(events)):
            run.vouch_next |= vouch_again and change.state is State.LOCKED
            yield change

    def false_locks(self) -> tuple[list[Change], float]:
        """The owner types the password after each, so that every hour counts."""
        events = list(open_recording(self.path).events())
        changes = list(self.changes(events, vouch_again=True))
        end_s = max(event.end_s for event in events if isinstance(event, Samples))
        spans = zip(changes, [*(change.time for change in changes[1:]), end_s], strict=False)
        trusted_s = sum(
            until_s - change.time for change, until_s in spans if change.state is State.TRUSTED
        )
        return [change for change in changes if change.state is State.LOCKED], trusted_s / 3600

    def spliced(
        self, at_s: float, other: Path, from_s: float, length_s: float, gap_s: float, awaited: State
    ) -> float | None:
        """Seconds of the other signal until the awaited state; None if untrusted before it."""
        tail = moved(open_recording(other).events(from_s, length_s), at_s + gap_s - from_s)
        changes = list(
            self.changes(
                [*cut(open_recording(self.path).events(), 0, at_s), *tail], vouch_again=not gap_s
            )
        )
        if [change.state for change in changes if change.time <= at_s][-1:] != [State.TRUSTED]:
            return None
        return next(
            (c.time - at_s - gap_s for c in changes if c.time > at_s and c.state is awaited), np.inf
        )


def replays(kind: Kind, tested: Sequence[str], work: Work) -> list[list[Replay]]:
    """Each fold's recordings of each corpus, with a background fitted without its people."""
    method = BeatShapes(DEFAULT_METHOD, kind)
    manifests = [corpora.manifest(name) for name in tested]
    folds = list(
        split(
            [load_for_fitting(m, method, work) for m in manifests],
            _FOLDS,
            1,
            np.random.default_rng(0),
        )
    )
    backgrounds = work.map("", calibration.fit, [(method, rest, 0) for rest, _ in folds])
    return [
        [
            Replay(method, background, entry.path)
            for person in corpus.people
            for entry in manifest.people[person_of(person.key)]
        ]
        for background, (_, held) in zip(backgrounds, folds, strict=True)
        for manifest, corpus in zip(manifests, held, strict=True)
    ]


def report_false_locks(name: str, each: Sequence[Replay], work: Work) -> None:
    results = work.map("", Replay.false_locks, [(replay,) for replay in each])
    locks = [
        f"{r.path.stem} at {c.time:.0f} s: {c.reason}"
        for r, (found, _) in zip(each, results, strict=True)
        for c in found
    ]
    print(
        f"false locks, {name}: {len(locks)} in {sum(hours for _, hours in results):.1f} h",
        *locks,
        sep="\n    ",
    )


def report_splices(
    name: str, tasks: Sequence[tuple[object, ...]], within_s: Sequence[float], work: Work
) -> None:
    delays_s = np.array([d for d in work.map("", Replay.spliced, tasks) if d is not None])
    shares = ", ".join(f"{np.mean(delays_s <= s):.1%} within {s:g} s" for s in within_s)
    print(f"{name}: of {len(delays_s)}, {shares}; median {np.median(delays_s):.0f} s")


def strangers(groups: Sequence[Sequence[Replay]], each: int) -> list[tuple[Replay, Path]]:
    return [
        (r, g[(at + step) % len(g)].path)
        for g in groups
        for at, r in enumerate(g)
        for step in range(1, min(each + 1, len(g)))
    ]


def wrists(everything: Sequence[Sequence[Replay]], work: Work) -> None:
    groups = [[r for r in group if "aerobic" not in r.path.name] for group in everything]
    seated = [replay for group in groups for replay in group]
    report_false_locks("seated wrists", seated, work)
    report_false_locks(
        "cycling", [r for group in everything for r in group if "aerobic" in r.path.name], work
    )
    covered, back_s = corpora.folder() / "no-pulse/covered-sensor.zip", _WORN_S + _AWAY_S
    report_splices(
        "pulse gone, locked",
        [(r, _WORN_S, covered, 17 * n, 120, 0, State.LOCKED) for n, r in enumerate(seated)],
        [45],
        work,
    )
    report_splices(
        "another wrist, locked",
        [(r, _WORN_S, other, _WORN_S, 900, 0, State.LOCKED) for r, other in strangers(groups, 2)],
        [300, 900],
        work,
    )
    returns = {"owner": [(r, r.path) for r in seated], "stranger": strangers(groups, 8)}
    for (name, pairs), level in product(returns.items(), (Level.STANDARD, Level.LENIENT)):
        tasks = [
            (replace(r, level=level), _WORN_S, other, back_s, 60, _AWAY_S, State.TRUSTED)
            for r, other in pairs
        ]
        report_splices(f"{name} back, resumed at {level}", tasks, [60], work)


def straps(groups: Sequence[Sequence[Replay]], work: Work) -> None:
    report_false_locks("mit-bih", [replay for group in groups for replay in group], work)
    report_splices(
        "another ECG, locked",
        [(r, 200, other, 300, 60, 0, State.LOCKED) for r, other in strangers(groups, 4)],
        [30],
        work,
    )


def arms(work: Work) -> None:
    """The shipped model has not seen them. A sitting's first 2.5 minutes are worn, and its last
    minute, or another person's, comes back."""
    method, people = (
        BeatShapes(DEFAULT_METHOD, Kind.PPG),
        corpora.manifest("arms").people,
    )
    model = load_background(method.name, method.kind)
    each = [(name, Replay(method, model, e.path)) for name, own in people.items() for e in own]
    report_false_locks("arms", [replay for _, replay in each], work)
    others = [(r, o.path) for name, r in each for other, o in each[::4] if other != name]
    for name, pairs in (("owner", [(r, r.path) for _, r in each]), ("stranger", others)):
        tasks = [(r, 150, path, 280, 60, _AWAY_S, State.TRUSTED) for r, path in pairs]
        report_splices(f"{name}'s arm back, resumed", tasks, [60], work)
    swaps = [(r, 150, path, 0, 300, 0, State.LOCKED) for r, path in others[::3]]
    report_splices("another arm, locked", swaps, [300], work)


def main() -> None:
    work, chosen = Work(), sys.argv[1:] or [*Kind, "arms"]
    if Kind.ECG in chosen:
        method, people = (
            BeatShapes(DEFAULT_METHOD, Kind.ECG),
            corpora.manifest("mit-bih").people,
        )
        shipped = load_background(method.name, method.kind)  # It has not seen them.
        straps([[Replay(method, shipped, entries[0].path) for entries in people.values()]], work)
    if "arms" in chosen:
        arms(work)
    if Kind.PPG in chosen:
        wrists(replays(Kind.PPG, ["wrist-days", "wrist-lab"], work), work)


if __name__ == "__main__":
    main()
