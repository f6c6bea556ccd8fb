"""Notifications and the status bar's feed."""

import json

from heartauthd.common.vocabulary import Kind
from tests.rigs.band import BATTERY
from tests.rigs.notifications import Notifications
from tests.rigs.polar import VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def test_the_desktop_hears_of_each_thing_once(armband_desk, bus):
    desk, desktop = armband_desk, Notifications(bus)
    desk.wait_for("worn")
    process = desk.heartauth.start("notify", env={"DBUS_SESSION_BUS_ADDRESS": bus.address})
    assert "cannot send notifications yet" in process.stderr.readline()
    bus.run(desktop.start)
    eventually(lambda: desktop.has("password is needed: Type it once"))
    desk.vouch()
    eventually(lambda: not desktop.shown)

    for percent in (9, 8):
        desk.band.send(BATTERY, bytes([percent]))
        eventually(lambda percent=percent: desk.status()["devices"][0]["battery"] == percent)
        eventually(lambda: desktop.has("battery is low"))
    desk.band.walk(True)
    eventually(lambda: desktop.has("locked the screen: The wearer walked away."))
    assert desktop.count == 3
    desk.daemon.kill()
    eventually(lambda: desktop.has("locked the screen: The daemon"))


def test_a_status_bar_is_fed_through_a_restart_of_the_daemon(heartauth, desk):
    feed = heartauth.start("status", "--json", "--follow")
    lines = map(json.loads, feed.stdout)
    assert "not running" in next(lines)["reason"]
    desk = desk(VeritySense(Wearer.simulated("alice", Kind.PPG)))
    desk.vouch()
    assert next(line for line in lines if line["trusted"])["devices"][0]["battery"] == 80
    desk.daemon.terminate()
    assert not next(line for line in lines if not line["devices"])["trusted"]
    heartauth.start_daemon()
    assert next(line for line in lines if line["password_needed"])["lock"]
