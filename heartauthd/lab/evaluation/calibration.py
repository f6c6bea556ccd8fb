"""Fits a background model, and sets its thresholds on people whom it was not fitted on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.folds import split
from heartauthd.lab.evaluation.protocols import Corpus, count_enrolled
from heartauthd.lab.evaluation.trials import Trial, run_trials
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.background import Background, Calibration, Record, scoring_of
from heartauthd.matching.method import Arrays, Method
from heartauthd.matching.verification import settle
from heartauthd.signals.samples import Floats

_MIN_PEOPLE = 4
_FOLDS = 3
# Thresholds aim at this share of the stated rate: the next sensor and its wearers are unknown.
_MARGIN = 0.5
# Where records name no people, some of the "strangers" who pass are the owner again.
_MARGIN_IF_UNNAMED = 0.8
_MIN_TAIL = 10
# Impostors' attempts: for any threshold at all, and for one corpus to ask for its own.
MIN_IMPOSTORS, _MIN_IMPOSTORS_ALONE = 4, 30
# The share of owners' successful attempts that giving up early may cost.
_GIVEN_UP = 0.005
# The share of strangers who would be learned from one borrowed vouch.
LEARNED_FAR = 0.0025


class _Impostor(NamedTuple):
    """One attempt, scored by a model that had seen neither side."""

    corpus: int
    highest: float
    highest_in_resume: float
    windows: int


def fit(method: Method, corpora: Sequence[Corpus], seed: int, work: Work = SERIAL) -> Background:
    if (enrolled := count_enrolled(corpora)) < _MIN_PEOPLE:
        raise BadInput(
            f"a background model needs {_MIN_PEOPLE} people who can enrol, not {enrolled}"
        )
    calibration = _calibrate(method, corpora, seed, work) if method.calibrates else None
    names = tuple(corpus.name for corpus in corpora)
    record = Record(method.name, method.kind, names, calibration, scoring=scoring_of(method.name))
    return Background(record, _statistics(method, corpora, seed))


def _statistics(method: Method, corpora: Sequence[Corpus], seed: int) -> Arrays:
    return method.fit_background([corpus.people for corpus in corpora], np.random.default_rng(seed))


def _calibrate(method: Method, corpora: Sequence[Corpus], seed: int, work: Work) -> Calibration:
    """Each threshold is the strictest that any one sensor asks for."""
    count = min(_FOLDS, count_enrolled(corpora) // 2)
    folds = split(corpora, count, method.shuffles, np.random.default_rng(seed))
    by_fold = work.map("calibrating", _try_fold, [(method, *fold, seed) for fold in folds])
    genuine = [scores for owners, _ in by_fold for scores in owners]
    impostors = [attempt for _, strangers in by_fold for attempt in strangers]
    if len(impostors) < MIN_IMPOSTORS:
        raise BadInput("too few probes have usable signal to set a threshold")
    sensors = []
    for index, corpus in enumerate(corpora):
        own = [attempt for attempt in impostors if attempt.corpus == index]
        if len(own) >= _MIN_IMPOSTORS_ALONE:
            sensors.append((own, _MARGIN if corpus.named else _MARGIN_IF_UNNAMED))
    sensors = sensors or [(impostors, _MARGIN)]
    asked = [_thresholds_for(method, own, margin, len(sensors)) for own, margin in sensors]
    thresholds = {level: max(each[level] for each in asked) for level in Level}

    _, highest, in_resume, _ = np.concatenate([own for own, _ in sensors]).T
    # A resume gets one try, and only after a password: it takes the stated rate, over all wearers.
    resume = {v: threshold_for(in_resume, v.far) for v in Level} if method.resume_s else None
    reject = _reject_below(genuine, highest, thresholds[Level.LENIENT])
    return Calibration(thresholds, reject, resume)


def _thresholds_for(
    method: Method, impostors: Sequence[_Impostor], margin: float, sensors: int
) -> dict[Level, float]:
    _, highest, _, windows = np.array(impostors).T
    if method.long_attempts_score_higher and sensors == 1:
        # One corpus of restless people would otherwise set a threshold too low for still ones.
        highest = highest[windows >= np.median(windows)]
    elif method.long_attempts_score_higher:
        # The stillest of several sets it, by the weaker models of folds. That is margin enough.
        margin = 1.0
    return {level: threshold_for(highest, margin * level.far) for level in Level}


def _reject_below(genuine: Sequence[Floats], impostors: Floats, lenient: float) -> float:
    """The score below which hardly any owner's attempt recovers."""
    stops = ((scores, settle(scores, lenient).stopped_at) for scores in genuine)
    dips = [np.nanmin(scores[: stop + 1]) for scores, stop in stops if stop is not None]
    # With few owners that quantile is too high, so it never exceeds what most impostors score.
    most = float(np.quantile(impostors, 0.75))
    return min(most, float(np.quantile(dips, _GIVEN_UP))) if dips else most


def _try_fold(
    method: Method, rest: Sequence[Corpus], held: Sequence[Corpus], seed: int
) -> tuple[list[Floats], list[_Impostor]]:
    """The course of the scores in each owner's attempt, and the impostors' attempts."""
    background, genuine, impostors = _statistics(method, rest, seed), [], []
    for index, corpus in enumerate(held):
        for trial in run_trials(method, background, corpus.people):
            if trial.genuine:
                genuine.append(trial.scores)
            elif not np.isnan(trial.scores).all():
                highest = np.fmax.accumulate(trial.scores)
                in_resume = highest[_resume_end(method, trial)]
                impostors.append(_Impostor(index, highest[-1], in_resume, len(highest)))
    return genuine, impostors


def _resume_end(method: Method, trial: Trial) -> int:
    """The last window that a resume would hear. It waits at least for a first score."""
    if not method.resume_s:
        return -1
    used_s = np.cumsum([0, *(o.usable_s for o in trial.probe.observations[:-1])])
    return int(max(np.isnan(trial.scores).argmin(), (used_s < method.resume_s).sum() - 1))


def ecg_resume(thresholds: dict[Level, float]) -> dict[Level, float]:
    """A thief who takes the strap out of range gets the resume's try. An owner passes it easily."""
    strict, standard = thresholds[Level.STRICT], thresholds[Level.STANDARD]
    return {Level.STRICT: strict, Level.STANDARD: strict, Level.LENIENT: standard}


def threshold_for(impostors: Floats, far: float) -> float:
    """The score that this share of impostors reach. Beyond the data, the tail is exponential."""
    ordered = np.sort(impostors)[::-1]
    if far * len(ordered) >= _MIN_TAIL:
        return float(np.nextafter(ordered[int(far * len(ordered))], np.inf))
    count = min(_MIN_TAIL, len(ordered) - 1)
    # A tail's slope is steadier when taken over more of it than it starts from.
    wide = min(3 * _MIN_TAIL, len(ordered) - 1)
    slope = float((ordered[:wide] - ordered[wide]).mean())
    return float(np.nextafter(ordered[count] + slope * np.log(count / len(ordered) / far), np.inf))
