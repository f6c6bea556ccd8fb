"""A user's day on a real kernel, systemd, BlueZ, logind, login, sudo, sway and swaylock."""

import pytest

from tests.rigs.band import BATTERY, HEART_RATE
from tests.rigs.polar import DATA, H10
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer
from tests.system.machine import ADAPTER
from tests.system.office import UNLOCKED, until
from tests.system.shells import SSH, allow_ssh

HELPER = "env PAM_USER=alice PAM_SERVICE=swaylock /usr/bin/heartauth-pam unlock"


@pytest.fixture(scope="module")
def strap(office):
    strap = H10(Wearer.simulated("alice", duration_s=4000), speed=1)
    strap.needs_bond = True
    return office.radio.bring(strap)


def test_two_commands_set_it_all_up(office, strap, sway):
    strap.speed = 3
    said = office.run("SUDO_USER=alice heartauth start --yes")
    strap.speed = 1
    assert "\nmatch after" in said and strap.pairings == 1
    assert "enabled for login, swaylock" in said and "The guard runs" in said
    office.heartauth("pam enable sudo --yes")
    office.wait_until_trusted()


def test_only_the_console_on_the_screen_logs_in(office):
    def in_the_background():
        office.run("systemctl stop login5", check=False)
        office.run("systemd-run -G -u login5 -p TTYPath=/dev/tty5 -p StandardInput=tty login alice")

    def on_the_serial_line():
        prompts = office.machine.serial().count("login:")
        office.run("systemctl restart serial-getty@ttyS0")
        until(lambda: office.machine.serial().count("login:") > prompts)
        office.machine.serial("alice\n")

    assert "not the one on the screen" in office.decision_in_time(in_the_background)
    office.run("systemctl stop login5")
    until(lambda: "login:" in office.machine.serial())
    assert "serial console" in office.decision_in_time(on_the_serial_line)
    assert not office.session(TTY="tty5") and not office.session(TTY="ttyS0")
    office.log_in_by_heart(2, "alice")
    office.log_out(2)
    office.switch_to(1)


def test_a_lock_by_hand_stays_until_enter(office, sway):
    sway.lock()
    assert not office.decisions(service="swaylock")
    sway.unlock()
    office.run("runuser -u alice -- heartauth doctor")


def test_remote_callers_and_other_users_processes_are_refused(office):
    allow_ssh(office)
    office.run("loginctl enable-linger bob")

    def answer(way):
        return office.decision_in_time(lambda: office.run(f"{way} {HELPER}", check=False))

    assert "remote" in answer(SSH)
    assert "another user's process" in answer("systemd-run --wait --slice=user-1001.slice")
    seatless = "-p User=alice -p PAMName=login -E XDG_SESSION_CLASS=user -E XDG_SESSION_TYPE=tty"
    assert "no seat" in answer(f"systemd-run --wait {seatless}")
    until(lambda: UNLOCKED in answer("systemd-run --wait --uid=alice --slice=user-1000.slice"))


def test_no_other_user_gets_the_signal_and_their_own_device_works(office, strap):
    office.run(": >/tmp/spy")
    office.run("systemd-run -u spy --uid=bob -p StandardOutput=file:/tmp/spy dbus-monitor --system")
    his = office.radio.bring(H10(Wearer.simulated("bob", duration_s=10), "A0:9E:1A:00:00:02", 1))

    def connects():
        office.run("runuser -u bob -- bluetoothctl --timeout 3 scan le", check=False)
        office.run(f"runuser -u bob -- bluetoothctl connect {his.address}", check=False)
        return office.characteristics(his, "bob").get(BATTERY)

    battery, _ = until(connects)
    until(lambda: office.call_as("bob", battery, "ReadValue 'a{sv}' 0") == "ay 1 80\n")
    strap.send(BATTERY, b"\x4f")
    until(lambda: office.device()["battery"] == 79)
    office.check_privacy(strap, DATA, HEART_RATE)
    heard = office.run("systemctl stop spy; cat /tmp/spy")
    assert f"path={battery};" in heard and "_00_00_01/service" not in heard
    his.leave()
    office.run(f"bluetoothctl remove {his.address}")


def test_sudo_takes_a_double_tap(office, sway, strap):
    def sudo():
        sway.run("echo | sudo -S touch /root/sudo")

    assert "no double tap" in office.decision_in_time(sudo)
    assert not office.machine.holds("test -e /root/sudo")
    until(lambda: UNLOCKED in office.decision(sudo, meanwhile=strap.keep_tapping))
    until(lambda: office.machine.holds("test -e /root/sudo"))


def test_a_locked_account_stays_locked(office, sway):
    sway.lock()
    office.run("passwd -l alice")
    assert "account is locked" in sway.press_enter()
    office.run("passwd -u alice")
    sway.unlock()


def test_a_trip_to_the_kitchen(office, sway, strap):
    desk_dbm = until(lambda: office.device()["desk_dbm"])
    assert desk_dbm == strap.strength_dbm
    ended = office.count("locked")

    def after(seconds, since_s):
        until(lambda: strap.clock_s >= since_s + seconds)

    def is_in_time():
        set_off_s = strap.clock_s
        strap.walk(True)
        until(sway.is_locked)
        locked_s, strap.strength_dbm = strap.clock_s - set_off_s, -88
        after(40, set_off_s)
        strap.walk(False)
        until(lambda: office.device()["strength_dbm"] == -88)
        assert "away" in sway.press_enter() and sway.is_locked()

        strap.walk(True)
        after(10, strap.clock_s)
        strap.walk(False)
        strap.strength_dbm = int(desk_dbm)
        after(10, strap.clock_s)
        back = office.status()["trusted"]
        sway.unlock()
        print(f"locked after {locked_s:.1f} s; {'back' if back else 'not back'} after 10 s")
        return locked_s <= 15 and back

    # The two limits are the product's. A guest that was starved meanwhile gets another walk.
    assert any(is_in_time() for _ in range(3))
    assert office.count("locked") == ended


def test_the_desktop_is_told_why_it_locked(office):
    until(lambda: "The wearer walked away." in office.notifications())


def test_a_reload_takes_good_settings_only_and_ends_no_wear(office):
    ended, good = office.count("locked"), office.run("cat /etc/heartauth/config.toml")
    office.configure("[lock]\nusers = []")
    office.run("systemctl reload heartauthd")
    assert not office.status()["lock"]
    office.configure('[lock]\nuser = ["alice"]')
    assert not office.machine.holds("systemctl reload heartauthd")
    office.configure(good)
    assert not office.status()["lock"]
    office.run("systemctl reload heartauthd")
    assert office.status()["lock"] and office.count("locked") == ended


def test_link_loss_locks_and_the_wear_resumes(office, sway, strap):
    strap.leave()
    until(sway.is_locked)
    assert UNLOCKED not in sway.press_enter()
    strap.in_range = True
    assert "resumed" in office.wait_for("trusted")["reason"]
    sway.unlock()


@pytest.mark.long
def test_off_the_body_it_locks_and_rests_until_it_is_put_on(office, sway, strap):
    strap.take_off()
    until(sway.is_locked)
    until(lambda: not strap.streaming)
    assert strap.connected
    strap.wear(Wearer.simulated("alice", start_s=5000, duration_s=4000))
    until(lambda: strap.streaming)
    sway.unlock()


def test_it_outlives_bluetoothd(office, sway, strap):
    for restart in ("systemctl restart bluetooth", "systemctl kill -s KILL bluetooth"):
        connections = strap.connections
        office.machine.restart_bluez(restart)
        until(lambda: strap.connections > connections and strap.streaming)  # noqa: B023
        sway.lock()
        sway.unlock()
    assert strap.pairings == 1


def test_killing_the_daemon_locks(office, sway):
    office.run("systemctl kill -s KILL heartauthd")
    until(sway.is_locked)
    sway.unlock()


def test_a_step_of_the_wall_clock_changes_nothing(office, sway):
    ended = office.count("locked")
    for step in ("+5 days", "-10 days", "+5 days"):
        office.run(f"date -s '{step}'")
        sway.lock()
        sway.unlock()
    assert office.count("locked") == ended


@pytest.mark.long
def test_without_its_keys_it_is_never_heard_until_root_binds_it_again(office, sway, strap):
    office.radio.forget_keys(strap)
    strap.needs_bond = False
    strap.drop_link()
    commands = len(strap.commands)
    until(lambda: sway.is_locked() and "forgotten its bond" in office.status()["reason"])
    assert (len(strap.commands), strap.pairings) == (commands, 1)
    office.enrol("alice --add", strap)
    assert strap.pairings == 2 and office.ask(op="list", user="alice")[0]["sittings"] == 2
    sway.unlock()


@pytest.mark.long
def test_a_bond_made_anew_earns_nothing_until_root_binds_it(office, sway, strap):
    office.run("systemctl stop heartauthd.socket heartauthd")
    office.pair_anew("bob", strap)
    pairings = strap.pairings
    office.run("systemctl start heartauthd")
    until(lambda: "new bond" in office.status()["reason"])
    assert "new bond" in sway.press_enter()
    office.enrol("alice --add", strap)
    assert strap.pairings == pairings + 1  # Bob's keys were not taken over.
    assert office.device()["desk_dbm"]  # It has outlasted `enroll --add`.
    sway.unlock()


def test_a_pause_stops_the_scan_is_announced_and_ends_by_itself(office, strap):
    def scans():
        return "true" in office.run(f"busctl get-property {ADAPTER} Discovering")

    strap.leave()
    until(scans)
    office.ask(op="pause", user="alice", paused=True)
    until(lambda: not scans() and "heartauth is paused" in office.notifications())
    office.ask(op="pause", user="alice", paused=True, for_s=1)
    until(lambda: scans() and not office.status()["paused"])


@pytest.mark.long
def test_after_a_reboot_the_rules_still_hold_and_a_login_brings_the_strap_back(office, sway, strap):
    assert not strap.connected  # The virtual adapter keeps its power, and would talk into the boot.
    office.machine.reboot()
    strap.in_range = True
    office.log_in(1, "alice")
    sway.start(console=1)
    office.wait_for("trusted")
    office.check_privacy(strap, DATA, HEART_RATE)


def test_a_removed_users_strap_is_let_go_and_unpaired(office, strap):
    strap.in_range = True
    until(lambda: strap.streaming)
    assert f"Unpaired {strap.address}" in office.heartauth("remove alice")
    until(lambda: not strap.connected)
    assert not office.machine.holds(f"test -e /var/lib/bluetooth/*/{strap.address}/info")
    assert office.run("ls /etc/dbus-1/heartauth.d") == ""
    strap.leave()
    office.configure('[lock]\nusers = ["alice"]')
    office.run("systemctl reload heartauthd")


@pytest.mark.long
def test_a_watch_locks_and_never_unlocks_and_a_lock_that_nothing_carries_out_is_made_up_for(
    office, sway
):
    watch = office.radio.bring(Watch())

    def is_bound():
        """A starved guest can lose a link as it is made."""
        watch.drop_link()
        said = office.heartauth(f"enroll alice --source ble:{watch.address}", check=False)
        assert "never unlocks" in said or watch.address in said, said
        return "never unlocks" in said

    until(is_bound)
    office.run("pkill -x swayidle; pkill -f 'heartauth guar[d]'")
    sway.lock()
    assert office.wait_for("worn")["heart_rate_bpm"] == watch.bpm and not watch.pairings
    assert "never unlock" in sway.press_enter() and sway.is_locked()
    sway.unlock_by_password()
    office.wait_for("trusted")
    watch.take_off()
    until(lambda: "ran swaylock in its place" in office.notifications())
    assert office.machine.holds("pgrep -x swaylock")
    sway.unlock_by_password()
    office.heartauth("remove alice")
    watch.leave()
