"""A lock that was asked for must happen: the fallback, the guard, and `doctor --try-lock`."""

import os
import sys

import pytest

from tests.rigs.notifications import Notifications
from tests.rigs.programs import eventually
from tests.rigs.watch import Watch


@pytest.fixture
def lockers(tmp_path, bus):
    """A screen whose first locker fails. Its second notes each run."""
    (folder := tmp_path / "bin").mkdir()
    for name, script in (("swaylock", "exit 1"), ("gtklock", f"echo >>{tmp_path}/locked")):
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    screen = {"WAYLAND_DISPLAY": str(tmp_path / "wayland-1")}
    (tmp_path / "wayland-1").touch()
    return {"PATH": str(folder), "DBUS_SESSION_BUS_ADDRESS": bus.address, **screen}


def trial(desk):
    assert desk.heartauth.ask(op="lock", user=desk.user)["type"] == "result"


def test_a_desktop_that_does_not_lock_gets_a_locker_and_the_user_is_told(
    desk, bus, lockers, tmp_path
):
    desk, desktop = desk(Watch()), Notifications(bus)
    bus.run(desktop.start)
    desk.heartauth.start("notify", env=lockers)
    eventually(lambda: desktop.has("password is needed"))
    found = {f["check"]: f for f in desk.heartauth.json("doctor", "--try-lock", code=None)}
    assert found["lock"]["ok"] and desk.logind.locked and not (tmp_path / "locked").exists()

    desk.logind.reports_locks = False
    desk.logind.change(desk.session, LockedHint=False)
    trial(desk)
    eventually(lambda: desktop.has("did not lock the screen: heartauth ran gtklock"))
    assert (tmp_path / "locked").exists() and "lock-unconfirmed" in desk.heartauth("log").stdout
    (tmp_path / "bin/gtklock").unlink()
    trial(desk)
    eventually(lambda: desktop.has("may not have locked"))


def test_the_guard_finds_a_locker_obeys_the_setting_and_ends_with_its_screen(
    desk, lockers, tmp_path
):
    desk, mark = desk(Watch()), tmp_path / "locked"
    desk.logind.reports_locks = False
    guard = desk.heartauth.start("guard", env=lockers)
    eventually(lambda: trial(desk) or mark.exists())
    guard.terminate()

    desk.heartauth("lock", "off")
    desk.vouch()
    guard = desk.heartauth.start("guard", env=lockers)
    named = desk.heartauth.start("guard", "--", sys.executable, "-c", "")
    desk.heartauth("test", "--duration", 3)
    desk.band.take_off()
    assert "locking" in named.stderr.readline()
    (tmp_path / "wayland-1").unlink()
    assert guard.communicate(timeout=60)[1] == "" and guard.returncode == 0
    without = lockers | {"PATH": os.devnull}
    assert "no screen locker" in desk.heartauth("guard", env=without, code=2).stderr
