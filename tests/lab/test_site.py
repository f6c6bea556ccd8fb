"""`background fit`, on real recordings."""

from dataclasses import replace

import numpy as np
import pytest

from heartauthd.common.vocabulary import Kind, Level
from heartauthd.lab.evaluation.folds import cross
from heartauthd.lab.evaluation.manifest import read_manifest
from heartauthd.lab.evaluation.protocols import load_for_fitting
from heartauthd.lab.evaluation.site import Made, best_fit
from heartauthd.lab.evaluation.work import SERIAL
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import BeatShapes

METHOD, SHIPPED = BeatShapes("beats", Kind.ECG), load_background("beats", Kind.ECG)


def test_a_fit_pays_for_new_people_and_only_on_its_sensor(heartauth, subset, corpora, tmp_path):
    def verdict(user, record):
        return heartauth.json("verify", user, "--source", corpora / record, code=None)

    def evaluated(manifest, code=0):
        return heartauth("evaluate", manifest, "--protocol", "same-day", "--installed", code=code)

    new, site = subset("ecg-id", 14, skip=40), subset("ecg-id", 32)
    first, second = (line.split(",")[-1] for line in new.read_text().splitlines()[1:3])
    heartauth("enroll", "alice", "--source", first)
    heartauth("enroll", "bob", "--source", corpora / "mit-bih/100.hea", "--duration", 20)
    arguments = ("evaluate", new, "--protocol", "all-sessions", "--installed")
    before = heartauth.json(*arguments)["levels"]

    said = heartauth("background", "fit", site).stdout
    assert "all ECG at 500 Hz" in said and "with this one it cannot" in said
    record = load_background("beats", Kind.ECG, heartauth.home / "backgrounds").record
    assert record.format == 2  # Which the first three releases refuse.
    after = verdict("alice", second)
    assert after["decision"] == "match"
    assert after["threshold"] == record.calibration.thresholds[Level.STANDARD]
    assert "must vouch" in after["worth"]  # So few people cannot show that a match lasts.
    assert verdict("bob", "mit-bih/100.hea")["worth"] == SHIPPED.worth()

    after = heartauth.json(*arguments)["levels"]
    assert after["strict"]["frr"] < before["strict"]["frr"]
    assert all(after[level]["far"] <= level.far for level in Level)
    copy = tmp_path / "another-name.csv"
    copy.write_text(site.read_text())
    assert "fitted on" in evaluated(copy, code=2).stderr
    evaluated(subset("ecg-id", 3, skip=40).replace(site))  # Other people, under the same name.


def test_a_small_site_keeps_the_shipped_model_under_its_profile(heartauth, subset):
    site = subset("ecg-id", 6)
    for profile in ("angel", "../x"):
        assert profile in heartauth("background", "fit", site, "--profile", profile, code=2).stderr
    assert "unchanged" in heartauth("background", "fit", site, "--profile", "polar-h10").stdout
    (path,) = (heartauth.home / "backgrounds").iterdir()
    model = load_background("beats", Kind.ECG, path.rename(path.with_name("beats-ecg.npz")).parent)
    assert path.name == "beats-ecg@polar-h10.npz" and model.record.origin.profile == "polar-h10"
    assert (model.digest, model.record.calibration) == (SHIPPED.digest, SHIPPED.record.calibration)
    assert model.strong


@pytest.fixture
def six(subset):
    return load_for_fitting(read_manifest(subset("ecg-id", 6, skip=2)), METHOD, SERIAL)


def test_a_small_site_of_look_alikes_gets_higher_thresholds(six):
    twins = [replace(person, key=f"{person.key}'s twin") for person in six.people]
    fit = best_fit(METHOD, [], [replace(six, people=[*six.people, *twins])], SERIAL)
    own, shipped = fit.model.record.calibration, SHIPPED.record.calibration
    assert fit.made is Made.RAISED and not fit.model.strong and own.learn > shipped.learn
    assert all(own.thresholds[v] > shipped.thresholds[v] for v in Level)
    assert all(own.resume[v] > shipped.resume[v] for v in Level)


def test_each_pair_is_tried_once_by_a_model_and_at_thresholds_made_without_them(six):
    number = {person.key: 2**n for n, person in enumerate(six.people)}

    def without(keys):
        """Its scores spell out whom it has not seen."""
        intercept = np.array(1000.0 * sum(number[key] for key in keys))
        return replace(SHIPPED, arrays=SHIPPED.arrays | {"intercept": intercept})

    (crossed,) = cross(METHOD, [six], without, SERIAL, "")
    attempts = crossed.attempts
    assert len(attempts.score) == 6 * sum(len(person.probes) for person in six.people)
    pairs = [number[a] | number[b] for a, b in zip(attempts.owner, attempts.prober, strict=True)]
    assert np.round(attempts.score / 1000).tolist() == pairs

    def just_over_the_rest(folds):
        return dict.fromkeys(Level, crossed.impostor_scores(folds).max() + 1)

    # Whoever has the highest bit scores above every pair that they are not in.
    passed = crossed.judged(just_over_the_rest).accepted_at(Level.STRICT)
    assert passed.tolist() == [pair >= 32 for pair in pairs]
