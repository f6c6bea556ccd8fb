"""`monitor` on real recordings. benchmarks/wear.py measures the rates over whole corpora."""

import json

import numpy as np
import pytest

from benchmarks import hands
from benchmarks.presence import Trace
from tests.rigs.wearers import Wearer


@pytest.fixture
def monitor(heartauth, tmp_path):
    def monitor(*parts):
        """Each part is a wearer, or a gap in seconds."""
        blocks, start_s = [], 0
        for part in parts:
            if isinstance(part, Wearer):
                times_s = np.arange(len(part.heart)) / part.rate_hz
                blocks.append(
                    np.column_stack([start_s + times_s, part.heart, part.motion_at(times_s)])
                )
            start_s += len(part.heart) / part.rate_hz if isinstance(part, Wearer) else part
        path, kind = tmp_path / "spliced.csv", "ppg" if parts[0].rate_hz == 64 else "ecg"
        np.savetxt(
            path, np.concatenate(blocks), "%.6f", ",", header=f"time,{kind},acc", comments=""
        )
        heartauth(
            "enroll",
            "alice",
            "--replace",
            "--source",
            path,
            "--duration",
            len(parts[0].heart) / parts[0].rate_hz,
        )
        lines = heartauth("monitor", "alice", "--source", path, "--json").stdout.splitlines()
        changes = [json.loads(line) for line in lines]
        assert [change["state"] for change in changes[:2]] == ["worn", "trusted"]
        return changes[2:]

    return monitor


@pytest.fixture
def wrist(corpora):
    return lambda person, *cut: Wearer.recorded(corpora / f"wrist-days/{person}-stress.zip", *cut)


def test_a_whole_sitting_with_a_drop_of_5_s_locks_nothing(monitor, wrist):
    assert monitor(wrist("S02", 0, 600), 5, wrist("S02", 605)) == []


def test_a_covered_sensor_locks_within_45_s(monitor, wrist, corpora):
    (lock,) = monitor(
        wrist("S02", 0, 600), Wearer.recorded(corpora / "no-pulse/covered-sensor.zip", 200, 120)
    )
    assert lock["state"] == "locked" and 600 < lock["time"] <= 645


def test_after_ten_minutes_away_the_owner_resumes_and_a_stranger_does_not(monitor, wrist):
    owner = monitor(wrist("S02", 0, 600), 600, wrist("S02", 1200, 120))
    assert [change["state"] for change in owner] == ["locked", "worn", "trusted"]
    assert owner[0]["time"] <= 615
    assert [
        change["state"] for change in monitor(wrist("S02", 0, 600), 600, wrist("S04", 1200, 300))
    ] == ["locked", "worn"]


def test_a_real_walk_is_away_and_standing_after_it_is_back(monitor, corpora):
    wearer = Wearer.recorded(corpora / "mit-bih/100.hea", 0, 300)
    chest = Trace.of_desk(corpora / "desk/desk01.csv.gz").by_second
    wearer.motion_g, wearer.motion_rate_hz = (
        np.r_[chest[200:320], chest[800:860], chest[320:440]].ravel(),
        52,
    )
    left, back = monitor(wearer)
    assert (left["state"], left["away"], back["state"]) == ("locked", True, "trusted")
    assert 120 < left["time"] <= 132 and 180 < back["time"] <= 190


def test_another_ecg_spliced_in_locks_within_30_s_and_is_not_trusted(monitor, corpora):
    changes = monitor(
        *(Wearer.recorded(corpora / f"mit-bih/{record}.hea", 0, 120) for record in (100, 103))
    )
    assert [change["state"] for change in changes] == ["locked", "worn"]
    assert 120 < changes[0]["time"] <= 150


def test_three_axes_tell_a_real_meal_from_a_real_walk(heartauth, wrist, corpora, tmp_path):
    hand, pulse = hands.activities(corpora / "hands/hand1609.csv.gz"), wrist("S02", 300, 120).heart
    rest = np.tile([0, 0, 1], (20 * 70, 1))
    axes_g = np.r_[rest, hand["drinking"].part(40, 75).axes_g, hand["walking"].part(30, 45).axes_g]
    times_s = np.arange(len(pulse)) / 64
    table = np.column_stack([times_s, pulse, axes_g[(20 * times_s).astype(int)]])
    path = tmp_path / "day.csv"
    np.savetxt(path, table, "%.6f", ",", header="time,ppg,acc_x,acc_y,acc_z", comments="")
    heartauth("enroll", "alice", "--source", path)
    lines = heartauth("monitor", "alice", "--source", path, "--json").stdout.splitlines()
    (left,) = (change for change in map(json.loads, lines) if change["state"] == "locked")
    assert left["away"] and 105 < left["time"] <= 117


def test_no_wear_ends_on_a_real_watch_whose_sensor_changes_its_gain(heartauth, corpora):
    folder = corpora / "bangle"
    heartauth("enroll", "alice", "--source", folder / "two-bangle2-tickrx2-sitting.csv.gz")
    paths = sorted(folder.glob("*bangle2*"))
    said = "".join(heartauth("monitor", "alice", "--source", path).stdout for path in paths)
    assert len(paths) == 8 and said.count("takes the password as typed") == 8
    assert said.count(" locked ") == said.count("the wearer walked away") and " absent " not in said
