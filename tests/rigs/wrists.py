"""What the sensors of an emulated Bangle.js sense, sample by sample and as unevenly as they do."""

import csv
import gzip
import math
import os
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from heartauthd.common.vocabulary import Kind
from tests.rigs.wearers import Wearer

AT_REST = np.array([[0.0, 0.03, 0.3, -0.95], [0.08, 0.03, 0.3, -0.95]])
# Where `bangle-hours/table` lies on a surface, by the corpus's notes.
ON_THE_TABLE_S = ((8, 28), (47, 72), (94, 105))
# Where a wrist is all but flat, where its pulse is the steadiest, and where it shakes.
HARDEST = [("weak", 450), ("wrist2", 4300), ("wrist2", 4340), ("wrist3", 1600), ("wrist3", 3915)]
_STEP_S, _POLL_S = 0.55, 0.08


@dataclass(frozen=True, eq=False)
class Wrist:
    """Rows of a time and a value, and of a time and three axes. Each starts again at its end."""

    ppg: np.ndarray
    accel: np.ndarray

    @classmethod
    @cache
    def recorded(cls, path):
        """One of the logs of a real watch, from `bangle` or `bangle-hours`, on its own clock."""
        if path.parent.name == "bangle-hours":
            motion = path.with_name(path.name.replace(".csv", "-motion.csv"))
            ppg = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(0, 1))
            return cls(
                ppg, np.loadtxt(motion, delimiter=",", skiprows=1) if motion.exists() else AT_REST
            )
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
        """A still arm. As in the real logs, its level drifts by more than its pulse, which the
        simulator leaves out, and one sample in twenty is dropped."""
        values = Wearer.simulated("alice", Kind.PPG, duration_s=300).heart_at(25)
        times_s = np.arange(len(values)) / 25
        drift = sum(np.sin(2 * np.pi * times_s / period_s) for period_s in (7.5, 12, 25))
        rows = np.column_stack([times_s, 3000 + 150 * (values / values.std() + 1.5 * drift)])
        return cls(rows[np.random.default_rng(0).random(len(rows)) > 0.05].round(2), AT_REST)

    @classmethod
    def at_a_desk(cls):
        """A real wrist's pulse and motion, if the recordings are there."""
        if not (corpora := os.environ.get("HEARTAUTH_CORPORA")):
            return cls.simulated()
        return cls.recorded(Path(corpora, "bangle", "two-bangle2-tickrx2-sitting.csv.gz"))

    @classmethod
    def noise(cls, counts, seed=0):
        """A surface that passes the driver's test for skin."""
        return cls.flicker(0, 0, counts, seed)

    @classmethod
    def flicker(cls, counts, rate_hz, noise=5, seed=0, shape=np.sin):
        """Such a surface under a lamp, whose flicker the sensor's sampling turns into that rate."""
        random = np.random.default_rng(seed)
        times_s = np.flatnonzero(random.random(5000) > 0.05) / 25
        wave = counts * shape(2 * np.pi * (rate_hz * times_s + random.random()))
        values = (wave + random.normal(3000, noise, len(times_s))).round()
        return cls(np.column_stack([times_s, values]), AT_REST)

    @property
    def length_s(self):
        return float(self.ppg[-1, 0])

    def cut(self, start_s, end_s=math.inf):
        """It begins at its first sample of the pulse."""
        start_s = self.ppg[np.searchsorted(self.ppg[:, 0], start_s), 0]

        def part(table):
            rows = table[slice(*np.searchsorted(table[:, 0], (start_s, end_s)))].copy()
            rows[:, 0] -= start_s
            return rows

        accel = part(self.accel)
        return Wrist(part(self.ppg), accel if len(accel) > 1 else AT_REST)

    def between_stalls(self):
        """The parts between which the recording's logger stalled."""
        times_s = self.ppg[:, 0]
        starts_s = [0, *times_s[1:][np.diff(times_s) > 10]]
        return [self.cut(*part) for part in zip(starts_s, [*starts_s[1:], math.inf], strict=True)]

    def at_rate(self, rate_hz):
        """As if an app had set the sensor to that rate."""
        times_s = np.arange(0, self.length_s, 1 / rate_hz)
        return Wrist(np.column_stack([times_s, np.interp(times_s, *self.ppg.T)]), self.accel)

    def samples(self, start_s, end_s):
        lap_s = _lap_s(self.ppg)
        for lap in range(int(start_s // lap_s), int(end_s // lap_s) + 1):
            rows = slice(*np.searchsorted(self._times_s, np.array((start_s, end_s)) - lap * lap_s))
            for time_s, value in self.ppg[rows].tolist():
                yield time_s + lap * lap_s, value

    def motion_at(self, time_s):
        """The next reading. Some logs have only one a second, from a watch that saved power."""
        row = np.searchsorted(self._motion_times_s, time_s % _lap_s(self.accel))
        return self.accel[row % len(self.accel), 1:].tolist()

    @cached_property
    def _times_s(self):
        return self.ppg[:, 0].copy()

    @cached_property
    def _motion_times_s(self):
        return self.accel[:, 0].copy()


def _lap_s(table):
    return table[-1, 0] + table[1, 0] - table[0, 0]


class Sensors:
    """What one watch's sensors are exposed to. Their drivers are in espruino/sensors.js.

    In the watch's `world`, `driver` is "2v29" or "2v30", `ambient` is the light that reaches the
    sensor, from 0 to 15, `readings` replace those of each event, and `sensor_is_stuck` stops it.
    In the air the wrist's pulse goes on, which is the worst case.
    """

    def __init__(self, watch):
        self._watch, self.sensing = watch, False
        watch.world = {"driver": "2v29", "ambient": 0} | watch.world

    def wear(self, wrist):
        self._wrist, self._worn_s, self._off_s = wrist, self._watch.clock_s, math.inf

    def take_off(self):
        self._off_s = self._watch.clock_s

    def steps(self, start_s, end_s):
        since_s, wrist, is_walking = self._worn_s, self._wrist, self._watch._walking
        for time_s, value in wrist.samples(start_s - since_s, end_s - since_s):
            at_s = time_s + since_s
            air_ms = math.ceil(1000 * max(0, at_s - self._off_s))
            yield at_s, "ppg", [round(value), air_ms]
        if is_walking:
            for step in range(math.ceil(start_s / _STEP_S), math.ceil(end_s / _STEP_S)):
                yield step * _STEP_S, "step", step
        if self._watch.connected:
            for poll in range(math.ceil(start_s / _POLL_S), math.ceil(end_s / _POLL_S)):
                at_s = poll * _POLL_S
                walk = [0.25 * math.sin(5.5 * at_s), 1 + 0.3 * math.sin(11 * at_s), 0.1]
                axes = walk if is_walking else wrist.motion_at(at_s - since_s)
                yield at_s, "accel", [round(axis, 4) for axis in axes]

    def noted(self, _at_s, what, data):
        if what in ("sensing", "ahead_ms"):
            self._watch.set(**{what: data})
        if what == "sensing":
            self.sensing = data
