import math

import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

from heartauthd.common.vocabulary import Kind
from heartauthd.matching import forest
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.observer import read_window
from heartauthd.matching.thesis.acdct import ac_dct
from heartauthd.matching.thesis.hrv import interval_statistics
from heartauthd.signals.samples import Window
from tests.rigs.wearers import Wearer


def test_ac_dct_equals_the_sums_that_define_it():
    trace = np.random.default_rng(0).normal(size=2000).cumsum().tolist()
    mean = sum(trace) / 2000
    sums = [
        sum((trace[i] - mean) * (trace[i + lag] - mean) for i in range(2000 - lag))
        for lag in range(34)
    ]
    wanted = [
        math.sqrt((2 if k else 1) / 34)
        * sum(s / sums[0] * math.cos(math.pi * (2 * n + 1) * k / 68) for n, s in enumerate(sums))
        for k in range(4)
    ]
    assert ac_dct(np.array(trace), 4) == pytest.approx(wanted)


def test_two_leds_give_24_features_whatever_the_rate():
    wearer, method = Wearer.simulated("alice", Kind.PPG, 0, 25), load_method("acdct", Kind.PPG)
    rows = [
        read_window(
            method, Window(Kind.PPG, 0, rate_hz, np.outer(wearer.heart_at(rate_hz), [1, 2]), 0)
        ).observation.rows
        for rate_hz in (100, 300)
    ]
    assert rows[0].shape == (1, 24)
    assert rows[1] == pytest.approx(rows[0], abs=0.02)


def test_the_seven_interval_statistics():
    wanted = [math.sqrt((0.25 + 0.0625) / 2), 260 / 3, 1, 0.5, 0.75, 0.75, math.sqrt(2800 / 3)]
    assert interval_statistics(np.array([1, 0.5, 0.75])) == pytest.approx(wanted)


def test_a_forest_as_arrays_votes_as_scikit_learns_does():
    rows, probes = np.random.default_rng(0).normal(size=(2, 300, 6))
    owner = rows[:, 0] * rows[:, 1] > 0
    wanted = RandomForestClassifier(20, random_state=3).fit(rows, owner).predict_proba(probes)[:, 1]
    assert forest.owner_probability(
        forest.grow(rows, owner, 3, n_estimators=20), probes
    ) == pytest.approx(wanted)
