"""A quick subset of the manual's error rates, against regressions."""

import re

import joblib
import numpy as np
import pytest

from heartauthd import api
from heartauthd.common.vocabulary import Kind, Protocol
from heartauthd.lab.evaluation.manifest import read_manifest
from heartauthd.lab.evaluation.metrics import figures_of
from heartauthd.lab.evaluation.protocols import load_corpus
from heartauthd.lab.evaluation.trials import judge, run_trials
from heartauthd.lab.evaluation.work import SERIAL
from heartauthd.matching.background import Background, Record, load_background
from heartauthd.matching.catalogue import load_method


def test_the_stated_rates_hold_day_by_day_and_are_what_verify_says(heartauth, subset):
    set_aside = subset("heartprint", 132, skip=1, step=2)
    result = heartauth.json("evaluate", set_aside, "--protocol", "weeks")
    model = load_background("beats", Kind.ECG)
    quoted = model.rates(Protocol.WEEKS)
    assert result["frr"] == pytest.approx(quoted.frr["strict"], abs=0.025)
    assert result["far"] == pytest.approx(quoted.far["strict"], abs=0.0002)
    assert result["far"] <= 0.0015 and result["levels"]["standard"]["far"] <= 0.013
    assert result["thief"] < 0.005 and model.strong
    assert result["by_days_learnt"]["2"]["frr"] < result["by_days_learnt"]["1"]["frr"]


def test_weeks_needs_days(heartauth, subset):
    said = heartauth("evaluate", subset("straps", 2), "--protocol", "weeks", code=2).stderr
    assert "three days" in said


def test_a_verity_sense_knows_its_arm_on_the_same_day(heartauth, corpora):
    result = heartauth.json("evaluate", corpora / "arms", "--protocol", "same-day", "--installed")
    assert result["frr"] <= 0.35 and result["far"] <= 0.01


def test_runners_are_not_taken_for_one_another(heartauth, corpora):
    options = ("--protocol", "impostors", "--installed", "--ignore-motion")
    result = heartauth.json("evaluate", corpora / "treadmill", *options)
    assert result["far"] <= 0.03 and result["impostor_attempts"] > 100


@pytest.mark.parametrize(("name", "eer"), [("beats", 0.2), ("acdct", 0.25)])
def test_a_model_of_other_wrists_knows_owners_within_one_wear(subset, name, eer):
    method, manifest = load_method(name, Kind.PPG), read_manifest(subset("wrist-days", 20, step=2))
    people = load_corpus(manifest, method, Protocol.SAME_WEAR, SERIAL).people
    arrays = method.fit_background([people[::2]], np.random.default_rng(0))
    model = Background(Record(name, Kind.PPG, ()), arrays)
    figures = figures_of(judge(run_trials(method, arrays, people[1::2]), method, model))
    assert figures["eer"] <= eer and figures["undecided"] <= 0.3


@pytest.mark.parametrize("method", ["beats", "acdct"])
def test_the_shipped_model_keeps_its_rate_on_a_sensor_that_it_never_saw(subset, method):
    result = api.evaluate(subset("capnobase", 42, step=2), "same-wear", method, installed=True)
    assert result.summary["far"] <= 0.01 and result.summary["impostor_attempts"] > 800
    assert result.summary["frr"] <= 0.6


def test_an_installed_model_is_not_tested_on_its_own_people(corpora):
    with pytest.raises(api.BadInput, match="fitted on"):
        api.evaluate(corpora / "wrist-lab", "same-wear", installed=True)


def test_the_shipped_acdct_passes_a_fifth_of_owners_at_its_stated_rate():
    rates = next(r for r in load_background("acdct", Kind.PPG).record.measured if r.people > 20)
    assert (rates.corpus, rates.protocol) == ("wrist-days", Protocol.SAME_WEAR)
    assert rates.frr["standard"] <= 0.8 and rates.far["standard"] <= 0.01


def test_same_wear_cuts_as_documented(subset):
    (person,) = load_corpus(
        read_manifest(subset("wrist-days", 1, skip=1)),
        load_method("beats", Kind.PPG),
        Protocol.SAME_WEAR,
        SERIAL,
    ).people
    assert max(observation.end_s for observation in person.enrolment[0]) <= 600
    assert [probe.start_s for probe in person.probes[:3]] == [900, 1020, 1140]
    assert all(
        p.start_s < o.end_s <= p.start_s + 120 for p in person.probes for o in p.observations
    )


def test_the_report_is_seeded_self_contained_and_keeps_names_as_text(subset, tmp_path):
    manifest = subset("ecg-id", 6, skip=1)
    manifest.write_text(manifest.read_text().replace("\nPerson_03,", "\n<script>$x^$,"))
    pages = []
    for jobs in (1, 2):
        # In threads, which finish in any order as processes do, but need not import everything.
        with joblib.parallel_config("threading"):
            api.evaluate(
                manifest, "same-day", "pca-lda", jobs=jobs, report=tmp_path / "report.html"
            )
        pages.append((tmp_path / "report.html").read_text())
    assert pages[0] == pages[1]
    assert pages[0].count("<svg") == 3 and "&lt;script&gt;$x^$" in pages[0]
    assert not re.search(r'<script|src=|href="(?!#)', pages[0])
