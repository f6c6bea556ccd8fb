"""The daemon with devices that refuse, a BlueZ that is stuck, a pause, a sleep, and the report."""

import re
import socket
import sys
import time
from bisect import bisect

import pytest
from dbus_fast.errors import DBusError
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.diagnosis import Diagnosis, Reception
from heartauthd.common.locations import Home
from heartauthd.daemon.devices.timing import SCAN_S, Backoff
from heartauthd.install.report import text_of, without_names
from tests.daemon.conftest import USER
from tests.rigs.notifications import Notifications
from tests.rigs.polar import DATA, H10
from tests.rigs.programs import eventually
from tests.rigs.strength import broker
from tests.rigs.wearers import Wearer


@pytest.fixture
def bluez(release_of_bluez):
    return release_of_bluez(82)


def finding(heartauth, check, *options):
    return next(f for f in heartauth.json("doctor", *options, code=None) if f["check"] == check)


@given(st.lists(st.tuples(st.floats(0, 3), st.booleans()), min_size=7, max_size=60))
def test_a_refusing_device_gets_six_links_a_minute_however_many_prompts_hurry_it(links):
    backoff, now, made_at = Backoff(), 0.0, []
    for lasts_s, is_hurried in links:
        made_at.append(now := now + backoff.min_pause_s(now))
        backoff.failed(now := now + lasts_s)
        now += 0 if is_hurried else backoff.pause_s
    assert max(bisect(made_at, at + 60) - n for n, at in enumerate(made_at)) <= 6
    backoff.worked()
    assert backoff.min_pause_s(now) == 0


def test_a_device_on_its_charger_is_left_in_peace_and_doctor_knows(strap_desk):
    desk, band = strap_desk, strap_desk.band
    desk.wait_for("trusted")
    assert finding(desk.heartauth, "device")["ok"]
    band.on_charger, third = True, len(band.linked_at) + 2
    band.drop_link()
    eventually(lambda: len(band.linked_at) > third and not band.connected)
    assert "off the charger" in finding(desk.heartauth, "device")["fix"]
    assert not desk.device()["needs_attention"]
    band.on_charger = False
    eventually(lambda: desk.device()["streaming"])
    assert band.linked_at[third + 1] - band.linked_at[third] >= 3 and not desk.device()["fault"]


def test_a_device_that_is_heard_and_cannot_be_linked_is_a_fault_but_keeps_its_bond(
    strap_desk, bluez, monkeypatch
):
    def time_out(_message):
        raise DBusError("org.bluez.Error.Failed", "le-connection-timeout")

    strap_desk.wait_for("trusted")
    monkeypatch.setattr(bluez, "Connect", time_out)
    strap_desk.band.drop_link()
    assert "did not answer" in eventually(lambda: strap_desk.device()["fault"])
    strap_desk.heartauth("enroll", USER, "--add", code=5)
    assert not (strap_desk.device()["bind_again"] or bluez.removals)


def test_a_stuck_bluez_is_named_everywhere_and_its_restart_is_enough(strap_desk, bluez, bus):
    desk, desktop = strap_desk, Notifications(bus)
    bus.run(desktop.start)
    desk.heartauth.start("notify", env={"DBUS_SESSION_BUS_ADDRESS": bus.address})
    desk.wait_for("trusted")
    desk.band.drops_at, before = [DATA], desk.band.connections
    desk.band.drop_link()
    eventually(lambda: desktop.has("systemctl restart bluetooth"))
    assert "systemctl restart bluetooth" in desk.heartauth("status").stdout
    assert "systemctl restart bluetooth" in finding(desk.heartauth, "device")["fix"]
    assert desk.band.connections == before + 1 and not bluez.crashed
    bus.run(bluez.restart)
    eventually(lambda: desk.device()["streaming"] and not desktop.has("restart bluetooth"))


def test_a_stuck_scan_does_not_keep_it_from_the_device_and_a_lost_bond_shows_while_it_is_away(
    strap_desk, bluez
):
    desk, band = strap_desk, strap_desk.band
    desk.wait_for("trusted")
    bluez.scan_is_stuck, before = True, band.connections
    band.drop_link()
    eventually(lambda: band.connections > before and desk.device()["streaming"])
    assert "does not start scanning" in finding(desk.heartauth, "adapter")["detail"]

    bluez.scan_is_stuck = False
    band.leave()
    bluez.run(bluez.set_bond, band, False)
    eventually(lambda: desk.device()["bind_again"])
    found = finding(desk.heartauth, "device")
    assert not found["ok"] and "enroll --add" in found["fix"]


def test_a_scan_that_fails_at_once_is_not_hammered_while_the_bond_is_lost(
    strap_desk, bluez, monkeypatch
):
    asked_at = []

    def refuse(_message):
        asked_at.append(time.monotonic())
        raise DBusError("org.bluez.Error.InProgress", "Operation already in progress")

    desk, band = strap_desk, strap_desk.band
    desk.wait_for("trusted")
    band.leave()
    bluez.run(bluez.set_bond, band, False)
    eventually(lambda: desk.device()["bind_again"])
    monkeypatch.setattr(bluez, "StartDiscovery", refuse)
    eventually(lambda: len(asked_at) >= 2)
    assert asked_at[1] - asked_at[0] >= SCAN_S and desk.device()["bind_again"]


def test_a_pause_lets_the_device_go_and_only_a_command_or_its_end_takes_it(strap_desk, bluez):
    desk, band = strap_desk, strap_desk.band
    desk.wait_for("trusted")
    bluez.lingers_s = 2
    desk.heartauth("pause")
    eventually(lambda: not band.connected)
    assert not band.streaming and band.commands[-1][0] == 3  # They were stopped, not cut off.
    links, scans = band.connections, len(bluez.scans)
    assert "paused" in desk.unlocks().said
    desk.restart()
    assert desk.status()["paused"] and not desk.device()["warning"]
    assert (band.connections, len(bluez.scans)) == (links, scans)

    band.speed = 15
    desk.heartauth("verify", USER)
    eventually(lambda: not band.connected)
    assert band.connections == links + 1 and desk.device()["state"] == "absent"
    desk.heartauth("resume")
    desk.wait_for("trusted")


SLEEPER = """
import pathlib, runpy, sys
from heartauthd.daemon import clock
slept, now = pathlib.Path(sys.argv[1]), clock.now
clock.now = lambda: now() + 3600 * slept.exists()
sys.argv = sys.argv[2:]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def test_waking_up_starts_an_eager_search_however_long_the_sleep_was(desk, bluez, tmp_path):
    through = (sys.executable, "-c", SLEEPER, slept := tmp_path / "slept")
    desk = desk(H10(Wearer.simulated("alice")), through=through)
    desk.wait_for("trusted")
    desk.band.in_range = False
    desk.logind.sleep(True)
    eventually(lambda: not desk.band.connected and bluez.scanning)
    slept.touch()
    desk.logind.sleep(False)
    scans = len(bluez.scans)
    eventually(lambda: len(bluez.scans) > scans)
    eventually(lambda: bluez.scans[scans][2])
    _, began_at, ended_at = bluez.scans[scans]
    assert ended_at - began_at > 2 * SCAN_S


def private_things(band):
    return [band.address, band.address.replace(":", "_"), band.name, USER, socket.gethostname()]


def test_the_report_tries_a_working_device_without_ending_its_wear(strap_desk, bluez, tmp_path):
    desk, path = strap_desk, tmp_path / "report.txt"
    desk.band.speed = 1
    desk.wait_for("trusted")
    links = desk.band.connections
    with broker(desk.heartauth.home, bluez.answer):
        assert finding(desk.heartauth, "trial", "--report", path)["ok"]
    text = path.read_text()
    for part in ("BlueZ 5.82", "Adapter hci0", "Firmware: 3.0.35", "connect: took", "-55 dBm"):
        assert part in text
    assert re.search(r"Signal: [1-9][\d.]+ samples a second", text)
    assert re.search(r"Packets from fb005c82: \d+.* a second", text)
    assert [each for each in private_things(desk.band) if each in text] == []
    assert desk.band.connections == links and "locked" not in desk.events()


async def test_the_report_gives_the_rate_of_samples(tmp_path):
    heard = Diagnosis([], Reception(10.0, 1300, 2, []))
    text = await text_of(Home.at(tmp_path), USER, [], [heard])
    assert "130.0 samples a second for 10 s, with 2 gaps" in text


def test_the_report_shows_the_step_that_fails_before_any_enrolment(heartauth, bluez, tmp_path):
    band, path = bluez.bring(H10(Wearer.simulated("alice"))), tmp_path / "report.txt"
    band.on_charger = True
    assert "charger" in finding(heartauth, "trial", "--report", path)["detail"]
    assert re.search("start the streams: took .* FAILED: .*on charger", path.read_text())

    other = bluez.bring(H10(Wearer.simulated("bob"), "A0:9E:1A:00:00:02"))
    heartauth("doctor", "--report", path, code=5)
    assert "several wearables" in (text := path.read_text())
    assert [each for each in private_things(other) if each in text] == []
    assert "cannot write" in heartauth("doctor", "--report", tmp_path / "no" / "x", code=2).stderr


@given(st.text(st.characters(categories=["L", "N", "Zs"]), min_size=1).map(lambda t: f"Ann{t}s"))
def test_a_devices_name_leaves_the_report_even_if_bluez_has_forgotten_it(name):
    said = f"no profile fits A0:9E:1A:12:34:56 ({name}). Turn the broadcast on."
    assert without_names(said, []) == "no profile fits A0:9E:1A:xx:xx:xx. Turn the broadcast on."
