"""The packages in a guest: over a pip install of the first release, removed, and purged."""

import pytest

from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.office import PAM, SYSTEM, UNLOCKED, until

EARLIER = "/opt/heartauth/bin"


@pytest.fixture(scope="module")
def strap(office):
    return office.radio.bring(H10(Wearer.simulated("alice", duration_s=3000), speed=1))


def daemon(office):
    return office.run("ps -o pid=,args= -p $(systemctl show -P MainPID heartauthd)")


def test_a_pip_install_of_the_first_release_is_in_use(office, strap):
    office.run(f"{SYSTEM} >/root/before")
    office.pip_install("earlier")
    office.configure('# Ours.\n[lock]\nusers = ["alice"]')
    office.run(f"{EARLIER}/heartauth setup --yes")
    office.enrol("alice", strap)
    office.heartauth("pam enable login --yes")
    assert EARLIER in daemon(office)


def test_the_package_takes_over_its_enrolment_and_leaves_pam_alone(office):
    before = office.run(PAM)
    office.apt("install /mnt/heartauth_*.deb")
    assert office.run(PAM) == before
    assert "/usr/lib/heartauth" in daemon(office)
    assert office.run("command -v heartauth") == "/usr/bin/heartauth\n"


def test_one_password_teaches_it_the_desk_which_the_first_release_did_not_know(office):
    office.wait_for("trusted")
    office.give_name(1, "alice")
    office.give_password(1, "alice")
    until(lambda: office.status()["devices"][0]["desk_dbm"])
    locker = "systemd-run --wait --uid=alice --slice=user-1000.slice env PAM_SERVICE=swaylock"
    old_helper = f"{locker} PAM_USER=alice {EARLIER}/heartauth-pam unlock"
    until(lambda: UNLOCKED in office.decision(lambda: office.run(old_helper, check=False)))


def test_start_points_pam_at_the_package_and_enrols_nobody_again(office, strap):
    said = office.heartauth("start alice --yes", check=False)
    assert "is enrolled" in said and "\nmatch after" in said and strap.pairings == 1
    assert not office.machine.holds(f"grep -r {EARLIER} /etc/pam.d/[a-z]*")
    assert office.run("cat /etc/heartauth/config.toml").startswith("# Ours.")


def test_an_upgrade_restarts_the_daemon_and_keeps_everything(office):
    before, lines = daemon(office), office.run(PAM)
    office.apt("reinstall /mnt/heartauth_*.deb")
    assert daemon(office) != before and office.run(PAM) == lines
    office.log_in_by_heart(3, "alice")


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


def test_setup_serves_a_pip_install_and_is_undone_exactly(office):
    office.pip_install("current")
    assert "Installed" in office.run(f"{EARLIER}/heartauth setup --yes")
    assert office.ask(op="hello") and EARLIER in daemon(office)
    office.heartauth("setup --undo --yes")
    assert office.run(f"{SYSTEM} | diff /root/before -", check=False) == ""
    assert not office.machine.holds("pgrep -f 'heartauth[d]'")
