"""A watch that broadcasts its heart rate, and nothing else."""

import numpy as np

from tests.rigs.band import HEART_RATE, Band
from tests.rigs.wearers import Wearer


class Watch(Band):
    name, rate_hz, noise, pairs = "Forerunner 265", 1, 1, False

    def __init__(self, address="C0:FF:EE:00:00:01"):
        super().__init__(Wearer(np.zeros(2), 1, np.ones(2), 1), address)

    @property
    def streaming(self):
        return HEART_RATE in self.subscribed
