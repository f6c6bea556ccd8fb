"""A pulse that drifts stops unlocks. Only one that changes at once, and stays so, ends the wear."""

from dataclasses import replace

import pytest

from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.matching.background import load_background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.observer import Observer
from heartauthd.recordings import open_recording
from heartauthd.sensing.continuity import Continuity
from heartauthd.trust.device.suspicion import Suspicion
from heartauthd.trust.events import Compared

METHOD = BeatShapes(DEFAULT_METHOD, Kind.PPG)


def evidence_s(mismatches_s, reference_s=240):
    """After a match at 0 s, and 4 s of plain mismatch that end at each of these times."""
    suspicion = Suspicion()
    suspicion.add(Compared(Kind.PPG, 5, 4, 0, 0, reference_s))
    for end_s in mismatches_s:
        suspicion.add(Compared(Kind.PPG, -5, 4, end_s, end_s, reference_s))
    return suspicion.swap_evidence_s


def test_a_mismatch_counts_only_soon_after_a_match_and_in_full_only_against_a_whole_reference():
    assert evidence_s(range(4, 101, 4)) == 100
    assert evidence_s(range(604, 701, 4)) == 0
    assert evidence_s(range(4, 101, 4), reference_s=30) == 50
    assert evidence_s(range(20, 7200, 20)) == 84


def test_a_clock_that_starts_again_neither_adds_evidence_nor_loses_it():
    assert evidence_s([4, 8, -5000, -4996]) == 16


@pytest.fixture
def readings(corpora):
    def readings(name, start_s, duration_s, moved_s=0):
        recording = open_recording(corpora / name)
        steps = Observer(METHOD, recording.sensor).run(recording.events(start_s, duration_s))
        return [
            replace(r, observation=replace(r.observation, end_s=r.observation.end_s + moved_s))
            for step in steps
            if (r := step.reading) and r.observation
        ]

    return readings


def follow(readings):
    continuity, ended = Continuity(METHOD, load_background(DEFAULT_METHOD, Kind.PPG), []), False
    suspicion = Suspicion()
    for reading in readings:
        if compared := continuity.compare(reading):
            suspicion.add(compared)
        if not suspicion.is_doubtful:
            continuity.admit()
        ended |= suspicion.is_stranger
    return suspicion, ended


@pytest.mark.parametrize("part", [("nurse05-2", 4800, 1000), ("nurse04-2", 0, 3000)])
def test_a_nurses_drifting_pulse_asks_for_the_password_and_ends_no_wear(readings, part):
    suspicion, ended = follow(readings(f"shifts/{part[0]}.zip", *part[1:]))
    assert suspicion.is_doubtful and not ended


def test_another_wrist_ends_the_wear(readings):
    owner, other = (f"wrist-days/{person}-stress.zip" for person in ("S01", "S02"))
    assert follow(readings(owner, 300, 300) + readings(other, 600, 300))[1]


def test_a_wrist_swapped_unseen_cannot_unlock_until_the_wear_is_proven_again(readings):
    owner = readings("wrist-days/S01-stress.zip", 300, 300)
    other = readings("wrist-days/S02-stress.zip", 600, 200, moved_s=1000)
    suspicion, ended = follow(owner + other + owner)
    assert suspicion.is_doubtful and not ended
