"""Locks that must happen, whatever the link, the disk or the date does.

tests/trust holds them to their times.
"""

import os
import pwd
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from heartauthd.common.vocabulary import Kind
from heartauthd.daemon.sessions import failsafe
from tests.daemon.conftest import LOCK, USER
from tests.daemon.test_removal import GROUP
from tests.rigs import disk
from tests.rigs.dates import Date
from tests.rigs.polar import VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer

NO_ACCELEROMETER = f"{LOCK}[presence]\nwalking = false"


def test_a_strength_broker_that_hangs_locks(seated):
    desk = seated(NO_ACCELEROMETER)
    desk.band.speed, desk.band.strength_dbm = 1, "no answer"
    eventually(lambda: desk.logind.locked, 90)
    assert "far weaker" in desk.status()["left_because"]


@pytest.mark.parametrize("fault", [disk.full, disk.read_only])
@pytest.mark.parametrize("alone", [True, False], ids=["alone", "with its failsafe"])
def test_killing_the_daemon_locks_on_a_disk_that_cannot_be_written(desk, heartauth, fault, alone):
    band = VeritySense(Wearer.simulated("alice", Kind.PPG), speed=40)
    config = f'lock.users = ["{GROUP}"]' if fault is disk.read_only else LOCK
    desk = desk(band, config, through=disk.of_its_own(heartauth.home))
    with fault(desk.daemon.pid, heartauth.home) as as_the_daemon:
        desk.wait_for("worn")
        eventually(lambda: desk.login(USER, "secret") and desk.status()["guarded"])
        tasks = Path(f"/proc/{desk.daemon.pid}/task").glob("*/children")
        children = [int(pid) for task in tasks for pid in task.read_text().split()]
        if alone:
            desk.daemon.kill()
        else:  # systemd then runs it once more.
            command = [sys.executable, "-m", failsafe.__name__, heartauth.home / "guarded.json"]
            after = heartauth.start(
                *as_the_daemon[1:], *command, program=as_the_daemon[0], stdin=subprocess.PIPE
            )
            eventually(lambda: Path(f"/proc/{after.pid}/comm").read_text().startswith("python"))
            for pid in (desk.daemon.pid, *children):
                os.kill(pid, signal.SIGSTOP)
            for pid in (*children, desk.daemon.pid):
                os.kill(pid, signal.SIGKILL)
            after.communicate(timeout=60)
        eventually(lambda: desk.logind.locked)


def test_a_password_at_a_locker_arms_a_band_that_it_cannot_vouch_for(armband_desk):
    desk = armband_desk
    desk.wait_for("worn")
    assert desk.from_a_locker("vouch", service="swaylock").startswith("6")
    assert desk.status()["guarded"] and desk.device()["state"] == "worn" and not desk.unlocks()
    desk.band.walk(True)
    eventually(lambda: desk.logind.locked)


def test_whoever_leaves_during_a_timed_pause_is_locked_when_it_ends(strap_desk):
    desk = strap_desk
    desk.wait_for("trusted")
    desk.heartauth.ask(op="pause", user=USER, paused=True, for_s=3600)
    desk.band.in_range = False
    desk.band.drop_link()
    assert desk.device()["state"] == "absent" and not desk.logind.locked
    desk.heartauth.ask(op="pause", user=USER, paused=True, for_s=1)
    eventually(lambda: desk.logind.locked)


@pytest.mark.parametrize("set_back_s", [50, 365 * 86400])
def test_setting_the_date_back_does_not_lengthen_a_pause(heartauth, tmp_path, set_back_s):
    date = Date(tmp_path)
    heartauth("enroll", "alice", "--source", "sim:alice", "--channel", "ecg")
    daemon = heartauth.start_daemon(env=date.environment)
    until = heartauth.ask(op="pause", user="alice", paused=True, for_s=3600)["data"]["paused_until"]
    daemon.terminate()
    daemon.wait(30)
    with closing(sqlite3.connect(heartauth.home / "heartauth.db")) as database:
        assert database.execute("SELECT paused FROM accounts").fetchall() == [(1,)]
    date.move(-set_back_s)
    heartauth.start_daemon(env=date.environment)
    status = heartauth.ask(op="status", user="alice")["data"]
    assert not status["paused"] or status["paused_until"] <= until - set_back_s + 2


@pytest.mark.parametrize("how", ["terminate", "kill"])
def test_the_lock_of_a_daemon_that_stops_is_in_the_log(strap_desk, how):
    desk = strap_desk
    desk.wait_for("trusted")
    getattr(desk.daemon, how)()
    desk.daemon.wait(60)
    eventually(lambda: desk.logind.locked and not (desk.heartauth.home / "guarded.json").exists())
    desk.heartauth.start_daemon()
    locks = desk.heartauth.ask(op="log", events=["lock"])["data"]
    assert [lock["reason_code"] for lock in locks] == ["daemon-stopped"]


def test_under_pause_needs_password_resuming_keeps_the_lock_at_the_end_of_the_pause(desk):
    desk = desk(
        VeritySense(Wearer.simulated("alice", Kind.PPG)), f"{LOCK}pause_needs_password = true"
    )
    desk.vouch()
    desk.heartauth.ask(op="pause", user=USER, paused=True, for_s=3600)
    desk.band.leave()
    for folder in (desk.heartauth.home.parent, desk.heartauth.home):
        folder.chmod(0o755)
    resumed = desk.heartauth.ask(pwd.getpwnam(USER).pw_uid, op="pause", user=USER, paused=False)
    assert not resumed["data"]["paused"]
    eventually(lambda: desk.logind.locked)
