"""A watch that only broadcasts its heart rate: it locks, and does nothing else."""

import json

import pytest

from tests.daemon.conftest import USER
from tests.rigs.band import HEART_RATE
from tests.rigs.notifications import Notifications
from tests.rigs.polar import H10
from tests.rigs.programs import eventually
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer


@pytest.fixture
def watch_desk(desk):
    return desk(Watch())


def test_it_is_found_bound_and_named_for_what_it_is(heartauth, bluez, tmp_path):
    watch = bluez.bring(Watch())
    assert [(row["profile"], row["can"]) for row in heartauth.json("scan", "--timeout", 1)] == [
        ("heart-rate", "lock")
    ]
    assert "never unlocks" in heartauth("enroll", "alice").stdout and not watch.pairings
    assert heartauth.json("list")[0].items() >= {"lock_only": True, "sittings": 0}.items()
    for source in ("ble", "sim:alice"):
        verdict = heartauth.json("verify", "alice", "--source", source, code=3)
        assert verdict["score"] is None and "never unlock" in verdict["reason"]
    source = ("--source", f"ble:{watch.address}")
    assert "heart rate 70 bpm  on the skin" in heartauth("test", *source, "--duration", 1).stdout
    assert "no waveform" in heartauth("record", tmp_path / "a.csv", *source, code=2).stderr
    monitor = heartauth.start("monitor", "alice", "--json")
    assert json.loads(monitor.stdout.readline())["state"] == "worn"


def test_a_waveform_comes_first_and_a_polar_without_its_service_is_offered_the_lock(
    heartauth, bluez
):
    watch, strap = bluez.bring(Watch()), bluez.bring(H10(Wearer.simulated("alice")))
    strap.has_service = False
    assert "--profile heart-rate" in heartauth("enroll", "alice", code=5).stderr
    source = ("--source", f"ble:{strap.address}")
    assert heartauth.json("enroll", "alice", *source, "--profile", "heart-rate")["lock_only"]
    strap.has_service = True
    full = ("enroll", "alice", "--profile", "polar-h10")
    assert "--replace" in heartauth(*full, "--add", code=2).stderr
    assert heartauth.json(*full, "--replace")["sittings"] == 1 and not watch.connections


def test_a_password_arms_it_and_it_never_unlocks_resumes_or_is_a_second_factor(watch_desk, bus):
    desk, desktop = watch_desk, Notifications(bus)
    bus.run(desktop.start)
    desk.heartauth.start("notify", env={"DBUS_SESSION_BUS_ADDRESS": bus.address})
    eventually(lambda: desktop.has("and the screen will lock when you leave"))
    desk.vouch()
    assert "never unlock" in desk.unlocks().said and not desk.status()["trusted"]
    assert "lock only" in (said := desk.heartauth("status").stdout) and "armed" in said
    request = {"op": "pam", "action": "require", "user": USER, "v": 1}
    with desk.heartauth.connect() as connection:
        connection.sendall(json.dumps(request).encode() + b"\n")
        assert connection.recv(200).startswith(b"6 a device that only sends a heart rate")

    eventually(lambda: desk.band.reports > 2)  # It has shown that it does not wait for a change.
    for junk in (b"", b"\x01\x50", b"\x10\x46\x01", b"\x19\x46", b"\x01\xff\xff", bytes(500)):
        desk.band.send(HEART_RATE, junk)
    desk.band.stalled, desk.band.reports_heart_rate = True, False  # It has ended its broadcast.
    eventually(lambda: desktop.has("locked the screen") and desktop.has("ended its broadcast"))
    desk.band.reports_heart_rate = True
    desk.band.drop_link()
    desk.wait_for("worn")
    since = desk.band.reports
    eventually(lambda: desk.band.reports > since + 3)
    assert desk.status()["devices"][0]["state"] == "worn" and desk.logind.locked == [desk.session]


@pytest.mark.parametrize(("flag", "why"), [(True, "skin contact"), (False, "pulse is gone")])
def test_taking_it_off_locks(watch_desk, flag, why):
    watch_desk.band.reports_contact = flag
    watch_desk.vouch()
    watch_desk.band.take_off()
    assert why in watch_desk.wait_for("locked")["reason"]
    eventually(lambda: watch_desk.logind.locked)


def test_a_locker_that_is_not_root_arms_it_and_vouches_for_nothing(
    heartauth, bluez, logind, as_root
):
    logind.callers_session = logind.open_session("c1", "nobody")
    strap, watch = bluez.bring(H10(Wearer.simulated("alice"))), bluez.bring(Watch())
    heartauth("enroll", "nobody")
    heartauth("enroll", "nobody", "--add", "--source", f"ble:{watch.address}")
    strap.wear(Wearer.simulated("mallory"))
    strap.speed = 4
    heartauth.configure('[lock]\nusers = ["nobody"]')
    heartauth.start_daemon()
    for folder in (heartauth.home.parent, heartauth.home):
        folder.chmod(0o755)

    def status():
        return heartauth.ask(op="status", user="nobody")["data"]

    def states():
        return [device["state"] for device in status()["devices"]]

    eventually(lambda: states() == ["worn", "worn"] and status()["failures"])
    with heartauth.connect(uid=65534) as connection:
        connection.sendall(b'{"v":1,"op":"pam","action":"vouch","user":"nobody"}\n')
        assert connection.recv(200).startswith(b"6")
    assert states() == ["worn", "trusted"] and status()["failures"] and not status()["trusted"]

    heartauth.pam_service("login", action=None)("nobody", "secret")
    strap.lose_contact()  # The watch, which may lie on a table, does not hold the lock off.
    eventually(lambda: logind.locked)
    assert states() == ["locked", "trusted"]
