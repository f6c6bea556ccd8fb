"""The feed-forward network, with the thesis's best layout for each kind of feature."""

from itertools import pairwise

import numpy as np
from torch import nn

from heartauthd.lab.methods import networks
from heartauthd.lab.methods.cordes import Cordes, principal_axes, reduced
from heartauthd.matching.method import Arrays, nested, part
from heartauthd.signals.samples import Floats, Indices


class Ffnn(Cordes):
    def _network(self, width: int, classes: int) -> nn.Module:
        sizes = (width, 80, 90) if self.spectral else (width, 200)
        hidden: list[nn.Module] = []
        for inputs, outputs in pairwise(sizes):
            hidden += [nn.Linear(inputs, outputs), nn.Tanh(), nn.Dropout(0.5)]
        return nn.Sequential(*hidden, nn.Linear(sizes[-1], classes))

    def train(self, rows: Floats, labels: Indices, seed: int, brief: bool) -> Arrays:
        # Time features are not reduced: all 250 axes only turn them.
        model = principal_axes(rows, 70 if self.spectral else rows.shape[1])
        points, classes = reduced(model, rows), int(labels.max()) + 1
        model["axes"] = model["axes"] / points.std()
        size, epochs = (100, 200) if self.spectral else (10, 80)
        steps = networks.steps_for(len(rows), size, epochs, 600 if brief else 30_000)
        with networks.seeded(seed):
            network = self._network(points.shape[1], classes)
            networks.fit(network, networks.tensor(reduced(model, rows)), labels, size, steps, 0.001)
        return model | {"classes": np.array(classes)} | nested("network", networks.weights(network))

    def probabilities(self, model: Arrays, rows: Floats) -> Floats:
        network = self._network(len(model["axes"]), int(model["classes"]))
        networks.restore(network, part("network", model))
        return networks.probabilities(network, reduced(model, rows))
