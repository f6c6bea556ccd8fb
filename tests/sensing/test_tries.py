"""How the daemon spends the five tries of a strap that does not match."""

import pytest

from heartauthd.common.vocabulary import Abilities, Kind, Level
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import build_template
from heartauthd.matching.observer import Observer
from heartauthd.matching.verification import Matcher
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.sources.simulator import simulate
from heartauthd.trust.events import TemplateLoaded
from heartauthd.trust.reasons import MAX_FAILURES, Stage

METHOD = BeatShapes("beats", Kind.ECG)


def steps(name, start_s, length_s):
    recording = simulate(name, Kind.ECG)
    return Observer(METHOD, recording.sensor).run(recording.events(start_s, length_s))


class Strap:
    def __init__(self):
        background = load_background("beats", Kind.ECG)
        readings = [step.reading for step in steps("alice", 0, 40) if step.reading]
        enrolment = [reading.observation for reading in readings if reading.observation]
        template = build_template(METHOD, [enrolment], background.arrays)
        heart, self.now = HeartReader(METHOD, background, Level.STANDARD), 100
        heart.enrolled = Matcher(METHOD, background, template)
        self.run = DryRun(heart, Abilities(), template=TemplateLoaded(strong=True), since=100)
        self.run.connect()

    def wear(self, name, length_s):
        for step in steps(name, self.now, length_s):
            self.now += 1
            self.run.reader.read(step, self.now)
        return self.run.machine.view().failures


@pytest.fixture
def strap():
    return Strap()


def test_the_same_signal_costs_one_try_and_then_ever_fewer(strap):
    assert strap.wear("mallory", 280) == 1
    assert strap.wear("mallory", 600) == 2


def test_a_strap_that_is_seated_anew_is_tried_soon(strap):
    assert strap.wear("mallory", 120) == 1
    strap.wear("alice", 40)
    assert strap.run.reader.view.stage is Stage.TRUSTED


def test_new_shapes_buy_a_thief_no_more_tries(strap):
    for number in range(2 * MAX_FAILURES):
        strap.wear(f"thief{number}", 50)
    assert strap.wear("alice", 60) == MAX_FAILURES
    assert strap.run.reader.view.stage is Stage.WORN
