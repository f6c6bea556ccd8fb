"""Cuts recordings into single beats, each in every lead that was recorded.

Any other pair of electrodes is a mix of the eight leads of a clinical ECG.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import wfdb
from numpy.random import Generator

from heartauthd.lab.evaluation.manifest import Entry, Manifest
from heartauthd.lab.evaluation.work import Work
from heartauthd.signals import ecg
from heartauthd.signals.beats import sample_at
from heartauthd.signals.filters import Spectrum, without_hum
from heartauthd.signals.samples import Floats

RATE_HZ = 125.0
TIMES_S = np.arange(128) / RATE_HZ - 0.44
LEADS = ["i", "ii", "v1", "v2", "v3", "v4", "v5", "v6"]
_MIN_BEATS = 6
_BAND_HZ = (0.8, 48.0)  # Wider than the matcher's, which comes after a strap's own filters.


@dataclass(frozen=True)
class RealHeart:
    """`beats` is beats by leads by `TIMES_S`, in order of time."""

    key: str
    beats: Floats
    period_s: float


def read_hearts(manifest: Manifest, leads: Sequence[str] | None, work: Work) -> list[RealHeart]:
    """Everyone whose first WFDB record has enough clean beats. Without `leads`, all are read."""
    tasks = [(manifest.key(name), entries[0], leads) for name, entries in manifest.people.items()]
    return [heart for heart in work.map(f"reading {manifest.name}", _read, tasks) if heart]


def _read(key: str, entry: Entry, leads: Sequence[str] | None) -> RealHeart | None:
    traces = _traces(entry, leads)
    found = [beats for trace in traces if (beats := ecg.find_beats(*trace))]
    if not found:
        return None
    best = max(found, key=lambda beats: beats.quality)
    anchors_s, length_s = best.anchors_s[best.clean], len(best.trace) / best.rate_hz
    anchors_s = anchors_s[(anchors_s > 0.3) & (anchors_s < length_s - 0.5), None]
    if len(anchors_s) < _MIN_BEATS:
        return None
    bands = (Spectrum(*trace).band(*_BAND_HZ, 1000.0) for trace in traces)
    cut = np.stack([sample_at(band, 1000.0, anchors_s + TIMES_S) for band in bands], axis=1)
    return RealHeart(key, cut.astype(np.float32), best.period_s)


def _traces(entry: Entry, leads: Sequence[str] | None) -> list[tuple[Floats, float]]:
    """All leads in one reading, which a source, being one lead, cannot give."""
    name = str(entry.path.absolute().with_suffix(""))
    record = wfdb.read_record(name, layout="uniform", channel_names=leads)
    rate_hz, signals = record.metadata.fs, np.nan_to_num(record.signals.values)
    return [(without_hum(lead, rate_hz), rate_hz) for lead in signals.T]


def noise_of(heart: RealHeart) -> Floats:
    """What sets each beat of the first lead apart from their mean, in units of its size."""
    beats = heart.beats[:, 0]
    away_from_r = 1 - 0.8 * np.exp(-0.5 * (TIMES_S / 0.04) ** 2)  # There it is mostly the heart's.
    return np.asarray((beats - beats.mean(axis=0)) * away_from_r / beats.std(), np.float32)


_I, _II = np.eye(8)[:2]
_CHEST = np.eye(8)[2:]
_RIGHT_ARM = -(_I + _II) / 3  # Against the central terminal, as the chest leads are.


def _chest(place: Floats) -> Floats:
    """A column of places along the chest, from 0 for V1 to 5 for V6."""
    return np.maximum(1 - np.abs(place.clip(0, 5) - np.arange(6)), 0) @ _CHEST


def placement(rng: Generator) -> Floats:
    """The left electrode's place, the right one's share of V1, and the shares of leads I and II."""
    kind = rng.random()
    if kind < 0.6:  # A strap.
        return np.array([rng.uniform(1.8, 4.2), rng.uniform(0, 1), *rng.normal(0, 0.15, 2)])
    if kind < 0.8:  # Electrodes anywhere on the chest.
        return np.array([rng.uniform(0, 5), rng.uniform(0, 0.6), *rng.normal(0, 0.3, 2)])
    return np.array([4.5, 0.2, *rng.uniform(0, 6, 2)])  # Limbs.


def displaced(placements: Floats, far: Floats, rng: Generator) -> Floats:
    """`far` is a column, as in `changes.new_sittings`. Places are about 3 cm apart."""
    return placements + far * [0.15, 0.05, 0.06, 0.1] * rng.laplace(0, 0.7, (len(far), 4))


def lead_weights(placements: Floats) -> Floats:
    left, right, one, two = np.hsplit(placements, 4)
    return _chest(left) - right * _CHEST[0] - (1 - right) * _RIGHT_ARM + one * _I + two * _II
