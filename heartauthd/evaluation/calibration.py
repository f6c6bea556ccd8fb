"""Fits a background model, and sets its thresholds on people whom it was not fitted on."""

from collections.abc import Sequence

import numpy as np

from heartauthd.errors import BadInput
from heartauthd.evaluation.folds import split
from heartauthd.evaluation.protocols import Corpus
from heartauthd.evaluation.trials import run_trials
from heartauthd.evaluation.work import SERIAL, Work
from heartauthd.methods.background import Background, Calibration, Record
from heartauthd.methods.decision import settle
from heartauthd.methods.method import Arrays, Method
from heartauthd.signals.samples import Floats
from heartauthd.vocabulary import Level

LEAST_PEOPLE = 6
_FOLDS = 3
# Thresholds aim at this share of the stated rate: the next sensor and its wearers are unknown.
_MARGIN = 0.5
_LEAST_TAIL = 10
_LEAST_IMPOSTORS = 30
# The share of owners' successful attempts that giving up early may cost.
_GIVEN_UP = 0.005


def fit(method: Method, corpora: Sequence[Corpus], seed: int, work: Work = SERIAL) -> Background:
    enrolled = {person.key for corpus in corpora for person in corpus.people if person.enrolment}
    if len(enrolled) < LEAST_PEOPLE:
        raise BadInput(
            f"a background model needs {LEAST_PEOPLE} people who can enrol, and has {len(enrolled)}"
        )
    calibration = _calibrate(method, corpora, seed, work) if method.calibrates else None
    record = Record(method.name, method.kind, tuple(c.name for c in corpora), calibration)
    return Background(record, _statistics(method, corpora, seed))


def _statistics(method: Method, corpora: Sequence[Corpus], seed: int) -> Arrays:
    return method.fit_background([corpus.people for corpus in corpora], np.random.default_rng(seed))


def _calibrate(method: Method, corpora: Sequence[Corpus], seed: int, work: Work) -> Calibration:
    """Each threshold is the strictest that any one sensor asks for."""
    folds = split(corpora, _FOLDS, method.shuffles, np.random.default_rng(seed))
    tried = work.map("calibrating", _try_fold, [(method, *fold, seed) for fold in folds])
    by_corpus = [np.concatenate(scores) for scores in zip(*(i for i, _ in tried), strict=True)]
    sizeable = [scores for scores in by_corpus if len(scores) >= _LEAST_IMPOSTORS]
    sizeable = sizeable or [np.concatenate(by_corpus)]
    if len(sizeable[0]) < 4:
        raise BadInput("too few probes have usable signal to set a threshold")
    thresholds = {
        level: max(threshold_for(scores, _MARGIN * level.far) for scores in sizeable)
        for level in Level
    }
    lenient = thresholds[Level.LENIENT]
    outcomes = ((s, settle(s, lenient).stopped_at) for _, genuine in tried for s in genuine)
    dips = [np.nanmin(scores[: stop + 1]) for scores, stop in outcomes if stop is not None]
    # With few owners that quantile is too high, so it never exceeds what most impostors score.
    middle = float(np.quantile(np.concatenate(sizeable), 0.75))
    return Calibration(
        thresholds, min(middle, float(np.quantile(dips, _GIVEN_UP)) if dips else middle)
    )


def _try_fold(
    method: Method, rest: Sequence[Corpus], held: Sequence[Corpus], seed: int
) -> tuple[list[Floats], list[Floats]]:
    """Impostors' highest scores in each corpus, and the course of each owner's attempt."""
    background = _statistics(method, rest, seed)
    impostors, genuine = [], []
    for corpus in held:
        highest = []
        for trial in run_trials(method, background, corpus.people):
            if trial.genuine:
                genuine.append(trial.scores)
            elif len(trial.scores) and not np.isnan(best := np.fmax.reduce(trial.scores)):
                highest.append(best)
        impostors.append(np.array(highest))
    return impostors, genuine


def threshold_for(impostors: Floats, far: float) -> float:
    """The score that this share of impostors reach. Beyond the data, the tail is exponential."""
    ordered = np.sort(impostors)[::-1]
    if far * len(ordered) >= _LEAST_TAIL:
        return float(np.nextafter(ordered[int(far * len(ordered))], np.inf))
    count = min(_LEAST_TAIL, len(ordered) - 1)
    # A tail's slope is steadier when taken over more of it than it starts from.
    wide = min(3 * _LEAST_TAIL, len(ordered) - 1)
    slope = float((ordered[:wide] - ordered[wide]).mean())
    return float(np.nextafter(ordered[count] + slope * np.log(count / len(ordered) / far), np.inf))
