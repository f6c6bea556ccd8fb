"""The package on Debian 12: over each earlier release, on its old BlueZ, removed, and purged."""

import pytest

from heartauthd import __version__
from tests.rigs.band import HEART_RATE
from tests.rigs.polar import DATA, H10
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer
from tests.system.office import BY_PIP, PAM, SYSTEM, UNLOCKED, until

DEBIAN, DUAL_MODE = "bookworm", True
# 79bd628 did not know that these ask with no key pressed.
EAGER = ("greetd", "mate-screensaver")


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=3000), speed=1))


def daemon(office):
    return office.run("ps -o pid=,args= -p $(systemctl show -P MainPID heartauthd)")


def test_a_pip_install_of_the_first_release_is_in_use(office, strap):
    office.run(f"for name in {' '.join(EAGER)}; do cp /etc/pam.d/other /etc/pam.d/$name; done")
    office.run(f"{SYSTEM} >/root/before")
    office.pip_install("eab6e9f")
    office.configure('# Ours.\n[lock]\nusers = ["alice"]')
    office.run(f"{BY_PIP}/heartauth setup --yes")
    office.enrol("alice", strap)
    office.heartauth("pam enable login --yes")
    assert BY_PIP in daemon(office)


def test_the_second_releases_package_takes_over_its_enrolment_and_leaves_pam_alone(office):
    before = office.run(PAM)
    office.apt("install /mnt/79bd628/heartauth_*.deb")
    assert office.run(PAM) == before
    assert "/usr/lib/heartauth" in daemon(office)
    assert office.run("command -v heartauth") == "/usr/bin/heartauth\n"


def test_one_password_teaches_it_the_desk_which_the_first_release_did_not_know(office):
    office.wait_for("trusted")
    office.give_name(1, "alice")
    office.give_password(1, "alice")
    until(lambda: office.status()["devices"][0]["desk_dbm"])
    locker = "systemd-run --wait --uid=alice --slice=user-1000.slice env PAM_SERVICE=swaylock"
    old_helper = f"{locker} PAM_USER=alice {BY_PIP}/heartauth-pam unlock"
    until(lambda: UNLOCKED in office.decision(lambda: office.run(old_helper, check=False)))


def test_an_upgrade_restarts_the_daemon_and_keeps_everything(office):
    for service in EAGER:
        office.heartauth(f"pam enable {service} --yes")
    before, lines = daemon(office), office.run(PAM)
    office.apt("install /mnt/current/heartauth_*.deb")
    assert daemon(office) != before and office.run(PAM) == lines
    assert office.heartauth("--version") == f"heartauth {__version__}\n"
    said = office.heartauth("doctor --json", check=False)
    assert all(f"{name} does not wait" in said for name in EAGER)


def test_start_points_pam_at_the_package_and_enrols_nobody_again(office, strap):
    said = office.heartauth("start alice --yes", check=False)
    assert "is enrolled" in said and "\nmatch after" in said and strap.pairings == 1
    assert not office.machine.holds(f"grep -r {BY_PIP} /etc/pam.d/[a-z]*")
    assert "--on-enter" in office.run("cat /etc/pam.d/greetd")
    assert office.run("cat /etc/heartauth/config.toml").startswith("# Ours.")
    office.log_in_by_heart(3, "alice")


def device(office, user="alice"):
    return office.status(user)["devices"][0]


def relink(office, strap):
    links = strap.connections
    strap.drop_link()
    until(lambda: strap.connections > links and strap.streaming and device(office)["streaming"])


def test_subscriptions_that_are_refused_or_lost_on_old_bluez(office, strap):
    bluetoothd = office.run("pidof bluetoothd")
    strap.refuses_for_s = 3
    relink(office, strap)
    strap.refuses_for_s, strap.drops_at = 0, [HEART_RATE] * 2
    relink(office, strap)
    until(lambda: not strap.drops_at and strap.streaming and device(office)["streaming"])
    assert HEART_RATE not in strap.subscribed

    strap.drops_at = [DATA] * 2
    strap.drop_link()
    until(lambda: "systemctl restart bluetooth" in (device(office)["remedy"] or ""))
    assert device(office)["needs_attention"] and office.run("pidof bluetoothd") == bluetoothd
    office.machine.restart_bluez()
    until(lambda: device(office)["streaming"] and HEART_RATE in strap.subscribed)


def test_a_bond_that_was_forgotten_out_of_range_is_made_anew(office, strap):
    strap.leave()
    office.radio.forget_keys(strap)
    strap.in_range = True
    until(lambda: "refuses this machine's keys" in (device(office)["fault"] or ""))
    assert strap.pairings == 1
    office.enrol("alice --add", strap)
    assert strap.pairings == 2
    until(lambda: device(office)["streaming"])
    fields = f"HEARTAUTH_EVENT=enrolled HEARTAUTH_USER=alice HEARTAUTH_DEVICE={strap.address}"
    assert "enrolled" in office.run(f"journalctl _SYSTEMD_UNIT=heartauthd.service {fields}")


def test_a_dual_mode_watch_binds_beside_the_strap_and_a_pause_frees_it(office):
    watch = Watch("00:1B:66:00:00:01")
    watch.is_dual_mode = True
    office.radio.bring(watch)
    order = {"order": {"user": "bob"}, "live": {"address": watch.address}}
    until(lambda: "summary" in (office.ask(op="enroll", **order) or {}))
    until(lambda: device(office, "bob")["heart_rate_bpm"])
    assert office.radio.adapter.pages  # BlueZ did try classic Bluetooth.
    office.ask(op="pause", user="bob", paused=True)
    until(lambda: not watch.connected)


def test_removal_locks_nobody_out_and_keeps_the_enrolment(office):
    office.heartauth("pam enable login --require --yes")
    office.heartauth("setup --private --yes")
    office.apt("remove heartauth")
    assert not office.machine.holds("pgrep -f 'heartauth[d]' || test -e /usr/lib/heartauth")
    assert office.machine.holds("test -s /var/lib/heartauth/heartauth.db")
    office.give_name(4, "alice")
    office.give_password(4, "alice")
    assert office.session(Name="alice", TTY="tty4")


def test_purging_erases_the_health_data_and_leaves_the_system_as_it_was(office):
    office.apt("purge heartauth")
    assert not office.machine.holds("test -e /var/lib/heartauth || test -e /etc/heartauth")
    assert office.run(f"{SYSTEM} | diff /root/before -", check=False) == ""
