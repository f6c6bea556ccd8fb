"""A researcher's own method under a paper's protocol.

The paper says how the signal is cut and split. The method is given each piece as it was recorded.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.delineation import R_PEAK, delineate
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.metrics import Evaluation
from heartauthd.lab.evaluation.own_method import Example, Model, OwnMethod, Stretch
from heartauthd.lab.evaluation.papers import published, santos
from heartauthd.lab.evaluation.papers.identification import (
    Cut,
    Lead,
    Scored,
    read_items,
    some_of,
    with_enough,
)
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.method import Person
from heartauthd.signals.samples import Floats


def _sequences(lead: Lead, _rng: Generator) -> Iterable[slice]:
    return lead.spans(round(10 * lead.rate_hz))


def _records(lead: Lead, _rng: Generator) -> Iterable[slice]:
    count = int(np.ceil(len(lead.values) / lead.rate_hz / published.CORDES_RECORD_S))
    return lead.spans(len(lead.values) // count)


def _blind_windows(lead: Lead, rng: Generator) -> Iterable[slice]:
    size = round(2 * lead.rate_hz)
    starts = rng.integers(len(lead.values) - size + 1, size=published.LYNN_WINDOWS)
    return [slice(at, at + size) for at in starts]


def _beats(lead: Lead, _rng: Generator) -> Iterable[slice]:
    """The span of Lim's 500 samples at 360 Hz, with R at the 240th."""
    size = round(500 / 360 * lead.rate_hz)
    peaks_s = delineate(lead.values, lead.rate_hz).times_s[:, R_PEAK]
    starts = np.rint((peaks_s - 240 / 360) * lead.rate_hz).astype(int)
    return [slice(at, at + size) for at in starts if 0 <= at <= len(lead.values) - size]


@dataclass(frozen=True)
class _Protocol:
    pieces: str
    spans: Cut[slice]
    trained_share: float
    runs: int = 1
    classes: int | None = None

    def cut(self, lead: Lead, rng: Generator) -> list[Stretch]:
        return [_piece(lead, span) for span in self.spans(lead, rng)]


_PROTOCOLS = {
    "lim_hmm": _Protocol("10 s sequences", _sequences, 0.7, published.HMM_RUNS),
    "lim_dbn": _Protocol("beats", _beats, 0.3),
    "lynn": _Protocol("overlapping 2 s windows", _blind_windows, 0.5, 1, published.LYNN_CLASSES),
    "cordes": _Protocol("records", _records, 0.7, published.CORDES_RUNS),
}


def _piece(lead: Lead, span: slice) -> Stretch:
    entry, values, rate_hz = lead.entry, lead.values[span], float(lead.rate_hz)
    start_s = lead.start_s + span.start / rate_hz
    example = Example(values.astype(float), rate_hz, entry.person, entry.session, entry.day)
    label = f"{entry.name_from(round(start_s, 3))} (person {entry.person})"
    return Stretch(start_s, len(values) / rate_hz, label=label, content=example)


def as_santos(method: OwnMethod, study: santos.Study, record_s: int) -> Evaluation:
    """The records are those of `acdct`, and his five classifiers judge the method's vectors."""
    windows, pieces = study.read_windows(method.kind, record_s), []
    for entry, window in windows.usable:
        lead = Lead(entry, window.start_s, window.values[:, 0], window.rate_hz)
        size = int(record_s * window.rate_hz)
        for index in range(santos.records_in_window(record_s)):
            pieces.append(_piece(lead, slice(index * size, (index + 1) * size)))
    names = np.array([piece.example.person for piece in pieces], object)
    study.owners_among(names)  # A corpus that is too small is refused at once.

    def vectors(train: Iterable[int]) -> list[Floats | None]:
        model = Model(method.code)
        if method.code.is_fitted:
            model.fit([pieces[index].example for index in train])
        return [model.embed(piece.example, piece.label) for piece in pieces]

    # All owners share the folds, so that a method is fitted once for each.
    folds = study.split(names)
    if method.code.is_fitted:
        by_fold = [vectors(train) for train, _ in study.work.counted("fitting", folds)]
    else:
        by_fold = [vectors([])]
    decided = np.array([[vector is not None for vector in each] for each in by_fold]).all(axis=0)
    if not decided.any():
        raise BadInput(f"the method {method.name} decided on no record of {study.manifest.name}")
    rows = [np.array([each[i] for i in np.flatnonzero(decided)], np.float32) for each in by_fold]
    kept = []
    for index, (_, test) in enumerate(folds):
        tested = np.isin(np.flatnonzero(decided), test)
        kept.append((rows[index % len(rows)], np.flatnonzero(~tested), np.flatnonzero(tested)))
    undecided = 1 - (1 - windows.undecided) * float(decided.mean())
    return study.classify(names[decided], lambda _: kept, undecided)


def identify(
    method: OwnMethod, manifest: Manifest, paper: str, quick: bool, work: Work
) -> Evaluation:
    """Each piece is given to the person whose template it is most like."""
    if paper == "lim_dbn" and method.kind is not Kind.ECG:
        raise BadInput(f"the protocol lim-dbn cuts ECG into beats, and {manifest.name} is PPG")
    protocol = _PROTOCOLS[paper]
    chosen = some_of(manifest, protocol.classes, np.random.default_rng(work.seed))
    read = read_items(chosen, method.kind, protocol.cut, work)
    people = with_enough(manifest, read, 2, protocol.pieces)
    runs, share = 1 if quick else protocol.runs, protocol.trained_share
    scored = Scored.joined([_try(method, people, share, run, work) for run in range(runs)])
    undecided = np.isnan(scored.scores).all(axis=1)
    if undecided.all():
        raise BadInput(f"the method {method.name} decided on none of the {protocol.pieces}")
    more = {"undecided": float(undecided.mean()), "variants": {method.name: scored.figures()}}
    split = (
        f"{runs} random split(s) of the {protocol.pieces} of {len(people)} people, "
        f"{100 * share:.0f} % for training"
    )
    return scored.evaluation(split, people, more, runs)


def _try(
    method: OwnMethod, people: dict[str, list[Stretch]], share: float, run: int, work: Work
) -> Scored:
    rng, enrolled, tested, labels = np.random.default_rng(work.seed + run), [], [], []
    for label, (name, pieces) in enumerate(people.items()):
        shuffled = [pieces[index] for index in rng.permutation(len(pieces))]
        count = np.clip(round(share * len(pieces)), 1, len(pieces) - 1)
        enrolled.append(Person(name, [shuffled[:count]], []))
        tested += shuffled[count:]
        labels += [label] * (len(pieces) - count)
    model = method.fit_background([enrolled], rng)
    evidence = method.accumulate(tested)
    columns = []
    for person in work.counted("testing", enrolled):
        columns.append(method.compare(method.enrol(person.enrolment, model, rng), model, evidence))
    return Scored.by_best(method.reported(np.column_stack(columns)), np.array(labels))
