"""A researcher's own method under a paper's protocol.

The paper says how the signal is cut and split. The method is given each piece as it was recorded.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.delineation import R_PEAK, delineate
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.own.method import OwnMethod
from heartauthd.lab.evaluation.own.model import Example, Model, Stretch
from heartauthd.lab.evaluation.papers import santos, splits
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.method import Person
from heartauthd.signals.samples import Floats, Indices

# The first and the last sample of each piece of an unbroken stretch.
Spans = list[tuple[int, int]]


def _sequences(values: Floats, rate_hz: float, _rng: np.random.Generator) -> Spans:
    size = round(10 * rate_hz)
    return [(at, at + size) for at in range(0, len(values) - size + 1, size)]


def _records(values: Floats, rate_hz: float, _rng: np.random.Generator) -> Spans:
    size = len(values) // int(np.ceil(len(values) / rate_hz / 30))
    return [(at, at + size) for at in range(0, len(values) - size + 1, size)]


def _blind_windows(values: Floats, rate_hz: float, rng: np.random.Generator) -> Spans:
    size = round(2 * rate_hz)
    return [(at, at + size) for at in rng.integers(len(values) - size + 1, size=500)]


def _beats(values: Floats, rate_hz: float, _rng: np.random.Generator) -> Spans:
    """The span of Lim's 500 samples at 360 Hz, with R at the 240th."""
    size, peaks_s = round(500 / 360 * rate_hz), delineate(values, rate_hz).times_s[:, R_PEAK]
    starts = np.rint((peaks_s - 240 / 360) * rate_hz).astype(int)
    return [(at, at + size) for at in starts if 0 <= at <= len(values) - size]


@dataclass(frozen=True)
class _Identification:
    """Each piece is given to the person whose template it is most like."""

    pieces: str
    cut: Callable[[Floats, float, np.random.Generator], Spans]
    trained_share: float
    runs: int
    classes: int | None = None


_PROTOCOLS = {
    "lim_hmm": _Identification("10 s sequences", _sequences, 0.7, runs=5),
    "lim_dbn": _Identification("beats", _beats, 0.3, runs=1),
    "lynn": _Identification("overlapping 2 s windows", _blind_windows, 0.5, runs=1, classes=20),
    "cordes": _Identification("records", _records, 0.7, runs=6),
}


def run(method: OwnMethod, manifest: Manifest, paper: str, record_s: int, work: Work) -> Evaluation:
    if paper == "santos":
        return _as_santos(method, manifest, record_s, work)
    if paper == "lim_dbn" and method.kind is not Kind.ECG:
        raise BadInput(f"the protocol lim-dbn cuts ECG into beats, and {manifest.name} is PPG")
    return _identified(method, manifest, _PROTOCOLS[paper], work)


def _piece(entry: Entry, values: Floats, rate_hz: float, start_s: float) -> Stretch:
    example = Example(values.astype(float), float(rate_hz), entry.person, entry.session, entry.day)
    label = f"{entry.name_from(round(start_s, 3))} (person {entry.person})"
    return Stretch(start_s, len(values) / rate_hz, label=label, content=example)


def _as_santos(method: OwnMethod, manifest: Manifest, record_s: int, work: Work) -> Evaluation:
    """The records are those of `acdct`, and his five classifiers judge the method's vectors."""
    windows, pieces = santos.read_windows(manifest, method.kind, record_s, work), []
    for entry, window in windows.usable:
        size = int(record_s * window.rate_hz)
        for index in range(max(1, santos.RECORD_S // record_s)):
            values = window.values[index * size : (index + 1) * size, 0]
            pieces.append(_piece(entry, values, window.rate_hz, window.start_s + index * record_s))
    names = np.array([piece.example.person for piece in pieces], object)
    santos.owners_among(manifest, names, work)  # A corpus that is too small is refused at once.

    def vectors(train: Iterable[int]) -> list[Floats | None]:
        model = Model(method.code)
        if method.code.is_fitted:
            model.fit([pieces[index].example for index in train])
        return [model.embed(piece.example, piece.label) for piece in pieces]

    # All owners share the folds, so that a method is fitted once for each.
    folds = list(santos.split(names, work))
    if method.code.is_fitted:
        by_fold = [vectors(train) for train, _ in work.counted("fitting", folds)]
    else:
        by_fold = [vectors([])]
    decided = np.array([[vector is not None for vector in each] for each in by_fold]).all(axis=0)
    if not decided.any():
        raise BadInput(f"the method {method.name} decided on no record of {manifest.name}")
    rows = [np.array([each[i] for i in np.flatnonzero(decided)], np.float32) for each in by_fold]
    kept = []
    for index, (_, test) in enumerate(folds):
        tested = np.isin(np.flatnonzero(decided), test)
        kept.append((rows[index % len(rows)], np.flatnonzero(~tested), np.flatnonzero(tested)))
    undecided = 1 - (1 - windows.undecided) * float(decided.mean())
    stage = "cross-validating"
    return santos.classified(manifest, names[decided], lambda _: kept, undecided, work, stage)


def _identified(
    method: OwnMethod, manifest: Manifest, protocol: _Identification, work: Work
) -> Evaluation:
    everyone, rng = list(manifest.people), np.random.default_rng(work.seed)
    chosen = [everyone[i] for i in sorted(rng.permutation(len(everyone))[: protocol.classes])]
    tasks = [(manifest.only([name]), name, method.kind, protocol, work.seed) for name in chosen]
    read = dict(zip(chosen, work.map(f"reading {manifest.name}", _pieces, tasks), strict=True))
    people = splits.with_enough(manifest, read, 2, protocol.pieces)
    runs = 1 if work.quick else protocol.runs
    tried = [_try(method, people, protocol, replace(work, seed=work.seed + n)) for n in range(runs)]
    scores, labels = (np.concatenate(parts) for parts in zip(*tried, strict=True))
    undecided = np.isnan(scores).all(axis=1)
    if undecided.all():
        raise BadInput(f"the method {method.name} decided on none of the {protocol.pieces}")
    # An undecided piece names nobody, and so counts as wrong.
    lowest = np.nan_to_num(scores, nan=np.nanmin(scores) - 1)
    accepted = splits.best(lowest) & ~undecided[:, None]
    figures = splits.identification(lowest, labels, accepted)
    more = {"undecided": float(undecided.mean()), "variants": {method.name: figures}}
    split = (
        f"{runs} random split(s) of the {protocol.pieces} of {len(people)} people, "
        f"{100 * protocol.trained_share:.0f} % for training"
    )
    return splits.evaluation(split, people, figures | more, scores, labels, accepted, runs)


def _pieces(
    manifest: Manifest, person: str, kind: Kind, protocol: _Identification, seed: int
) -> list[Stretch]:
    rng, pieces = np.random.default_rng(seed), []
    for entry in manifest.people[person]:
        before_s = 0.0
        for values, rate_hz in splits.leads(manifest, [entry], kind):
            for start, end in protocol.cut(values, rate_hz, rng):
                pieces.append(_piece(entry, values[start:end], rate_hz, before_s + start / rate_hz))
            before_s += len(values) / rate_hz
    return pieces


def _try(
    method: OwnMethod, people: dict[str, list[Stretch]], protocol: _Identification, work: Work
) -> tuple[Floats, Indices]:
    """Each tested piece's score for each person, and whose it is."""
    rng, enrolled, tested, labels = np.random.default_rng(work.seed), [], [], []
    for label, (name, pieces) in enumerate(people.items()):
        shuffled = [pieces[index] for index in rng.permutation(len(pieces))]
        count = np.clip(round(protocol.trained_share * len(pieces)), 1, len(pieces) - 1)
        enrolled.append(Person(name, [shuffled[:count]], []))
        tested += shuffled[count:]
        labels += [label] * (len(pieces) - count)
    model = method.fit_background([enrolled], rng)
    evidence = method.accumulate(tested)
    columns = []
    for person in work.counted("testing", enrolled):
        columns.append(method.compare(method.enrol(person.enrolment, model, rng), model, evidence))
    return method.reported(np.column_stack(columns)), np.array(labels)
