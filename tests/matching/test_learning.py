"""What a template keeps of many days, and what an armband's LEDs add."""

from dataclasses import replace

import numpy as np
import pytest

from heartauthd.common.vocabulary import MAX_MOMENTS, Kind
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import light, racing
from heartauthd.matching.beats.shapes import LOG_PERIOD
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.learning import Fate, Memory, Moment, MomentPicker
from heartauthd.matching.observer import Observer
from heartauthd.signals.samples import Window
from heartauthd.sources.simulator import simulate

METHOD = load_method("beats", Kind.ECG)


@pytest.fixture(scope="session")
def sitting():
    recording = simulate("alice", Kind.ECG)
    steps = Observer(METHOD, recording.sensor).run(recording.events(0, 50))
    return [step.reading.observation for step in steps if step.reading and step.reading.observation]


def at(bpm, sitting):
    rows = [observation.rows.copy() for observation in sitting]
    for each in rows:
        each[:, LOG_PERIOD] = np.log(60 / bpm)
    return [replace(o, rows=each) for o, each in zip(sitting, rows, strict=True)]


def test_a_wear_offers_a_moment_at_each_new_pace_and_only_so_many(sitting):
    moments = MomentPicker(METHOD)

    def offers(bpm):
        return sum(bool(moments.add(o, o)) for o in at(bpm, sitting) * 3)

    assert [offers(bpm) for bpm in (60, 62, 80, 61)] == [1, 0, 1, 0]
    assert sum(offers(bpm) for bpm in (45, 105, 140, 180)) == MAX_MOMENTS - 2


def test_racing_moments_are_kept_apart_and_push_out_no_calm_one(sitting):
    memory = Memory(METHOD, load_background("beats", Kind.ECG), [sitting])
    assert memory.offer(calm := Moment(1, sitting)) is Fate.LEARNED
    memory.learned += [Moment(day, at(150, sitting)) for day in range(2, 12)]
    memory.offer(Moment(12, sitting))
    assert calm in memory.learned and len(memory.learned) == 2 + 4
    assert any(name.startswith(racing.PART) for name in memory.matcher().template)


def test_only_so_many_calm_moments_are_kept(sitting):
    memory = Memory(METHOD, load_background("beats", Kind.ECG), [sitting])
    memory.learned = [Moment(day, sitting) for day in range(10)]
    assert memory.offer(Moment(10, sitting)) is Fate.LEARNED and len(memory.learned) == 8


def test_a_level_of_light_counts_only_where_it_is_the_arms_own(sitting):
    def lit(levels, wander):
        drift = np.linspace(0, wander, len(sitting))
        return [replace(o, light=np.log(levels) + d) for o, d in zip(sitting, drift, strict=True)]

    arm, limits = [4e5, 3e5, 5e5], np.array([0.15, 0.05, -1, 3])
    assert not light.template([lit(arm, 0)]) and not light.template([sitting])
    known = light.template([lit(arm, 0.02)])[light.LIGHT]
    same, other, unlit = (
        light.odds(known, limits, light.accumulate(probe))[-1]
        for probe in (lit(arm, 0.03), lit([4e5, 5e5, 2e5], 0.03), sitting)
    )
    assert same > 2.5 and other == -1 and unlit == 0
    filtered = Window(Kind.PPG, 0, 55, np.random.default_rng(0).normal(0, 1, (440, 3)), 0)
    assert light.levels_of(filtered) is None
