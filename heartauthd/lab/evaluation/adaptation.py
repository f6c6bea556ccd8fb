"""Adapts the default method's shipped model to a site's people, by whitening and thresholds."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace
from scipy import stats

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.lab.evaluation.calibration import LEARNED_FAR, ecg_resume, threshold_for
from heartauthd.lab.evaluation.experiment import rates_of
from heartauthd.lab.evaluation.folds import Crossed, cross
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Calibration, Rates, Record, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.beats.whitening import fit_whitening
from heartauthd.matching.method import Arrays

# Thresholds aim at this share of the stated rate. Longer attempts, and templates that have learned
# more days, let more strangers in than a first recording does.
_SHARE = {Level.STRICT: 0.7, Level.STANDARD: 0.5, Level.LENIENT: 0.6}
_MIN_STRANGERS = 4
# How unlikely a site's false accepts must be, at the stated rate, for thresholds to be raised.
_SIGNIFICANCE = 0.01


class Shipped:
    """The shipped model, tried on a site's people."""

    def __init__(self, method: BeatShapes, corpora: Sequence[Corpus], work: Work) -> None:
        self._model = model = load_background(method.name, method.kind)
        stage = "trying the shipped model"
        self._crossed = cross(method, corpora, model.record, lambda _: model.arrays, work, stage)
        if sum(each.strangers().sum() for each in self._crossed) < _MIN_STRANGERS:
            raise BadInput("too few probes have usable signal to set a threshold")
        self.rates = _rates(self._crossed)

    def kept(self) -> Background:
        """With its thresholds, it keeps the rates that were measured at them."""
        record = self._model.record
        return Background(
            replace(record, measured=record.measured + self.rates), self._model.arrays
        )

    def raised(self) -> Background | None:
        """With higher thresholds, if the site's strangers clearly pass too often."""
        if any(_too_many_pass(each, level) for each in self._crossed for level in Level):
            return _calibrated(self._model, self._crossed)
        return None


def whitened(method: BeatShapes, corpora: Sequence[Corpus], work: Work) -> Background:
    shipped = load_background(method.name, method.kind)
    people = [person for corpus in corpora for person in corpus.people if person.enrolment]
    wearers = [(person.key, method.wearer(person, shipped.arrays)) for person in people]

    def without(keys: set[str]) -> Arrays:
        return fit_whitening([own for key, own in wearers if key not in keys], shipped.arrays)

    crossed = cross(method, corpora, shipped.record, without, work, "calibrating")
    return _calibrated(Background(shipped.record, without(set())), crossed)


def _too_many_pass(crossed: Crossed, level: Level) -> bool:
    """Two people's attempts on each other are much alike, so together they count as one."""
    strangers = crossed.attempts.where(crossed.strangers())
    sides = zip(strangers.owner, strangers.prober, strict=True)
    pairs, index = np.unique(["\0".join(sorted(pair)) for pair in sides], return_inverse=True)
    passed = np.sum(np.bincount(index, strangers.accepted_at(level)) / np.bincount(index))
    return bool(stats.binom.sf(int(passed) - 1, len(pairs), level.far) < _SIGNIFICANCE)


def _calibrated(model: Background, crossed: Sequence[Crossed]) -> Background:
    """With the site's thresholds, none of them below the model's own. Each attempt is counted at
    thresholds that were set without either of its two people."""
    floor, kind = model.record.calibration, model.record.kind
    assert floor

    def thresholds(without: Sequence[int] = ()) -> dict[Level, float]:
        return {
            level: max(floor.thresholds[level], _bar(crossed, _SHARE[level] * level.far, without))
            for level in Level
        }

    found, learn, resume = thresholds(), floor.learn, floor.resume
    if learn is not None:
        learn = max(learn, _bar(crossed, _SHARE[Level.STRICT] * LEARNED_FAR))
    if kind is Kind.ECG:
        resume = ecg_resume(found)
    elif resume:
        resume = {level: resume[level] + found[level] - floor.thresholds[level] for level in Level}
    rates = _rates([Crossed(c.corpus, c.judged(thresholds), c.folds) for c in crossed])
    names = tuple(dict.fromkeys([*model.record.corpora, *(each.corpus for each in crossed)]))
    calibration = Calibration(found, floor.reject, resume, learn)
    return Background(Record(model.record.method, kind, names, calibration, rates), model.arrays)


def _bar(crossed: Sequence[Crossed], far: float, without: Sequence[int] = ()) -> float:
    """The highest that any one corpus asks for."""
    bars = [-np.inf]
    for each in crossed:
        if len(scores := each.attempts.score[each.strangers(without)]) >= _MIN_STRANGERS:
            bars.append(threshold_for(scores, far))
    return max(bars)


def _rates(crossed: Sequence[Crossed]) -> tuple[Rates, ...]:
    return tuple(
        rates_of(c.corpus, Protocol(protocol), c.attempts.where(c.attempts.protocol == protocol))
        for c in crossed
        for protocol in sorted(set(c.attempts.protocol))
    )
