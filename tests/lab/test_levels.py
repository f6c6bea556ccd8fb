"""No method offers a level that nobody can reach, or that refuses practically every owner."""

from functools import cache

import numpy as np
import pytest

from heartauthd.common.vocabulary import Kind, Level
from heartauthd.matching.background import MAX_REFUSED, load_background
from heartauthd.matching.catalogue import METHODS, load_method
from heartauthd.matching.method import build_template
from heartauthd.matching.observer import observations_of, windows_of
from heartauthd.matching.verification import Matcher
from heartauthd.recordings import open_recording

MODELS = [load_background(name, kind) for name, entry in METHODS.items() for kind in entry.kinds]
# Steady signal, on which a method does its best.
RECORDS = {Kind.ECG: "mit-bih/*.hea", Kind.PPG: "capnobase/*.hea"}


def name_of(model):
    return f"{model.record.method}-{model.record.kind}"


@cache
def halves(corpora, kind):
    """Ten people's first minute, and the two after it."""
    recordings = map(open_recording, sorted(corpora.glob(RECORDS[kind]))[:10])
    return [(r.sensor, list(r.events(0, 60)), list(r.events(60, 120))) for r in recordings]


@pytest.mark.parametrize("model", [m for m in MODELS if m.record.calibration], ids=name_of)
def test_real_owners_pass_every_level_that_is_offered(corpora, model):
    method = load_method(model.record.method, model.record.kind)
    highest = []
    for sensor, *minutes in halves(corpora, method.kind):
        enrolled, probe = (
            observations_of(method, list(windows_of(sensor, events, method.windowing)))
            for events in minutes
        )
        if enrolled and probe:
            template = build_template(method, [enrolled], model.arrays)
            highest.append(np.fmax.reduce(Matcher(method, model, template).scores(probe)))
    offered = [level for level in Level if model.offers(level)]
    assert offered
    for level in offered:
        assert np.sum(np.array(highest) >= model.bounds(method, level)[0]) >= 2, level


@pytest.mark.parametrize("model", [m for m in MODELS if not m.record.calibration], ids=name_of)
def test_an_uncalibrated_method_passed_its_owners_and_does_not_claim_strict(model):
    assert min(rates.frr[Level.STANDARD] for rates in model.record.measured) < MAX_REFUSED
    assert [level for level in Level if not model.offers(level)] == [Level.STRICT]


def test_a_level_beyond_the_method_is_bad_usage_and_not_a_no_match(heartauth):
    wrist = ("--source", "sim:alice")
    assert "--level lenient" in heartauth("enroll", "alice", "--method", "hrv", *wrist).stdout
    for command in (("verify", "alice"), ("identify",)):
        said = heartauth(*command, *wrist, code=2)
        assert "standard is beyond the method hrv" in said.stderr and not said.stdout
        assert "--level lenient" in said.stderr
    heartauth("verify", "alice", *wrist, "--level", "lenient")
