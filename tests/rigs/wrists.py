"""What the sensors of an emulated Bangle.js sense, sample by sample and as unevenly as they do."""

import csv
import gzip
import math
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from heartauthd.common.vocabulary import Kind
from tests.rigs.wearers import Wearer

# The driver sends samples for this long after the skin has gone, and takes this long to find it.
DRIVER_OFF_S, DRIVER_ON_S = 3.0, 1.0
AT_REST = np.array([[0.0, 0.03, 0.3, -0.95], [0.08, 0.03, 0.3, -0.95]])


@dataclass(frozen=True, eq=False)
class Wrist:
    """Rows of a time and a value, and of a time and three axes. Each starts again at its end."""

    ppg: np.ndarray
    accel: np.ndarray

    @classmethod
    @cache
    def recorded(cls, path):
        """One of the logs of a real watch."""
        with gzip.open(path, "rt") as file:
            rows = [[cell.strip() for cell in row] for row in csv.reader(file)][1:]
        ppg = np.array([(row[0], row[6]) for row in rows if row[6:] and row[6]], float)
        accel = np.array([row[:4] for row in rows if row[3:] and row[1]], float)
        for table in (ppg, accel):
            table[:, 0] = (table[:, 0] - table[0, 0]) / 1000
        return cls(ppg, accel)

    @classmethod
    @cache
    def simulated(cls):
        """One sample in twenty is dropped, as in the real logs."""
        values = Wearer.simulated("alice", Kind.PPG, duration_s=300).heart_at(25)
        rows = np.column_stack([np.arange(len(values)) / 25, 3000 + 150 * values / values.std()])
        return cls(rows[np.random.default_rng(0).random(len(rows)) > 0.05].round(2), AT_REST)

    @classmethod
    def seated(cls):
        """A real wrist's pulse if the recordings are there. The arm is still, or a login would
        depend on its moment."""
        if not (corpora := os.environ.get("HEARTAUTH_CORPORA")):
            return cls.simulated()
        real = cls.recorded(Path(corpora, "bangle", "two-bangle2-tickrx2-sitting.csv.gz"))
        return cls(real.ppg, AT_REST)

    @classmethod
    def noise(cls, counts):
        """No pulse. With a few counts it is a table that passes the sensor's test for skin."""
        values = np.random.default_rng(0).normal(3000, counts, 5000).round()
        return cls(np.column_stack([np.arange(len(values)) / 25, values]), AT_REST)

    def between(self, stream, start_s, end_s):
        table = getattr(self, stream)
        length_s = table[-1, 0] + table[1, 0]
        for lap in range(int(start_s // length_s), int(end_s // length_s) + 1):
            times_s = table[:, 0] + lap * length_s
            first, last = np.searchsorted(times_s, (start_s, end_s))
            yield from zip(
                times_s[first:last].tolist(), table[first:last, 1:].tolist(), strict=True
            )


class Sensors:
    """The drivers of one watch. espruino/sensors.js is their other half."""

    def __init__(self, watch):
        self._watch, self.sensing, self._booted_s = watch, False, 0.0

    def wear(self, wrist):
        self._wrist, self._worn_s, self._off_s = wrist, self._watch.clock_s, math.inf

    def take_off(self):
        self._off_s = self._watch.clock_s

    def steps(self, start_s, end_s):
        since_s, wrist = self._worn_s, self._wrist
        # After a change of app, the driver has forgotten the skin and sends samples regardless.
        forgot = self._booted_s > self._off_s
        for time_s, (value,) in wrist.between("ppg", start_s - since_s, end_s - since_s):
            at_s = time_s + since_s
            if self.sensing and (forgot or at_s < self._off_s + DRIVER_OFF_S):
                wearing = not forgot and at_s > self._booted_s + DRIVER_ON_S
                yield at_s, "ppg", [round(value), wearing]
        if self._watch.connected:
            for time_s, axes in wrist.between("accel", start_s - since_s, end_s - since_s):
                if self._watch._walking:
                    axes = [0.25 * math.sin(5.5 * time_s), 1 + 0.3 * math.sin(11 * time_s), 0.1]
                yield time_s + since_s, "accel", [round(axis, 4) for axis in axes]

    def noted(self, at_s, what, data):
        if what == "boot":
            self._booted_s = at_s
        elif what == "sensing":
            self.sensing = data
