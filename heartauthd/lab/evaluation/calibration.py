"""Fits a background model, and sets its thresholds on people whom it was not fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from msgspec import structs

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.folds import split
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.trials import Trial, run_trials
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.background import MAX_REFUSED, Background, Calibration, Record, scoring_of
from heartauthd.matching.method import Arrays, Method
from heartauthd.matching.verification import settle
from heartauthd.signals.samples import Floats

_MIN_PEOPLE = 4
_FOLDS = 3
# Thresholds aim at this share of the stated rate: the next sensor and its wearers are unknown.
_MARGIN = 0.5
# Where records name no people, some of the "strangers" who pass are the owner again.
_MARGIN_IF_UNNAMED = 0.8
# A level at which one sensor's owners are refused so often is beyond the method.
_HOPELESS = 0.97
_MIN_TAIL = 10
_MIN_IMPOSTORS = 30
# The share of owners' successful attempts that giving up early may cost.
_GIVEN_UP = 0.005
# The share of strangers who would be learned from one borrowed vouch.
LEARNED_FAR = 0.0025


def fit(method: Method, corpora: Sequence[Corpus], seed: int, work: Work = SERIAL) -> Background:
    enrolled = {person.key for corpus in corpora for person in corpus.people if person.enrolment}
    if len(enrolled) < _MIN_PEOPLE:
        raise BadInput(
            f"a background model needs {_MIN_PEOPLE} people who can enrol, not {len(enrolled)}"
        )
    calibration = _calibrate(method, corpora, seed, work) if method.calibrates else None
    names = tuple(corpus.name for corpus in corpora)
    record = Record(method.name, method.kind, names, calibration, scoring=scoring_of(method.name))
    return Background(record, _statistics(method, corpora, seed))


def _statistics(method: Method, corpora: Sequence[Corpus], seed: int) -> Arrays:
    return method.fit_background([corpus.people for corpus in corpora], np.random.default_rng(seed))


@dataclass
class _Tried:
    """One corpus's attempts, each scored by a model that had seen neither side."""

    # For each impostor's attempt: its highest score, that in a resume's time, and its windows.
    impostors: list[tuple[float, float, int]] = field(default_factory=list)
    # The course of the scores in each owner's attempt.
    genuine: list[Floats] = field(default_factory=list)
    named: bool = True

    @classmethod
    def joined(cls, parts: Sequence["_Tried"]) -> "_Tried":
        impostors = [attempt for each in parts for attempt in each.impostors]
        genuine = [scores for each in parts for scores in each.genuine]
        return cls(impostors, genuine, all(each.named for each in parts))


def _calibrate(method: Method, corpora: Sequence[Corpus], seed: int, work: Work) -> Calibration:
    """Each threshold is the strictest that any one sensor asks for."""
    count = min(_FOLDS, len({p.key for c in corpora for p in c.people if p.enrolment}) // 2)
    folds = split(corpora, count, method.shuffles, np.random.default_rng(seed))
    by_fold = work.map("calibrating", _try_fold, [(method, *fold, seed) for fold in folds])
    by_corpus = [_Tried.joined(parts) for parts in zip(*by_fold, strict=True)]
    everyone = _Tried.joined(by_corpus)
    if len(everyone.impostors) < 4:
        raise BadInput("too few probes have usable signal to set a threshold")
    sensors = [each for each in by_corpus if len(each.impostors) >= _MIN_IMPOSTORS]
    sensors = sensors or [replace(everyone, named=True)]
    asked = [_thresholds_for(method, each, len(sensors)) for each in sensors]
    thresholds = {level: max(each[level] for each in asked) for level in Level}

    whole, short, _ = np.array(_Tried.joined(sensors).impostors).T
    # A resume gets one try, and only after a password: it takes the stated rate, over all wearers.
    resume = {v: threshold_for(short, v.far) for v in Level} if method.resume_s else None
    reject = _reject_below(everyone.genuine, whole, thresholds[Level.LENIENT])
    return Calibration(thresholds, reject, resume)


def with_levels_beyond(
    method: Method, model: Background, corpora: Sequence[Corpus], work: Work
) -> Background:
    """Notes the levels at which the model refuses nearly all owners, or in one corpus all.

    They are the people whom it was fitted on, so it would do no better with others.
    """
    if not (calibration := model.record.calibration):
        return model
    refused: dict[Level, list[float]] = {level: [] for level in Level}
    for corpus in corpora:
        highest = [
            np.fmax.reduce(trial.scores, initial=-np.inf)
            for person in work.counted(f"trying the owners of {corpus.name}", corpus.people)
            for trial in run_trials(method, model.arrays, [person])
        ]
        for level in Level if highest else ():
            refused[level].append(float(np.mean(np.less(highest, calibration.thresholds[level]))))
    beyond = tuple(
        level
        for level, each in refused.items()
        if each and (min(each) > MAX_REFUSED or max(each) > _HOPELESS)
    )
    calibration = structs.replace(calibration, beyond=beyond)
    return Background(structs.replace(model.record, calibration=calibration), model.arrays)


def _thresholds_for(method: Method, tried: _Tried, sensors: int) -> dict[Level, float]:
    highest, _, windows = np.array(tried.impostors).T
    share = _MARGIN if tried.named else _MARGIN_IF_UNNAMED
    if method.long_attempts_score_higher and sensors == 1:
        # One corpus of restless people would otherwise set a threshold too low for still ones.
        highest = highest[windows >= np.median(windows)]
    elif method.long_attempts_score_higher:
        # The stillest of several sets it, by the weaker models of folds. That is margin enough.
        share = 1.0
    return {level: threshold_for(highest, share * level.far) for level in Level}


def _reject_below(genuine: Sequence[Floats], impostors: Floats, lenient: float) -> float:
    """The score below which hardly any owner's attempt recovers."""
    stops = ((scores, settle(scores, lenient).stopped_at) for scores in genuine)
    dips = [np.nanmin(scores[: stop + 1]) for scores, stop in stops if stop is not None]
    # With few owners that quantile is too high, so it never exceeds what most impostors score.
    most = float(np.quantile(impostors, 0.75))
    return min(most, float(np.quantile(dips, _GIVEN_UP))) if dips else most


def _try_fold(
    method: Method, rest: Sequence[Corpus], held: Sequence[Corpus], seed: int
) -> list[_Tried]:
    background = _statistics(method, rest, seed)
    by_corpus = []
    for corpus in held:
        tried = _Tried(named=corpus.named)
        for trial in run_trials(method, background, corpus.people):
            scores = trial.scores
            if trial.genuine:
                tried.genuine.append(scores)
            elif not np.isnan(scores).all():
                highest = np.fmax.accumulate(scores)
                tried.impostors.append(
                    (highest[-1], highest[_resume_end(method, trial)], len(scores))
                )
        by_corpus.append(tried)
    return by_corpus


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
