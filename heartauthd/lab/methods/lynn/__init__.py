"""The convolutional and recurrent networks of Lynn (2020). A name's suffix counts its beats."""

from collections.abc import Sequence

import numpy as np
from torch import nn

from heartauthd.common.vocabulary import Kind
from heartauthd.lab.methods import intruders, networks
from heartauthd.lab.methods.closed_set import ClosedSet
from heartauthd.lab.methods.lynn import inputs
from heartauthd.lab.methods.lynn.architectures import Convolutional, Recurrent
from heartauthd.matching.method import COHORT, Arrays, Cohort, nested, part
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Floats, Indices

_BATCH = 150
_WINDOWS_PER_S = 2


class Lynn(ClosedSet):
    windowing = Windowing(15, 15, 5)  # Nine beats of a slow heart.
    least_enrolment_s = 15.0

    def __init__(self, name: str, kind: Kind) -> None:
        super().__init__(name, kind)
        self._cell, _, beats = name.partition("-")
        self.beats = int(beats or 0)

    def rows(self, values: Floats, rate_hz: float) -> Floats:
        if self.beats:
            return inputs.beat_groups(values, rate_hz, self.beats)
        count = round(len(values) / rate_hz * _WINDOWS_PER_S)
        return inputs.blind_windows(values, rate_hz, count, np.random.default_rng(0))

    def fit_background(self, cohorts: Sequence[Cohort], rng: np.random.Generator) -> Arrays:
        """Of a group's first beat alone: the others are much like it."""
        people = [
            rows[:, : inputs.BEAT if self.beats else None]
            for rows in intruders.balanced_rows(cohorts, rng)
        ]
        return intruders.fit_mixture(people, rng)

    def intruders(self, background: Arrays, own: Floats, rng: np.random.Generator) -> Floats:
        if COHORT in background or not self.beats:
            return super().intruders(background, own, rng)
        first = own[:, : inputs.BEAT]
        return own + np.tile(super().intruders(background, first, rng) - first, self.beats)

    def _network(self, width: int, classes: int) -> nn.Module:
        channels = 1 if self.beats else inputs.COMPONENTS
        if self._cell == "cnn":
            return Convolutional(channels, width // channels, classes)
        return Recurrent(
            self._cell, inputs.BEAT_FRAME if self.beats else inputs.LAG_FRAME * channels, classes
        )

    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        centre, classes = rows.mean(axis=0), int(labels.max()) + 1
        scale = np.array((rows - centre).std())
        size, steps = (
            (50, 60) if brief else (_BATCH, networks.steps_for(len(rows), _BATCH, 150, 2500))
        )
        with networks.seeded(seed):
            network = self._network(rows.shape[1], classes)
            networks.fit(
                network,
                networks.tensor((rows - centre) / scale),
                labels,
                size,
                steps,
                0.003 if brief else 0.001,
            )
        return {
            "centre": centre,
            "scale": scale,
            "classes": np.array(classes),
            **nested("network", networks.weights(network)),
        }

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        network = networks.restored(
            self._network(rows.shape[1], int(model["classes"])), part("network", model)
        )
        return networks.probabilities(network, (rows - model["centre"]) / model["scale"])
