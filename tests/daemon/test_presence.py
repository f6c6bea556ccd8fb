"""Walking off and coming back, through the daemon. The signal's strength is made up."""

import csv
import json
import sys

import pytest

from heartauthd.brokers import strength
from tests.daemon.conftest import LOCK
from tests.rigs.logind import MANAGER
from tests.rigs.programs import eventually


def settle(desk, dbm):
    eventually(lambda: desk.status()["devices"][0]["strength_dbm"] == dbm)


def test_a_trip_to_the_kitchen(seated, tmp_path):
    desk, mark = seated(), tmp_path / "locked"
    heartauth = desk.heartauth
    heartauth.start("guard", "--", sys.executable, "-c", f"open({str(mark)!r}, 'w')")
    monitor = heartauth.start("monitor", "--json")
    assert json.loads(monitor.stdout.readline())["state"] == "trusted"
    assert "steps 0  signal -55 dBm" in heartauth("test", "--duration", 8).stdout

    desk.walk_to(-88)
    eventually(lambda: desk.logind.locked and mark.exists())
    assert (
        json.loads(monitor.stdout.readline()).items() >= {"state": "locked", "away": True}.items()
    )
    eventually(lambda: "far weaker" in desk.status()["reason"])
    assert "far weaker" in desk.unlocks(on_prompt=desk.band.double_tap).said
    assert "away: the wearer walked away" in heartauth("status").stdout

    desk.walk_to(-58)
    back = json.loads(monitor.stdout.readline())
    assert back["state"] == "trusted" and "away" not in back
    assert "double-tap" not in eventually(desk.unlocks).said
    assert [e["event"] for e in heartauth.json("log")].count("worn") == 1  # The wear went on.


def test_a_doubtful_strength_takes_a_tap_and_the_level_outlasts_the_daemon(seated):
    desk = seated()
    desk.band.strength_dbm = -67
    desk.restart()
    desk.wait_for("trusted")
    settle(desk, -67)
    assert "weaker than at the desk; no double tap" in desk.unlocks().said
    assert desk.unlocks(on_prompt=desk.band.double_tap)
    eventually(lambda: desk.status()["devices"][0]["desk_dbm"] == -67)
    desk.walk_to(None)
    eventually(lambda: "cannot be told" in desk.status()["reason"])
    assert eventually(lambda: desk.logind.locked) and desk.status()["away"]


def test_coming_back_unlocks_only_a_lock_that_heartauth_made(seated):
    desk = seated(f"{LOCK}[presence]\nunlock_on_return = true")
    logind = desk.logind

    desk.walk_to(-88)
    settle(desk, -88)
    assert eventually(lambda: logind.locked) and not logind.unlocked
    desk.band.strength_dbm = -55
    eventually(lambda: logind.unlocked == [desk.session])

    desk.walk_to(-88)
    eventually(lambda: logind.get(f"{MANAGER}/session/c1", "LockedHint"))
    settle(desk, -88)
    logind.lock_by_hand(desk.session)
    desk.band.strength_dbm = -55
    eventually(lambda: desk.status()["trusted"])
    desk.let_pass(8)
    assert logind.unlocked == [desk.session]


@pytest.mark.parametrize(
    ("event", "dbm"),
    [("040e07010514004000c4", -60), ("040e070105140040007f", None), ("040e07010514024000c4", None)],
)
def test_the_adapters_answer_is_read(event, dbm):
    assert strength.dbm_in(bytes.fromhex(event), 0x40) == dbm
    with pytest.raises(ValueError):
        strength.dbm_in(bytes.fromhex(event), 0x41)


def test_record_writes_the_strength_and_monitor_replays_it(seated, tmp_path):
    desk, path = seated(), tmp_path / "desk.csv"
    desk.band.speed = 1
    desk.heartauth("record", path, "--duration", 8)
    with path.open() as file:
        cells = [row["rssi"] for row in csv.DictReader(file)]
    assert set(cells) == {"", "-55"} and 4 <= cells.count("-55") <= 40
    replayed = desk.heartauth("monitor", "--source", path, "--json")
    assert '"trusted"' in replayed.stdout and not replayed.stderr
