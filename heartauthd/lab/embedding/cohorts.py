"""People for fitting the judge and its thresholds: real hearts, each in two sittings.

No corpus that may be shipped from has a second day, so the difference between the sittings is
made. Strangers are real, and only they set a threshold. No error rate is ever taken from these.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from heartauthd.common.vocabulary import Protocol
from heartauthd.lab.embedding import changes
from heartauthd.lab.embedding.hearts import RealHeart, displaced, lead_weights, placement
from heartauthd.matching.method import Observation, Person, Probe, Sitting
from heartauthd.signals.samples import Floats

_BEATS, _CHANGE = 30, 0.6
_FIRST_LOOK = 4  # Beats. An attempt then looks again after every two or three.


def cohort(hearts: Sequence[RealHeart], noises: Sequence[Floats], rng: Generator) -> list[Person]:
    """All wear one sensor in about one place. `noises` are what `hearts.noise_of` gives."""
    sensor, placed = changes.another_sensor(rng), placement(rng)
    people = []
    for heart in hearts:
        own = displaced(placed, np.full((1, 1), 2.0), rng)
        far = np.exp(rng.normal(-0.3, 0.5, (1, 1)))
        first, second = (
            _sitting(heart, half, sensor, displaced(own, far, rng), far, noises, rng)
            for half in np.array_split(heart.beats, 2)
        )
        people.append(Person(heart.key, [first], [Probe(second, Protocol.SAME_DAY)]))
    return people


def _sitting(
    heart: RealHeart,
    recorded: Floats,
    sensor: changes.Change,
    placed: Floats,
    far: Floats,
    noises: Sequence[Floats],
    rng: Generator,
) -> Sitting:
    mix = lead_weights(placed)[0] if recorded.shape[1] > 1 else np.ones(1)
    beats = np.resize(mix @ recorded, (_BEATS, recorded.shape[2]))
    noise = np.resize(noises[int(rng.integers(len(noises)))], beats.shape)
    beats = beats + rng.uniform(0.2, 1.2) * beats.std() * noise
    beats *= np.exp(0.12 * far * rng.laplace())
    change, period_s = (
        sensor + changes.new_sittings(_CHANGE * far, rng),
        np.full((_BEATS, 1), heart.period_s),
    )
    rows = changes.rows_after(change, beats.astype(np.float32), period_s).astype(np.float32)
    looks = np.split(rows, np.arange(_FIRST_LOOK, _BEATS, 2.4).astype(int))
    return [Observation(4.0 + 2 * n, 2.0 if n else 4.0, look) for n, look in enumerate(looks)]
