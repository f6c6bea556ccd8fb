import math
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import pytest
from sklearn.ensemble import RandomForestClassifier

from heartauthd.common.locations import Home
from heartauthd.common.packing import unpack
from heartauthd.common.vocabulary import Decision, Kind, Level, Mode
from heartauthd.daemon.local import Local
from heartauthd.matching import classifier
from heartauthd.matching.background import (
    SENSOR_FORMAT,
    Background,
    Origin,
    Record,
    load_background,
)
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.method import build_template
from heartauthd.matching.observer import observations_of, read_window, windows_of
from heartauthd.matching.thesis import AcDct, Recipe, ac_dct, interval_statistics
from heartauthd.matching.verification import Matcher
from heartauthd.signals.gate import Windowing
from heartauthd.signals.samples import Window
from heartauthd.sources.simulator import simulate
from heartauthd.store.enrolments import Enrolment
from tests.rigs.angel import Angel
from tests.rigs.wearers import Wearer

ACDCT = load_method("acdct", Kind.PPG)


def windows(name, start_s, duration_s=60, windowing=ACDCT.windowing):
    person = simulate(name, Kind.PPG)
    return list(windows_of(person.sensor, person.events(start_s, duration_s), windowing))


def decisions(matcher):
    """Of the owner, and of a stranger."""
    probes = (observations_of(ACDCT, windows(name, 600)) for name in ("alice", "mallory"))
    return [matcher.judge(probe, Level.STANDARD).decision for probe in probes]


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
    wearer, method = (
        Wearer.simulated("alice", Kind.PPG, 0, 25),
        AcDct("acdct", Kind.PPG, Recipe(20, 4)),
    )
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
    assert classifier.owner_probability(
        classifier.grow_forest(rows, owner, 3, n_estimators=20), probes
    ) == pytest.approx(wanted)


def scores(change):
    """Of the owner and a stranger, with all samples changed alike."""
    model = load_background("acdct", Kind.PPG)
    enrolled, *probes = (
        observations_of(ACDCT, [replace(w, values=change(w.values)) for w in windows(name, at_s)])
        for name, at_s in (("alice", 0), ("alice", 600), ("mallory", 600))
    )
    matcher = Matcher(ACDCT, model, build_template(ACDCT, [enrolled], model.arrays))
    return [matcher.scores(probe)[-1] for probe in probes]


def test_a_sensors_unit_and_sign_change_no_score():
    assert scores(lambda values: -values / 1000) == pytest.approx(scores(lambda v: v), abs=0.05)


def test_a_dead_led_lets_no_stranger_in():
    alone = scores(lambda values: values[:, :1])
    assert scores(lambda values: values * [1, 0])[1] <= alone[1] < alone[0]


def test_an_angel_sensors_first_verification_knows_its_wearer(heartauth, bluez):
    band = bluez.bring(Angel(Wearer.simulated("alice", Kind.PPG, duration_s=600), speed=60))
    heartauth("enroll", "alice", "--method", "acdct")
    assert heartauth.json("verify", "alice")["calibrated"]
    band.wear(Wearer.simulated("mallory", Kind.PPG, duration_s=600))
    heartauth("verify", "alice", code=1)


@pytest.mark.parametrize("background", ["a digest of the first scoring's", "cohort"])
def test_a_forest_on_records_of_25_s_is_rebuilt_from_its_windows(tmp_path, background):
    store, sensor = Local(Home.at(tmp_path)).templates, simulate("alice", Kind.PPG).sensor
    long = windows("alice", 0, 140, Windowing(25, 25, 5))
    made = store.store("alice", sensor, Mode.NEW, None, ACDCT, long)
    forest = classifier.grow_forest(np.eye(24), np.arange(24) < 12, 0, n_estimators=2)
    description = msgspec.structs.replace(made.description, background=background)
    matcher = store.matcher(Enrolment(description, forest, made.sittings))
    assert decisions(matcher) == [Decision.MATCH, Decision.NO_MATCH]
    assert matcher.background.record.calibration


def test_with_a_cohort_the_owner_gets_the_thesis_own_forest(tmp_path):
    store, sensor = Local(Home.at(tmp_path)).templates, simulate("alice", Kind.PPG).sensor
    others = (observations_of(ACDCT, windows(name, 0, 30)) for name in ("mallory", "b", "c"))
    cohort = np.concatenate([o.rows for sitting in others for o in sitting])
    made = store.store("alice", sensor, Mode.NEW, None, ACDCT, windows("alice", 0), cohort)
    matcher = store.matcher(store.load(made.description))
    assert decisions(matcher) == [Decision.MATCH, Decision.NO_MATCH]
    assert not matcher.background.record.calibration


@pytest.mark.parametrize("for_one_sensor", [False, True])
def test_a_sites_model_of_the_first_scoring_opens_and_gives_way(tmp_path, for_one_sensor):
    stored = Path(__file__).with_name("acdct-ppg-scoring-1.npz").read_bytes()
    if for_one_sensor:
        arrays = unpack(stored)
        record = msgspec.json.decode(arrays.pop("record").tobytes(), type=Record)
        record = msgspec.structs.replace(record, format=SENSOR_FORMAT, origin=Origin(None, (100,)))
        stored = Background(record, arrays).to_bytes()
    (path := tmp_path / "backgrounds/acdct-ppg.npz").parent.mkdir()
    path.write_bytes(stored)
    store, sensor = Local(Home.at(tmp_path)).templates, simulate("alice", Kind.PPG).sensor
    matcher = store.matcher(
        store.store("alice", sensor, Mode.NEW, None, ACDCT, windows("alice", 0))
    )
    assert decisions(matcher) == [Decision.MATCH, Decision.NO_MATCH]
    assert "background fit" in matcher.background.caution() and path.read_bytes() == stored
