"""The shared radio, the typed password, and pausing. benchmarks/prompts.py has the times."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.vocabulary import Kind
from heartauthd.daemon.devices.timing import EAGER_S, Search
from tests.daemon.conftest import USER
from tests.rigs.notifications import Notifications
from tests.rigs.polar import H10, VeritySense
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def scans_of(search, now, until):
    while now < until:
        wait_s, scan_s = search.next_scan(now)
        yield now + wait_s, scan_s
        now += wait_s + scan_s


@given(st.floats(0, 1e6))
def test_after_two_minutes_it_scans_a_tenth_of_the_time_and_still_sees_a_return(lost_at):
    (search := Search()).lost(lost_at)
    scans = list(scans_of(search, lost_at, lost_at + 3720))
    assert sum(s for at, s in scans if at < lost_at + EAGER_S) >= EAGER_S - 1
    late = [(at, s) for at, s in scans if at > lost_at + EAGER_S]
    assert sum(s for _, s in late) <= 0.09 * 3600
    waits_s = sorted(
        min(at - back for at, _ in late if at > back)
        for back in range(int(lost_at) + 200, int(lost_at) + 400)
    )
    assert waits_s[100] + late[0][1] <= 10
    search.wanted(now := lost_at + 4000)
    assert search.next_scan(now)[0] == 0


def test_a_pause_is_announced_outlasts_a_restart_and_ends_by_itself(strap_desk, bus):
    desk, desktop = strap_desk, Notifications(bus)
    bus.run(desktop.start)
    desk.heartauth.start("notify", env={"DBUS_SESSION_BUS_ADDRESS": bus.address})
    for text in ("soon", "0s", "1h30", "9999d"):
        assert "1h, 30m" in desk.heartauth("pause", "--for", text, code=2).stderr
    desk.heartauth("pause", "--for", "1h30m")
    assert (until := desk.status()["paused_until"]) == pytest.approx(time.time() + 5400, abs=100)
    eventually(lambda: desktop.has("is paused: The screen will not lock"))
    desk.daemon.terminate()
    desk.daemon.wait(30)
    desk.heartauth.start_daemon()
    assert desk.status()["paused_until"] == pytest.approx(until, abs=1)
    desk.heartauth("pause", "--for", "2s")
    eventually(lambda: not desk.status()["paused"] and not desktop.has("is paused"))
    assert "its time is up" in desk.heartauth("log").stdout


def test_a_setting_keeps_pausing_to_root(heartauth, as_root):
    heartauth("enroll", "nobody", "--source", "sim:alice", "--channel", "ecg")
    heartauth.start_daemon()
    for folder in (heartauth.home.parent, heartauth.home):
        folder.chmod(0o755)

    def pause(paused):
        return heartauth.ask(uid=65534, op="pause", user="nobody", paused=paused)["data"]

    assert pause(True)["paused"]
    heartauth.configure("[lock]\npause_needs_password = true")
    heartauth("reload")
    assert not pause(False)["paused"] and "sudo" in pause(True)["remedy"]
    heartauth("pause", "nobody")


def test_gnome_is_shown_nothing_and_hears_why_elsewhere(strap_desk, bus):
    desk, desktop = strap_desk, Notifications(bus)
    bus.run(desktop.start)
    desk.heartauth.start("notify", env={"DBUS_SESSION_BUS_ADDRESS": bus.address})
    gnome = desk.heartauth.pam_service("gdm-password")
    assert eventually(desk.unlocks).said == eventually(lambda: gnome(USER)).said == ""
    outcome = gnome(USER, "secret", rhost="far")
    assert outcome and outcome.asked_password and outcome.said == ""
    eventually(lambda: desktop.has("did not unlock: This is a remote login"))
    assert "last unlock was refused: this is a remote" in desk.heartauth("status").stdout


def test_a_typed_password_does_not_wait_behind_a_tap(desk):
    desk = desk(VeritySense(Wearer.simulated("alice", Kind.PPG)))
    desk.vouch()
    desk.band.speed = 1  # Its motion comes up to 2.4 s late.
    sudo = desk.heartauth.pam_service("sudo", on_enter=True, typed=True)
    typed = sudo(USER, "secret")
    assert typed and typed.said == "" and not sudo(USER, "wrong")
    assert eventually(lambda: sudo(USER, "", on_prompt=desk.band.double_tap))

    desk.heartauth.configure("[pam]\ntap_wait_s = 0")
    desk.heartauth("reload")
    assert "to confirm" not in desk.heartauth.pam_service("polkit-1")(USER, "secret").said
    assert desk.heartauth.pam_service("swaylock", typed=True)(USER, "")


def test_a_strap_that_forgot_its_bond_is_named_and_bound_again_with_its_templates(strap_desk):
    desk = strap_desk
    desk.wait_for("trusted")
    desk.band.forgot_bond = True
    desk.band.drop_link()
    eventually(lambda: desk.status()["devices"][0]["bind_again"])
    assert "forgotten its bond" in (said := desk.heartauth("status").stdout) and "--add" in said
    assert desk.band.pairings == 1
    desk.band.speed = 15
    assert desk.heartauth.json("enroll", USER, "--add")["sittings"] == 2
    assert desk.band.pairings == 2 and eventually(desk.unlocks)


def test_of_two_adapters_it_takes_the_one_with_the_bond(heartauth, bluez, bus):
    bus.run(bluez.plug_in, second := "/org/bluez/hci1")
    band = H10(Wearer.simulated("alice"))
    band.bonded = True
    bluez.bring(band, second)
    assert heartauth.json("enroll", "alice")["bonded"] and not band.pairings
    bluez.scans.clear()
    heartauth("verify", "alice")
    assert {adapter for adapter, *_ in bluez.scans} == {second}
    bus.run(lambda: bluez.set(second, Powered=False))
    assert "Bluetooth is off" in heartauth("verify", "alice", code=5).stderr


def test_a_strap_that_takes_its_time_to_answer_is_waited_for(heartauth, bluez):
    band = bluez.bring(H10(Wearer.simulated("alice")))
    band.answer_s = 6
    process = heartauth.start("enroll", "alice")
    eventually(lambda: len(band.commands) > 1)
    band.answer_s = 0.005
    assert process.wait(120) == 0, process.stderr.read()
