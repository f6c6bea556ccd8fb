"""Fits a background model, and sets its thresholds on people whom it was not fitted on."""

from collections.abc import Sequence

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.folds import split
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.trials import run_trials
from heartauthd.lab.evaluation.work import SERIAL, Work
from heartauthd.matching.background import Background, Calibration, Record
from heartauthd.matching.decision import settle
from heartauthd.matching.method import Arrays, Method
from heartauthd.signals.samples import Floats

_MIN_PEOPLE = 4
_FOLDS = 3
# Thresholds aim at this share of the stated rate: the next sensor and its wearers are unknown.
_MARGIN = 0.5
# Where records name no people, some of the "strangers" who pass are the owner again.
_MARGIN_IF_UNNAMED = 0.8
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
    record = Record(method.name, method.kind, tuple(c.name for c in corpora), calibration)
    return Background(record, _statistics(method, corpora, seed))


def _statistics(method: Method, corpora: Sequence[Corpus], seed: int) -> Arrays:
    return method.fit_background([corpus.people for corpus in corpora], np.random.default_rng(seed))


def _calibrate(method: Method, corpora: Sequence[Corpus], seed: int, work: Work) -> Calibration:
    """Each threshold is the strictest that any one sensor asks for."""
    count = min(_FOLDS, len({p.key for c in corpora for p in c.people if p.enrolment}) // 2)
    folds = split(corpora, count, method.shuffles, np.random.default_rng(seed))
    tried = work.map("calibrating", _try_fold, [(method, *fold, seed) for fold in folds])
    by_corpus = [np.concatenate(scores) for scores in zip(*(i for i, _ in tried), strict=True)]
    large = [n for n, scores in enumerate(by_corpus) if len(scores) >= _MIN_IMPOSTORS]
    sizeable = [by_corpus[n] for n in large] or [np.concatenate(by_corpus)]
    shares = [_MARGIN if corpora[n].named else _MARGIN_IF_UNNAMED for n in large] or [_MARGIN]
    if len(sizeable[0]) < 4:
        raise BadInput("too few probes have usable signal to set a threshold")
    whole, short = ([scores[:, column] for scores in sizeable] for column in (0, 1))
    thresholds = _thresholds(whole, shares)
    # A resume gets one try, and only after a password: it takes the stated rate, over all wearers.
    resume = _thresholds([np.concatenate(short)], [1.0]) if method.resume_s else None
    lenient = thresholds[Level.LENIENT]
    outcomes = ((s, settle(s, lenient).stopped_at) for _, genuine in tried for s in genuine)
    dips = [np.nanmin(scores[: stop + 1]) for scores, stop in outcomes if stop is not None]
    # With few owners that quantile is too high, so it never exceeds what most impostors score.
    middle = float(np.quantile(np.concatenate(whole), 0.75))
    return Calibration(
        thresholds, min(middle, float(np.quantile(dips, _GIVEN_UP)) if dips else middle), resume
    )


def _thresholds(by_corpus: Sequence[Floats], shares: Sequence[float]) -> dict[Level, float]:
    return {
        level: max(
            threshold_for(scores, share * level.far)
            for scores, share in zip(by_corpus, shares, strict=True)
        )
        for level in Level
    }


def _try_fold(
    method: Method, rest: Sequence[Corpus], held: Sequence[Corpus], seed: int
) -> tuple[list[Floats], list[Floats]]:
    """Impostors' highest scores in each corpus, in a whole attempt and in one as short as a
    resume; and the course of each owner's attempt."""
    background = _statistics(method, rest, seed)
    impostors, genuine = [], []
    for corpus in held:
        highest = []
        for trial in run_trials(method, background, corpus.people):
            if trial.genuine:
                genuine.append(trial.scores)
            elif not np.isnan(trial.scores).all():
                used_s = np.cumsum([0, *(o.usable_s for o in trial.probe.observations[:-1])])
                short = trial.scores[
                    : max(
                        np.isnan(trial.scores).argmin() + 1, (used_s < (method.resume_s or 0)).sum()
                    )
                ]
                highest.append((np.nanmax(trial.scores), np.nanmax(short)))
        impostors.append(np.reshape(highest, (-1, 2)))
    return impostors, genuine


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
