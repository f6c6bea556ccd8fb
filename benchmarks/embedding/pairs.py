"""Real hearts, each in two sittings: in batches to train on, and as people to calibrate with.

No corpus that may be shipped from has a second day, so the difference between the sittings is
made. Strangers are real, and only they set a threshold. No error rate is ever taken from these.
"""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from benchmarks.embedding import changes
from benchmarks.embedding.hearts import RealHeart, displaced, lead_weights, placement
from heartauthd.common.vocabulary import Protocol
from heartauthd.matching.method import Observation, Person, Probe, Sitting
from heartauthd.signals.samples import Floats, Indices

_NOISE = 1.2  # Of what a hand-held recording leaves in the mean of four beats.
_APART = 3.5  # Hearts lie differently in their chests: this many times as far as a strap moves.
# Of the change between sittings. Taught to forgive all of it, it also forgives healthy strangers.
_CHANGE = 0.5
_BEATS, _COHORT_CHANGE = 30, 0.6  # In each sitting of a cohort.
_FIRST_LOOK = 4  # Beats. An attempt then looks again after every two or three.


def usualness(hearts: Sequence[RealHeart]) -> Floats:
    """Each heart's rank, from 0 to 1, by how closely other hearts crowd around it.

    It stands in for health: people who wear straps are mostly well, and such hearts look alike.
    """
    shapes = np.array([heart.beats.mean(axis=0)[:, 30:105].ravel() for heart in hearts])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    closeness = np.sort(np.abs(shapes @ shapes.T), axis=1)[:, -2 - len(hearts) // 50]
    return np.asarray(closeness.argsort().argsort() / len(hearts))


class Pairs:
    """Batches from one corpus, each through one sensor and lead. One sitting is made of a heart's
    early beats, and the other of the late."""

    def __init__(self, hearts: Sequence[RealHeart], noises: Sequence[Floats]) -> None:
        self._noises = np.array([noise[:4].mean(axis=0) for noise in noises])
        self._quarters = np.array(
            [[part.mean(axis=0) for part in np.array_split(h.beats, 4)] for h in hearts]
        )
        self._periods_s = np.array([[heart.period_s] for heart in hearts])
        self._mixable = self._quarters.shape[2] > 1
        shares = 0.3 + usualness(hearts) ** 2  # The hard negatives come most often.
        self._shares = shares / shares.sum()

    def draw(self, count: int, rng: Generator) -> tuple[Floats, Floats]:
        count = min(count, len(self._shares))
        chosen = rng.choice(len(self._shares), count, replace=False, p=self._shares)
        change = changes.another_sensor(rng) + changes.other_hearts(count, rng)
        placed = displaced(placement(rng), np.full((count, 1), _APART), rng)
        far = np.exp(rng.normal(0.1, 0.45, (count, 1)))
        first, second = (
            changes.rows_after(
                change + changes.new_sittings(_CHANGE * far, rng),
                self._beats(chosen, half, displaced(placed, far, rng), rng),
                self._periods_s[chosen],
            )
            for half in (0, 2)
        )
        return first, second

    def _beats(self, chosen: Indices, half: int, placed: Floats, rng: Generator) -> Floats:
        mix = lead_weights(placed) if self._mixable else np.ones((len(chosen), 1))
        share = rng.uniform(0, 1, (len(chosen), 1, 1))
        mix = (np.concatenate([share, 1 - share], axis=1) * mix[:, None]).astype(np.float32)
        beats = np.einsum("nql,nqlt->nt", mix, self._quarters[chosen, half : half + 2])
        loudness = rng.exponential(_NOISE, (len(beats), 1)).astype(np.float32)
        noise = self._noises[rng.integers(len(self._noises), size=len(beats))]
        return beats + loudness * beats.std(axis=1, keepdims=True) * noise


def cohort(hearts: Sequence[RealHeart], noises: Sequence[Floats], rng: Generator) -> list[Person]:
    """People for fitting the judge and its thresholds. All wear one sensor in about one place.

    `noises` are what `hearts.noise_of` gives.
    """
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
    change = sensor + changes.new_sittings(_COHORT_CHANGE * far, rng)
    period_s = np.full((_BEATS, 1), heart.period_s)
    rows = changes.rows_after(change, beats.astype(np.float32), period_s).astype(np.float32)
    looks = np.split(rows, np.arange(_FIRST_LOOK, _BEATS, 2.4).astype(int))
    return [Observation(4.0 + 2 * n, 2.0 if n else 4.0, look) for n, look in enumerate(looks)]
