"""The daemon through faults of the radio, the device and the machine."""

import json
import signal
import sys

import numpy as np

from heartauthd.common.status import EVENTS
from heartauthd.common.vocabulary import Kind
from tests.daemon.conftest import USER
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def test_it_reconnects_within_the_grace_and_locks_nothing(armband_desk, bus, bluez):
    desk, band = armband_desk, armband_desk.band
    desk.vouch()

    def replug():
        bus.run(bluez.unplug)
        bus.run(bluez.plug_in)

    for fault in (
        band.drop_link,
        band.drop_link,
        lambda: setattr(band, "stalled", True),
        lambda: bus.run(bluez.restart),
        replug,
    ):
        connections = band.connections
        fault()
        eventually(lambda: band.connections > connections)  # noqa: B023
        since_s = band.clock_s
        eventually(lambda: band.clock_s > since_s + 8 and desk.unlocks())  # noqa: B023
    assert desk.logind.locked == []
    assert band.pairings == 1


def test_sleep_locks_and_the_wear_resumes_by_a_match(armband_desk):
    desk = armband_desk
    desk.vouch()
    desk.band.speed, since_s = 20, desk.band.clock_s
    eventually(lambda: desk.band.clock_s > since_s + 150)
    desk.logind.sleep(True)
    eventually(lambda: desk.logind.locked)
    desk.logind.sleep(False)
    assert "resumed" in desk.wait_for("trusted")["reason"]


def test_an_armband_taken_off_ends_the_wear_for_good(armband_desk):
    desk = armband_desk
    desk.vouch()
    desk.band.ambient += 400_000
    desk.band.wear(Wearer(np.random.default_rng(0).normal(0, 30, 60_000), 100, np.ones(2), 1))
    assert "pulse is gone" in desk.wait_for("locked")["reason"]
    desk.band.wear(Wearer.simulated("alice", Kind.PPG, 3000, 600))
    assert not desk.unlocks()  # A prompt also wakes the streams, if they have stopped.
    eventually(lambda: not desk.unlocks() and desk.status()["devices"][0]["state"] == "worn")
    assert not desk.unlocks()
    assert eventually(lambda: desk.logind.locked) == [desk.session]


def test_lost_contact_locks_unless_paused_and_a_low_battery_warns(desk):
    band = H10(Wearer.simulated("alice"))
    band.battery = 9
    desk = desk(band)
    assert eventually(desk.unlocks).said == ""
    assert "battery is low (9 %)" in desk.heartauth("status").stdout

    desk.heartauth("pause")
    assert "paused" in desk.unlocks().said
    assert "pause" in desk.device()["reason"]
    desk.heartauth("resume")
    desk.wait_for("trusted")
    assert desk.logind.locked == []
    band.lose_contact()
    eventually(lambda: desk.logind.locked)
    eventually(lambda: "lock" in desk.events())
    last = {entry["event"]: entry for entry in desk.heartauth.json("log")}
    assert "paused" in last and last.keys() <= set(EVENTS)
    for event, service, code in [
        ("enrolled", None, None),
        ("battery", None, "low-battery"),
        ("unlock", "lock", None),
        ("unlock-refused", "lock", "paused"),
        ("locked", None, "ended-contact"),
        ("lock", None, "ended-contact"),
    ]:
        fields = [last[event][name] for name in ("service", "device", "reason_code")]
        assert fields == [service, band.address, code], event
    assert last["locked"]["detail"].endswith(last["lock"]["reason"])


def test_a_stolen_strap_gets_five_tries_also_across_restarts(strap_desk):
    desk = strap_desk
    desk.wait_for("trusted")
    desk.let_pass(12)  # The first seconds of a trusted wear become its reference.
    desk.band.wear(Wearer.simulated("mallory"))
    desk.band.speed = 10
    eventually(lambda: desk.status()["failures"] >= 1)
    while desk.status()["failures"] < 5:
        assert desk.heartauth("verify", USER, code=None).returncode in (1, 6)
    desk.daemon.terminate()
    desk.daemon.wait(30)

    desk.band.wear(Wearer.simulated("alice", start_s=5000))
    desk.heartauth.start_daemon()
    desk.wait_for("worn")
    assert "5 matches failed" in desk.unlocks().said
    desk.heartauth("verify", USER, code=6)
    desk.vouch()
    assert desk.status()["failures"] == 0


def test_a_replay_is_refused(strap_desk):
    desk = strap_desk
    desk.wait_for("trusted")
    desk.band.speed = 0
    desk.band.wear(Wearer.simulated("alice"))
    desk.band.speed = 4
    assert "repeats signal" in desk.wait_for("locked")["reason"]
    assert not desk.unlocks()


def test_a_lost_bond_earns_no_trust_and_no_new_pairing(strap_desk, bus, bluez):
    desk = strap_desk
    desk.wait_for("trusted")
    bus.run(bluez.set_bond, desk.band, False)
    desk.band.drop_link()
    eventually(lambda: desk.logind.locked)
    assert desk.login(USER, "secret")
    assert "bond" in desk.unlocks().said
    assert desk.band.pairings == 1
    desk.heartauth("enroll", USER, "--replace", "--source", f"ble:{desk.band.address}")
    assert eventually(desk.unlocks)


def test_with_two_devices_the_session_locks_when_the_last_goes(strap_desk, bluez):
    desk = strap_desk
    armband = bluez.bring(VeritySense(Wearer.simulated("alice", Kind.PPG), "A0:9E:1A:00:00:02"))
    desk.heartauth("enroll", USER, "--add", "--source", f"ble:{armband.address}")
    assert {row["kind"] for row in desk.heartauth.json("list")} == {"ecg", "ppg"}

    def states():
        return [device["state"] for device in desk.status()["devices"]]

    eventually(lambda: states() == ["trusted", "worn"])
    desk.heartauth.pam_service("login", action=None)(USER, "secret")
    desk.band.lose_contact()
    eventually(lambda: states() == ["locked", "trusted"])
    assert desk.unlocks()
    assert desk.logind.locked == []
    desk.logind.sleep(True)
    eventually(lambda: desk.logind.locked)


def test_guard_runs_the_lock_command_and_monitor_tells_why(desk, tmp_path):
    desk = desk(H10(Wearer.simulated("alice")), config="")
    desk.wait_for("trusted")
    mark = tmp_path / "locked; $(now)"
    desk.heartauth.start(
        "guard", "--", sys.executable, "-c", "import sys; open(sys.argv[1], 'a').write('x')", mark
    )
    monitor = desk.heartauth.start("monitor", "--json")
    assert json.loads(monitor.stdout.readline())["state"] == "trusted"
    eventually(lambda: "guard` runs" in desk.heartauth("doctor", "root", code=None).stdout)
    assert "guard` runs" not in desk.heartauth("doctor", code=None).stdout  # It is not theirs.
    desk.band.lose_contact()
    assert "skin contact" in json.loads(monitor.stdout.readline())["reason"]
    eventually(mark.exists)
    assert desk.logind.locked == []  # The continuous lock is opt-in.

    desk.band.touching = True
    desk.wait_for("trusted")
    desk.heartauth("test", "--duration", 6)
    desk.daemon.send_signal(signal.SIGKILL)
    eventually(lambda: mark.read_text() == "xx")
