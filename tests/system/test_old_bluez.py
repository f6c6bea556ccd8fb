"""The package on Debian 12, whose BlueZ loses subscriptions. Then it is removed and purged."""

import pytest

from tests.rigs.band import HEART_RATE
from tests.rigs.polar import DATA, H10
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer
from tests.system.office import SYSTEM, until

DUAL_MODE = True


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=3000), speed=1))


def test_no_other_user_gets_the_signal_though_subscriptions_are_tried_first(office, strap):
    office.run(f"{SYSTEM} >/root/before")
    office.apt("install /mnt/current/heartauth_*.deb")
    office.log_in(1, "alice")
    office.enrol("alice", strap)
    until(lambda: office.device()["streaming"] and HEART_RATE in strap.subscribed)
    office.check_privacy(strap, DATA, HEART_RATE)


def relink(office, strap):
    links = strap.connections
    strap.drop_link()
    until(lambda: strap.connections > links and strap.streaming and office.device()["streaming"])


def test_subscriptions_that_are_refused_or_lost_on_old_bluez(office, strap):
    bluetoothd = office.run("pidof bluetoothd")
    strap.refuses_for_s = 3
    relink(office, strap)
    strap.refuses_for_s, strap.drops_at = 0, [HEART_RATE]
    relink(office, strap)
    until(lambda: not strap.drops_at and strap.streaming and office.device()["streaming"])
    assert HEART_RATE not in strap.subscribed

    strap.drops_at = [DATA]
    strap.drop_link()
    until(lambda: "systemctl restart bluetooth" in (office.device()["remedy"] or ""))
    assert office.device()["needs_attention"] and office.run("pidof bluetoothd") == bluetoothd
    office.machine.restart_bluez()
    until(lambda: office.device()["streaming"] and HEART_RATE in strap.subscribed)


def test_a_bond_that_was_forgotten_out_of_range_is_made_anew(office, strap):
    strap.leave()
    office.radio.forget_keys(strap)
    strap.in_range = True
    until(lambda: "refuses this machine's keys" in (office.device()["fault"] or ""))
    assert strap.pairings == 1
    office.enrol("alice --add", strap)
    assert strap.pairings == 2
    until(lambda: office.device()["streaming"])
    fields = f"HEARTAUTH_EVENT=enrolled HEARTAUTH_USER=alice HEARTAUTH_DEVICE={strap.address}"
    assert "enrolled" in office.run(f"journalctl _SYSTEMD_UNIT=heartauthd.service {fields}")


def test_a_dual_mode_watch_binds_beside_the_strap_and_a_pause_frees_it(office):
    watch = Watch("00:1B:66:00:00:01")
    watch.is_dual_mode = True
    office.radio.bring(watch)
    office.log_in(2, "bob")
    order = {"order": {"user": "bob"}, "live": {"address": watch.address}}
    until(lambda: "summary" in (office.ask(op="enroll", **order) or {}))
    until(lambda: office.device("bob")["heart_rate_bpm"])
    assert office.radio.adapter.pages  # BlueZ did try classic Bluetooth.
    office.ask(op="pause", user="bob", paused=True)
    until(lambda: not watch.connected)


def test_removal_locks_nobody_out_and_keeps_the_enrolment(office):
    office.heartauth("pam enable login --require --yes")
    office.apt("remove heartauth")
    assert not office.machine.holds("pgrep -f 'heartauth[d]' || test -e /usr/lib/heartauth")
    assert office.machine.holds("test -s /var/lib/heartauth/heartauth.db")
    office.log_in(4, "alice")
    assert office.session(Name="alice", TTY="tty4")


def test_purging_erases_the_health_data_and_leaves_the_system_as_it_was(office):
    office.apt("purge heartauth")
    assert not office.machine.holds("test -e /var/lib/heartauth || test -e /etc/heartauth")
    assert office.run(f"{SYSTEM} | diff /root/before -", check=False) == ""
