"""The README's first commands on a real strap's recording, and the life of that installation."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer
from tests.system.office import AS_ALICE, SYSTEM, UNLOCKED, until
from tests.system.shells import Job
from tests.system.sway import Sway

pytestmark = pytest.mark.usefixtures("corpora")
README = Path(__file__).parents[2] / "README.md"
INSTALL, START = re.search(r"```sh\n(.*?)\n```", README.read_text(), re.S)[1].splitlines()
REPAIR = "heartauth repair"
# Compiling every library takes the emulator minutes. This compiles what the daemon needs.
WARM_UP = "/opt/heartauth/bin/python -c 'import heartauthd.daemon.process'"


def recorded(corpora, person, day=""):
    """All of one day's recordings of a Polar H10, one after the other."""
    with (corpora / "straps/manifest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (row["person"], row["day"]) == (person, day)]
    parts = [Wearer.recorded(corpora / "straps" / row["path"]) for row in rows]
    return Wearer(np.concatenate([part.heart for part in parts]), parts[0].rate_hz, np.ones(2), 1)


@pytest.fixture(scope="module")
def strap(office, corpora):
    return office.radio.bring(H10(recorded(corpora, "diary1", "2024-05-22"), speed=1))


@pytest.fixture(scope="module")
def sway(office):
    return Sway(office)


def as_alice(office, sway, command):
    """In her session, where sudo asks for her password. Returns whether it worked, and its text."""
    job = Job(office.machine, sway.run, f"cd ~/heartauth 2>/dev/null; {command}")
    job.wait_for("assword[^\n]*: ")
    job.type("secretalice\n")
    return job.succeeds(), job.shown


def test_the_readmes_commands_work_from_a_fresh_clone(office, sway, strap):
    office.run(f"{SYSTEM} >/root/before; echo 'compile = no' >>/etc/pip.conf")
    office.run("cp -r /mnt/clone ~alice/heartauth; chown -R alice: ~alice/heartauth")
    office.run("sed -i /swayidle/d /etc/sway/test.conf")  # As sway comes: nothing locks it.
    office.give_name(1, "alice")
    office.give_password(1, "alice")
    sway.start(console=1)
    worked, said = as_alice(office, sway, INSTALL)
    assert worked, said
    office.run(WARM_UP)
    strap.speed = 2
    for _ in range(3):  # A real heart does not match at every try, and `start` then says to go on.
        worked, said = as_alice(office, sway, f"{START} --yes")
        if "Go on without a match? no" not in said:
            break
    strap.speed = 1
    assert worked and "enabled for login, swaylock" in said, said
    assert re.search("(?<!no-)match after", said) and "The guard runs" in said


def test_the_owner_unlocks_and_walking_away_locks(office, sway, strap):
    until(lambda: office.device()["state"] in ("worn", "trusted"))
    if UNLOCKED not in office.decision(lambda: office.give_name(2, "alice")):
        office.give_password(2, "alice")  # Once, as on any day when the heart alone does not do.
    office.switch_to(1)
    sway.lock()
    sway.unlock()
    office.run("pkill -f 'heartauth notif[y]'", check=False)  # It would lock in the guard's place.
    strap.walk(True)
    until(sway.is_locked)
    strap.strength_dbm = -88
    strap.walk(False)
    until(lambda: office.device()["strength_dbm"] == -88)
    assert "away" in sway.press_enter() and sway.is_locked()
    strap.leave()


def test_running_it_again_upgrades_and_keeps_everything(office):
    daemon = "systemctl show -P MainPID heartauthd"
    before = office.run(daemon)
    office.run("sed -i 's/^__version__.*/__version__ = \"99\"/' ~alice/heartauth/*/__init__.py")
    office.run("~alice/heartauth/scripts/install")
    assert office.heartauth("--version") == "heartauth 99\n" and office.run(daemon) != before
    assert office.device()["address"]


def test_after_an_upgrade_of_python_a_second_factor_refuses_and_the_mend_is_named(office):
    office.heartauth("pam enable login --require --yes")
    office.run("rm -r ~alice/heartauth; systemctl stop heartauthd.socket heartauthd")
    office.run("rm $(readlink -f /usr/bin/python3); ln -sf python3.15 /usr/bin/python3")
    office.give_name(3, "alice")
    office.wait_for_text(3, "Password:")
    office.machine.type("secretalice\n")
    until(lambda: "Login incorrect" in "".join(office.machine.console(3)))
    assert REPAIR in "".join(office.machine.console(3)) and not office.session(TTY="tty3")
    assert REPAIR in office.heartauth("status", check=False)
    office.run(f"{AS_ALICE} heartauth notify")
    assert REPAIR in office.notifications()
    office.heartauth("pam disable login --yes")
    assert not office.machine.holds("grep heartauth /etc/pam.d/login")


def test_it_mends_itself_when_the_daemon_next_starts(office):
    office.run("systemctl start --no-block heartauthd")
    assert office.device()["address"]
    assert office.run("ls /opt/heartauth/lib") == "python3.15\n"


def test_removal_takes_it_out_of_pam_and_keeps_the_enrolment(office):
    office.run("/opt/heartauth/source/scripts/install --remove")
    assert office.run(f"{SYSTEM} | diff /root/before -", check=False) == ""
    assert not office.machine.holds("pgrep -u heartauth || test -e /opt/heartauth")
    assert not office.machine.holds("test -L /usr/sbin/heartauth")
    assert office.machine.holds("test -s /var/lib/heartauth/heartauth.db")
