"""A site's model: which one `background fit` makes, and which recordings it can be tested on.

The default method adapts its shipped model, by thresholds and whitening. Others are fitted anew.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs
from scipy import stats

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.calibration import LEARNED_FAR, MIN_IMPOSTORS, threshold_for
from heartauthd.lab.evaluation.folds import FOLDS, MIN_PEOPLE, Crossed, cross, split
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.metrics import rates_by_protocol
from heartauthd.lab.evaluation.protocols import (
    Corpus,
    count_enrolled,
    load_corpus,
    load_for_fitting,
)
from heartauthd.lab.evaluation.trials import Attempts, judge, run_trials
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import (
    MAX_REFUSED,
    SENSOR_FORMAT,
    Background,
    Calibration,
    Origin,
    Rates,
    Record,
    load_background,
)
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.beats.embedding import fit_whitening
from heartauthd.matching.method import Method
from heartauthd.signals.samples import Samples

# With fewer people, the default method's thresholds are so uncertain that a fit may do harm.
MIN_TO_ADAPT = {Kind.ECG: 30, Kind.PPG: 12}
# Adapted thresholds aim at this share of the stated rate. Longer attempts, and templates that have
# learned more days, let more strangers in than a first recording does.
_MARGIN = {Level.STRICT: 0.7, Level.STANDARD: 0.5, Level.LENIENT: 0.6}
# How unlikely a site's false accepts must be, at the stated rate, for thresholds to be raised.
_SIGNIFICANCE = 0.01
# A level at which one sensor's owners are refused so often is beyond the method.
_HOPELESS = 0.97
_DIGESTED_BYTES = 2**16


class Made(Enum):
    FITTED = auto()
    # The shipped model, with higher thresholds or as it is.
    RAISED = auto()
    KEPT = auto()


@dataclass(frozen=True)
class Fit:
    """`rates` are the model's on the site's people, and `shipped` those of the shipped model."""

    model: Background
    made: Made
    rates: tuple[Rates, ...]
    shipped: tuple[Rates, ...] = ()


def fit_site(method: Method, manifests: Sequence[Manifest], profile: str | None, work: Work) -> Fit:
    corpora = [load_for_fitting(manifest, method, work) for manifest in manifests]
    if (enrolled := count_enrolled(corpora)) < MIN_PEOPLE:
        raise BadInput(f"a background needs {MIN_PEOPLE} people who can enrol, not {enrolled}")
    fit = best_fit(method, manifests, corpora, work)
    rates_hz, digests = [], dict[str, list[str]]()
    for manifest in manifests:
        for entries in manifest.people.values():
            rates_hz += _rate_hz(manifest, entries[0])
        if fit.made is not Made.KEPT:
            digests.setdefault(manifest.name, []).extend(sorted(_digests(manifest)))
    origin = Origin.at(profile, rates_hz)
    model = _amended(fit.model, format=SENSOR_FORMAT, origin=origin, recordings=digests)
    return replace(fit, model=model)


def _amended(model: Background, **fields: Any) -> Background:
    return Background(structs.replace(model.record, **fields), model.arrays)


def best_fit(
    method: Method, manifests: Sequence[Manifest], corpora: Sequence[Corpus], work: Work
) -> Fit:
    """The default method gives up the shipped model only for one that serves the site better."""
    if not isinstance(method, BeatShapes):
        model = fit_anew(method, manifests, corpora, work)
        return Fit(model, Made.FITTED, model.record.measured)
    shipped = load_background(method.name, method.kind)
    fit = _kept_or_raised(method, shipped, corpora, work)
    if count_enrolled(corpora) < MIN_TO_ADAPT[method.kind]:
        return fit
    if method.kind is Kind.ECG:
        own = _whitened(method, shipped, corpora, work)
    else:
        own = fit_anew(method, manifests, corpora, work)
    tried = {(r.corpus, r.protocol) for r in fit.rates}
    alike = [r for r in own.record.measured if (r.corpus, r.protocol) in tried]
    if _refused(alike) < _refused(fit.rates) or (_holds(alike) and not _holds(fit.rates)):
        return Fit(own, Made.FITTED, own.record.measured, fit.shipped)
    return fit


def _refused(rates: Sequence[Rates]) -> float:
    """Over all levels and protocols. With no owner's probe, no model shows a gain."""
    shares = [share for r in rates for share in r.frr.values() if share is not None]
    return float(np.mean(shares)) if shares else 1.0


def _holds(rates: Sequence[Rates]) -> bool:
    return all((r.far[level] or 0) <= level.far for r in rates for level in Level)


def fit_anew(
    method: Method, manifests: Sequence[Manifest], corpora: Sequence[Corpus], work: Work
) -> Background:
    """A model of everyone, carrying the error rates of models that were fitted in folds."""
    model = calibration.fit(method, corpora, work.seed, work)
    if calibrated := model.record.calibration:
        beyond = _levels_beyond(method, model, corpora, work)
        model = _amended(model, calibration=structs.replace(calibrated, beyond=beyond))
    tested = list(corpora)
    for manifest, corpus in zip(manifests, corpora, strict=True):
        # PPG is fitted within one wear, but users must hear how it does on another day too.
        has_later = any(len(entries) > 1 for entries in manifest.people.values())
        in_one_wear = any(q.protocol is Protocol.SAME_WEAR for p in corpus.people for q in p.probes)
        if method.kind is Kind.PPG and has_later and in_one_wear:
            tested.append(load_corpus(manifest, method, Protocol.ALL_SESSIONS, work))
    count = min(FOLDS, count_enrolled(corpora) // 2)
    folds = split(tested, count, method.shuffles, np.random.default_rng(work.seed))
    tasks = [(method, rest[: len(corpora)], held, work.seed) for rest, held in folds]
    by_fold, measured = work.map("measuring", _try_fold, tasks), []
    for corpus, *parts in zip(tested, *by_fold, strict=True):
        measured += rates_by_protocol(corpus.name, Attempts.joined(parts))
    return _amended(model, measured=tuple(measured))


def _try_fold(method: Method, rest: list[Corpus], held: list[Corpus], seed: int) -> list[Attempts]:
    model = calibration.fit(method, rest, seed)
    return [judge(run_trials(method, model.arrays, c.people), method, model) for c in held]


def _levels_beyond(
    method: Method, model: Background, corpora: Sequence[Corpus], work: Work
) -> tuple[Level, ...]:
    """Those at which the model refuses nearly all owners, or in one corpus all.

    They are the people whom it was fitted on, so it would do no better with others.
    """
    by_corpus = []
    for corpus in corpora:
        highest = [
            np.fmax.reduce(trial.scores, initial=-np.inf)
            for person in work.counted(f"trying the owners of {corpus.name}", corpus.people)
            for trial in run_trials(method, model.arrays, [person])
        ]
        by_corpus.append(np.array(highest))
    beyond = []
    for level in Level:
        threshold, _ = model.bounds(method, level)
        refused = [np.mean(scores < threshold) for scores in by_corpus if len(scores)]
        if refused and (min(refused) > MAX_REFUSED or max(refused) > _HOPELESS):
            beyond.append(level)
    return tuple(beyond)


def _kept_or_raised(
    method: Method, shipped: Background, corpora: Sequence[Corpus], work: Work
) -> Fit:
    """The shipped model, with higher thresholds if the site's strangers clearly pass too often."""
    crossed = cross(method, corpora, lambda _: shipped, work, "trying the shipped model")
    if sum(each.attempts.impostor.sum() for each in crossed) < MIN_IMPOSTORS:
        raise BadInput("too few probes have usable signal to set a threshold")
    rates = tuple(r for each in crossed for r in rates_by_protocol(each.corpus, each.attempts))
    if any(_too_many_pass(each.attempts, level) for each in crossed for level in Level):
        raised = _recalibrated(shipped, crossed)
        return Fit(raised, Made.RAISED, raised.record.measured, rates)
    # With its thresholds, it keeps the rates that were measured at them.
    return Fit(_amended(shipped, measured=shipped.record.measured + rates), Made.KEPT, rates, rates)


def _too_many_pass(attempts: Attempts, level: Level) -> bool:
    """Two people's attempts on each other are much alike, so together they count as one."""
    tried, passed = attempts.passes_by_pair(level, either_way=True)
    chance = stats.binom.sf(int(np.sum(passed / tried)) - 1, len(tried), level.far)
    return bool(chance < _SIGNIFICANCE)


def _whitened(
    method: BeatShapes, shipped: Background, corpora: Sequence[Corpus], work: Work
) -> Background:
    people = [person for corpus in corpora for person in corpus.people if person.enrolment]
    wearers = [(person.key, method.wearer(person, shipped.arrays)) for person in people]

    def without(keys: set[str]) -> Background:
        kept = [wearer for key, wearer in wearers if key not in keys]
        return Background(shipped.record, fit_whitening(kept, shipped.arrays))

    return _recalibrated(without(set()), cross(method, corpora, without, work, "calibrating"))


def _recalibrated(model: Background, crossed: Sequence[Crossed]) -> Background:
    """With the site's thresholds, none of them below the model's own. Each attempt is counted at
    thresholds that were set without either of its two people."""
    floor, kind = model.record.calibration, model.record.kind
    assert floor

    def at_least(own: float, far: float, without: Sequence[int] = ()) -> float:
        """The highest threshold that any one corpus asks for."""
        by_corpus = (each.impostor_scores(without) for each in crossed)
        return max([own, *(threshold_for(s, far) for s in by_corpus if len(s) >= MIN_IMPOSTORS)])

    def thresholds(without: Sequence[int] = ()) -> dict[Level, float]:
        return {v: at_least(floor.thresholds[v], _MARGIN[v] * v.far, without) for v in Level}

    found, learn, resume = thresholds(), floor.learn, floor.resume
    if learn is not None:
        learn = at_least(learn, _MARGIN[Level.STRICT] * LEARNED_FAR)
    if kind is Kind.ECG:
        resume = calibration.ecg_resume(found)
    elif resume:
        resume = {level: resume[level] + found[level] - floor.thresholds[level] for level in Level}
    rates = tuple(r for c in crossed for r in rates_by_protocol(c.corpus, c.judged(thresholds)))
    names = tuple(dict.fromkeys([*model.record.corpora, *(each.corpus for each in crossed)]))
    calibrated = Calibration(found, floor.reject, resume, learn)
    return Background(Record(model.record.method, kind, names, calibrated, rates), model.arrays)


def model_to_test(method: Method, manifest: Manifest, site: Path, remedy: str) -> Background:
    """The model that an enrolment from these recordings would get. It must not have seen them."""
    first = next(iter(manifest.people.values()))[0]
    origin = Origin.at(None, _rate_hz(manifest, first))
    model = load_background(method.name, method.kind, site, origin)
    record, name = model.record, manifest.name.partition("@")[0]
    # Two of a site's manifests may well have one name, so its recordings are known by content.
    by_name = (c.partition("@")[0] for c in record.corpora if c not in record.recordings)
    seen = {digest for digests in record.recordings.values() for digest in digests}
    if name in by_name or (seen and not seen.isdisjoint(_digests(manifest))):
        raise BadInput(f"the installed model was fitted on {manifest.name}", remedy)
    return model


def _rate_hz(manifest: Manifest, entry: Entry) -> list[float]:
    """That of its first samples, if it has any."""
    for event in manifest.open(entry).events():
        if isinstance(event, Samples):
            return [event.rate_hz]
    return []


def _digests(manifest: Manifest) -> set[str]:
    return {_digest(entry.path) for entries in manifest.people.values() for entry in entries}


def _digest(path: Path) -> str:
    """Of the start of its files. A WFDB header has the record's name and its samples' checksum."""
    digest = hashlib.sha256()
    files = sorted(path.iterdir()) if path.is_dir() else [path, Path(f"{path}.hea")]
    for file in filter(Path.is_file, files):
        try:
            with file.open("rb") as binary:
                digest.update(binary.read(_DIGESTED_BYTES))
        except OSError as error:
            raise BadInput(f"cannot read {file}: {error.strerror}") from error
    return digest.hexdigest()[:16]
