import numpy as np
import pytest

from heartauthd.common.vocabulary import Decision, Kind, Level
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import BeatShapes, racing
from heartauthd.matching.beats.shapes import LOG_PERIOD
from heartauthd.matching.method import Observation, build_template
from heartauthd.matching.observer import Observer
from heartauthd.matching.verification import Matcher
from heartauthd.sources.simulator import simulate

METHOD = BeatShapes("beats", Kind.ECG)


def sitting(start_s, bpm):
    recording, observations = simulate("alice", Kind.ECG), []
    for step in Observer(METHOD, recording.sensor).run(recording.events(start_s, 30)):
        if step.reading and (seen := step.reading.observation):
            rows = seen.rows.copy()
            rows[:, LOG_PERIOD] = np.log(60 / bpm)
            observations.append(Observation(seen.end_s, seen.usable_s, rows))
    return observations


def matcher(*sittings):
    background = load_background("beats", Kind.ECG)
    return Matcher(METHOD, background, build_template(METHOD, sittings, background.arrays))


@pytest.mark.parametrize(
    ("enrolled", "probe", "decided"),
    [([130], 130, False), ([130], 100, True), ([100], 130, True), ([100, 150], 130, True)],
)
def test_only_two_racing_hearts_get_no_verdict(enrolled, probe, decided):
    enrolment = matcher(*(sitting(0, bpm) for bpm in enrolled))
    outcome = enrolment.judge(sitting(100, probe), Level.STANDARD)
    assert (outcome.decision is not Decision.UNDECIDED) == decided


def test_the_pauses_of_a_workout_count_for_little_until_a_calm_sitting_is_added():
    calm, probe = sitting(0, 70), sitting(100, 70)
    workout = calm + 9 * sitting(50, 150)
    assert matcher(workout).judge(probe, Level.STRICT).decision is Decision.NO_MATCH
    assert "rest" in racing.caution(matcher(workout).template)
    assert matcher(workout, calm).judge(probe, Level.STRICT).decision is Decision.MATCH
    assert not racing.caution(matcher(workout, calm).template)
