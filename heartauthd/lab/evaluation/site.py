"""A site's model: which one `background fit` makes, and which recordings it can be tested on."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind, Level
from heartauthd.lab.evaluation import adaptation
from heartauthd.lab.evaluation.experiment import corpora_to_fit, fit_and_measure
from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import SENSOR_FORMAT, Background, Origin, Rates, load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Method
from heartauthd.signals.samples import Samples

# With fewer people, the default method's thresholds are so uncertain that a fit may do harm.
MIN_TO_ADAPT = {Kind.ECG: 30, Kind.PPG: 12}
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
    fit = best_fit(method, manifests, corpora_to_fit(method, manifests, work), work)
    firsts = [(m, entries[0]) for m in manifests for entries in m.people.values()]
    origin = Origin.at(profile, (rate for first in firsts for rate in _rate_hz(*first)))
    record = fit.model.record
    digests: dict[str, list[str]] = {}
    for manifest in manifests if fit.made is not Made.KEPT else ():
        digests.setdefault(manifest.name, []).extend(sorted(_digests(manifest)))
    record = replace(record, format=SENSOR_FORMAT, origin=origin, recordings=digests)
    return Fit(Background(record, fit.model.arrays), fit.made, fit.rates, fit.shipped)


def best_fit(
    method: Method, manifests: Sequence[Manifest], corpora: Sequence[Corpus], work: Work
) -> Fit:
    """The default method gives up the shipped model only for one that serves the site better."""
    if not isinstance(method, BeatShapes):
        model = fit_and_measure(method, manifests, work, corpora)
        return Fit(model, Made.FITTED, model.record.measured)
    shipped = adaptation.Shipped(method, corpora, work)
    raised = shipped.raised()
    fit = Fit(shipped.kept(), Made.KEPT, shipped.rates, shipped.rates)
    if raised:
        fit = Fit(raised, Made.RAISED, raised.record.measured, shipped.rates)
    people = {person.key for corpus in corpora for person in corpus.people if person.enrolment}
    if len(people) < MIN_TO_ADAPT[method.kind]:
        return fit
    if method.kind is Kind.ECG:
        own = adaptation.whitened(method, corpora, work)
    else:
        own = fit_and_measure(method, manifests, work, corpora)
    tried = {(r.corpus, r.protocol) for r in fit.rates}
    alike = [r for r in own.record.measured if (r.corpus, r.protocol) in tried]
    if _refused(alike) < _refused(fit.rates) or (_holds(alike) and not _holds(fit.rates)):
        return Fit(own, Made.FITTED, own.record.measured, shipped.rates)
    return fit


def _refused(rates: Sequence[Rates]) -> float:
    """Over all levels and protocols. With no owner's probe, no model shows a gain."""
    shares = [share for r in rates for share in r.frr.values() if share is not None]
    return float(np.mean(shares)) if shares else 1.0


def _holds(rates: Sequence[Rates]) -> bool:
    return all((r.far[level] or 0) <= level.far for r in rates for level in Level)


def model_to_test(method: Method, manifest: Manifest, site: Path | None, remedy: str) -> Background:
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


def _rate_hz(manifest: Manifest, entry: Entry) -> Iterable[float]:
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
