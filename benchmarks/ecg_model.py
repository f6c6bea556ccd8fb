"""Trains the shipped ECG model: the embedding, then the judge and thresholds on other people.

With --keep-embedding, only the latter. `python -m benchmarks.accuracy` then measures it.
"""

import sys

import numpy as np

from benchmarks import corpora, thresholds
from benchmarks.embedding.hearts import LEADS, noise_of, read_hearts
from benchmarks.embedding.pairs import Pairs, cohort, usualness
from heartauthd.common.locations import shipped
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.lab.evaluation import calibration
from heartauthd.lab.evaluation.protocols import Corpus
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.background import Background, Record, file_name
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Arrays

_STEPS = 3_000
_STRAPS = 3
_SEED = 0


def train_embedding(work: Work) -> Arrays:
    from benchmarks.embedding.training import train

    held = read_hearts(corpora.fifths("handheld", 2, 3), None, work)
    noises = [noise_of(heart) for heart in held]
    clinical = Pairs(read_hearts(corpora.fifths("twelve-lead", 0, 2, 3, 4), LEADS, work), noises)
    return train([Pairs(held, noises).draw, clinical.draw, clinical.draw], _STEPS, _SEED)


def fit(network: Arrays | None, work: Work) -> Background:
    """On hearts that the embedding never saw. Fifth 4 of `handheld` stays out of everything."""
    held = read_hearts(corpora.fifths("handheld", 1), None, work)
    clinical = read_hearts(corpora.fifths("twelve-lead", 1), LEADS, work)
    clinical += read_hearts(corpora.manifest("ludb"), LEADS, work)
    alike = [
        heart for heart, rank in zip(clinical, usualness(clinical), strict=True) if rank >= 0.5
    ]
    noises, rng = [noise_of(heart) for heart in held], np.random.default_rng(_SEED)
    cohorts = [
        Corpus("handheld", cohort(held, noises, rng), named=False),
        Corpus("twelve-lead", cohort(clinical[::2], noises, rng)),
        *(Corpus("twelve-lead", cohort(alike, noises, rng)) for _ in range(_STRAPS)),
    ]
    fitted = calibration.fit(BeatShapes(DEFAULT_METHOD, Kind.ECG, network), cohorts, _SEED, work)
    names = ("handheld", "twelve-lead", "ludb")
    record = Record(DEFAULT_METHOD, Kind.ECG, names, thresholds.raised(fitted, work))
    return Background(record, fitted.arrays)


def main(train: bool) -> None:
    work = Work()
    model = fit(train_embedding(work) if train else None, work)
    (shipped("backgrounds") / file_name(DEFAULT_METHOD, Kind.ECG)).write_bytes(model.to_bytes())
    print(str(model.record.calibration).partition(", set_on")[0])


if __name__ == "__main__":
    main(train="--keep-embedding" not in sys.argv)
