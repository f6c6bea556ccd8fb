"""`monitor` on a watch's recording finds the wears that the program on the watch does."""

import json

import numpy as np
import pytest

from heartauthd.sensing.watch_replay import RecordedWear
from heartauthd.signals.samples import Samples
from heartauthd.signals.seconds import Slicer
from tests.rigs.wrists import HARDEST, ON_THE_TABLE_S, Wrist
from tests.watch.test_wear import SURFACES


def is_worn_each_second(wrist, seconds):
    wear, values = RecordedWear(), wrist.at_rate(25).ppg[: 25 * seconds, 1:]
    found = []
    for second in Slicer(has_motion=False).feed(Samples(0, 25, values)):
        wear.add(second, is_full_rate=True)
        found.append(bool(wear.number))
    return found


def test_the_replay_and_the_watch_agree(watch, machine, corpora):
    def recorded(name, *span_s):
        return Wrist.recorded(corpora / "bangle-hours" / f"{name}.csv.gz").cut(*span_s)

    start = recorded("wrist1", 600, 608)
    worn = [recorded(name, at_s + 5, at_s + 30) for name, at_s in HARDEST]
    lifeless = [*(recorded("table", *span_s) for span_s in ON_THE_TABLE_S), *SURFACES.values()]
    for rest in (*worn, *lifeless):
        wrist = Wrist(np.vstack([start.ppg, rest.ppg + np.array((8, 0))]), start.accel)
        seconds = min(30, int(wrist.length_s))
        watch.wear(wrist)
        on_the_watch = []
        for _ in range(seconds):
            machine.live(1)
            on_the_watch.append(bool(machine.report.wear))
        replayed = is_worn_each_second(wrist, seconds)
        for found in (on_the_watch, replayed):
            assert found[7] and set(found[15:]) == {rest in worn}


@pytest.mark.parametrize(
    ("gap_s", "then", "expected"),
    [
        (0, "wrist", []),
        (3, "wrist", []),
        (0, "table", ["locked"]),
        (9, "wrist", ["locked", "worn"]),
        (60, "wrist", ["locked", "worn", "trusted"]),
    ],
)
def test_monitor_judges_as_the_watch_does(heartauth, corpora, tmp_path, gap_s, then, expected):
    weak, table = (
        Wrist.recorded(corpora / "bangle-hours" / f"{name}.csv.gz") for name in ("weak", "table")
    )
    rest = weak.cut(74.8, 180) if then == "wrist" else table.cut(48, 72)
    rows = np.vstack([weak.cut(0, 74.8).ppg, rest.ppg + np.array((60 + gap_s, 0))])
    np.savetxt(path := tmp_path / "desk.csv", rows, "%.3f", ",", header="time,ppg", comments="")
    heartauth("enroll", "alice", "--source", "sim:alice")
    said = heartauth("monitor", "alice", "--source", str(path), "--json").stdout
    changes = [json.loads(line) for line in said.splitlines()]
    assert [change["state"] for change in changes] == ["worn", "trusted", *expected]
    assert changes[1]["time"] <= 5
    if then == "table":
        assert 60 < changes[2]["time"] <= 68


def test_a_watch_with_no_template_can_replay_its_own_recording(watch_desk, tmp_path):
    """At any rate, since nothing else is enrolled."""
    desk, path = watch_desk(), tmp_path / "desk.csv"
    rows = Wrist.simulated().cut(0, 30).at_rate(50).ppg
    np.savetxt(path, rows, "%.3f", ",", header="time,ppg", comments="")
    said = desk.heartauth("monitor", desk.user, "--source", path).stdout
    assert "the watch is on a wrist" in said and " trusted " in said
