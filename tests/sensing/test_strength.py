"""`monitor` on recordings that have an `rssi` column."""

import json

import numpy as np
import pytest

from heartauthd.recordings import open_recording
from heartauthd.signals.samples import Rssi
from tests.rigs.wearers import Wearer

RATE_HZ = 130


def write(path, dbm_at, every=32, walks=None, own_rows=False):
    ecg = Wearer.simulated("alice", duration_s=260).heart_at(RATE_HZ)
    lines = ["time,ecg" + ",acc" * (walks is not None) + ",rssi" * bool(dbm_at)]
    for row, value in enumerate(ecg):
        time_s = row / RATE_HZ
        cells = [f"{time_s:.5f}", f"{value:.4f}"]
        if walks is not None:
            walking = any(start_s <= time_s < start_s + 12 for start_s in walks)
            cells.append(f"{1 + walking * 0.3 * np.sin(11 * time_s):.3f}")
        reading = "" if row % every or not dbm_at else str(dbm_at(time_s))
        lines.append(",".join(cells + ["" if own_rows else reading] * bool(dbm_at)))
        if own_rows and reading:
            lines.append(f"{time_s + 0.001:.5f},,{reading}")
    path.write_text("\n".join(lines))
    return path


def trip(time_s):
    return -85 if 90 <= time_s < 200 else -55


def moves(heartauth, path, *more):
    """When it locked with the wearer away, and when they were back."""
    lines = heartauth("monitor", "alice", "--source", path, "--json", *more).stdout.splitlines()
    changes = list(map(json.loads, lines))[2:]
    assert [c["state"] for c in changes] == ["locked", "trusted"] * (len(changes) // 2)
    assert all(change.get("away") for change in changes[::2])
    return [change["time"] for change in changes]


@pytest.fixture
def enrolled(heartauth):
    heartauth("enroll", "alice", "--source", "sim:alice", "--channel", "ecg", "--start", 900)
    return heartauth


@pytest.mark.parametrize("layout", [{}, {"every": 1}, {"every": 130}, {"own_rows": True}])
def test_a_fall_locks_and_a_rise_brings_the_wearer_back(enrolled, tmp_path, layout):
    left_s, back_s = moves(enrolled, write(tmp_path / "desk.csv", trip, **layout))
    assert 110 <= left_s <= 125 and 200 < back_s <= 206


def test_after_a_walk_only_the_signal_shows_them_back_if_there_is_one(enrolled, tmp_path):
    left_s, back_s = moves(enrolled, write(tmp_path / "desk.csv", trip, walks=[88]))
    assert left_s <= 96 and back_s > 200
    for blind in (None, lambda _: "", lambda _: 127):
        assert moves(enrolled, write(tmp_path / "blind.csv", blind, walks=[88]))[1] < 112


def test_the_daemon_and_the_settings_are_obeyed_too(enrolled, tmp_path, as_root):
    path = write(tmp_path / "desk.csv", trip, walks=[40, 88])
    assert len(moves(enrolled, path)) == 4
    enrolled.configure("[presence]\ncarried = true")
    alone = moves(enrolled, path)
    assert len(alone) == 2 and 90 < alone[0] <= 100
    enrolled.start_daemon()
    assert moves(enrolled, path) == alone
    assert moves(enrolled, write(path, trip), "--start", 100, "--duration", 90) == []


def test_a_copy_keeps_the_readings(heartauth, tmp_path):
    def readings(path):
        events = open_recording(path).events()
        return np.concatenate([event.readings for event in events if isinstance(event, Rssi)])

    heartauth("record", copy := tmp_path / "copy.csv", "--source", write(tmp_path / "a.csv", trip))
    kept = readings(copy)
    assert len(kept) > 1000 and kept == pytest.approx(
        readings(tmp_path / "a.csv")[: len(kept)], abs=0.01
    )


def test_a_strength_in_another_unit_is_dropped_with_a_note(tmp_path):
    recording = open_recording(write(tmp_path / "percent.csv", lambda _: 70))
    assert "rssi is not in dBm" in recording.describe()
    assert not any(isinstance(event, Rssi) for event in recording.events())
