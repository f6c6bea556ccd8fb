import asyncio
import os
import re
import subprocess
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
from packaging.requirements import Requirement

from heartauthd.cli import system
from heartauthd.common import edits
from heartauthd.common.errors import BadInput, Refused
from heartauthd.common.locations import Home
from heartauthd.install import service
from heartauthd.install.doctor import examine
from heartauthd.install.installation import Installation
from heartauthd.pam.files import enabling
from heartauthd.store import schema
from heartauthd.store.database import Database
from tests.pam.test_files import LAYOUTS, lay_out, snapshot
from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer

PROJECT = Path(__file__).parents[2]


def test_every_dependency_is_pinned_by_hash_within_its_range():
    text = "".join((PROJECT / f"scripts/pins/{name}.txt").read_text() for name in ("core", "lab"))
    pins = re.findall(r"^([\w-]+)==(\S+).*\n +--hash=sha256:", text, re.M)
    assert len(pins) == text.count("\n") - text.count("\n ") and "://" not in text
    for line in tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]:
        wanted = Requirement(line)
        versions = [version for name, version in pins if name == wanted.name.lower()]
        assert versions and all(map(wanted.specifier.contains, versions)), line


def test_set_up_is_shown_first_can_be_repeated_and_is_undone_exactly(heartauth, tmp_path, as_root):
    root = lay_out(
        tmp_path, LAYOUTS["debian"] | {"etc/sysusers.d/heartauth.conf": "# An older file.\n"}
    )
    before = snapshot(root)
    assert "+Type=notify" in heartauth("setup", "--root", root, "--dry-run").stdout
    assert snapshot(root) == before
    heartauth("setup", "--root", root)
    assert (root / "etc/systemd/system/multi-user.target.wants/heartauthd.service").is_file()
    assert (root / "usr/local/share/man/man8/heartauth-pam.8").is_file()
    assert "Nothing to change" in heartauth("setup", "--root", root).stdout

    heartauth("pam", "enable", "desk", "--root", root)
    assert "PAM still uses" in heartauth("setup", "--undo", "--root", root, code=2).stderr
    heartauth("pam", "disable", "desk", "--root", root)
    heartauth("setup", "--undo", "--root", root)
    assert snapshot(root) == before


def test_the_private_policy_is_read_last_and_keeps_the_sites_own(heartauth, tmp_path, as_root):
    own = "<busconfig>\n  <limit name='max_incoming_bytes'>9</limit>\n</busconfig>\n"
    root = lay_out(tmp_path, {"etc/dbus-1/system-local.conf": own})
    local, before = root / "etc/dbus-1/system-local.conf", snapshot(root)
    heartauth("setup", "--root", root)
    assert "Nothing to change" in heartauth("setup", "--private", "--root", root).stdout
    limit, include = ElementTree.parse(local).getroot()
    assert limit.text == "9" and (root / include.text.lstrip("/")).is_file()
    lay_out(root, {"etc/dbus-1/heartauth.d/A0_9E_1A_00_00_01.conf": ""})
    local.write_text(local.read_text().replace("9", "10"))
    heartauth("setup", "--undo", "--root", root)
    assert local.read_text() == own.replace("9", "10") and snapshot(root).keys() == before.keys()


def test_systemd_finds_the_units_clean_and_well_confined(heartauth, tmp_path, as_root):
    heartauth("setup", "--root", tmp_path)
    units = sorted((tmp_path / "etc/systemd/system").glob("heartauth*"))
    verified = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    for each in (unit for unit in units if unit.suffix == ".service"):
        command = ["systemd-analyze", "security", "--offline=true", each]
        scored = subprocess.check_output(command, text=True)
        limit = 3.5 if "password" in each.name else 1.5  # That runs the system's PAM modules.
        assert float(re.search(r"exposure level for \S+: ([\d.]+)", scored)[1]) <= limit, service


def test_a_purge_spares_passkeys_that_no_export_holds(tmp_path, as_root):
    database = Database(Home.at(data := tmp_path / "var/lib/heartauth"))
    passkey = {"user": "alice", "site": "example.org", "credential_id": b"1", "sealed": b"2"}
    purge = [PROJECT / "scripts/install", "--purge", "--root", tmp_path]
    with database.begin() as (connection, _):
        connection.execute(schema.passkeys.insert().values(backed_up=False, **passkey))
    refused = subprocess.run(purge, capture_output=True, text=True)
    assert refused.returncode == 6 and "heartauth export" in refused.stderr and data.exists()
    with database.begin() as (connection, _):
        connection.execute(schema.passkeys.update().values(backed_up=True))
    subprocess.run(purge, check=True)
    assert not data.exists()


@pytest.fixture
def installation(tmp_path, as_root):
    programs = ("bin/python", "bin/heartauth", "bin/heartauth-pam")
    lay_out(tmp_path, dict.fromkeys((*programs, "lib/deep/module.py"), ""))
    for program in programs:
        (tmp_path / program).chmod(0o755)
    return Installation(tmp_path / "bin/python", tmp_path / "bin", (tmp_path / "lib",))


@pytest.mark.parametrize("looks", [0, 1])
def test_a_file_that_goes_while_the_installation_is_checked_is_no_fault(
    installation, tmp_path, monkeypatch, looks
):
    """Any other Python writes its compiled files under a temporary name, and then renames them."""
    (passing := tmp_path / "lib/deep/module.pyc.1407").touch()
    stat, seen = os.stat, []

    def racing(path, **options):
        if str(path) == str(passing):
            if len(seen) == looks:
                passing.unlink()
            seen.append(path)
        return stat(path, **options)

    monkeypatch.setattr(os, "stat", racing)
    installation.check()
    assert seen


@pytest.mark.parametrize(
    "harm", [lambda path: path.chmod(0o777), lambda path: os.chown(path, 1000, 0)]
)
@pytest.mark.parametrize("place", ["", "bin/heartauth-pam", "lib/deep", "lib/deep/module.py"])
def test_an_installation_that_a_user_can_write_to_is_refused(installation, tmp_path, harm, place):
    installation.check()
    harm(tmp_path / place)
    with pytest.raises(Refused, match=f"can write to {tmp_path / place}\\."):
        installation.check()


def test_a_link_out_of_the_root_is_not_followed(heartauth, tmp_path, as_root):
    for name in ("root", "outside"):
        (tmp_path / name).mkdir()
    (tmp_path / "root/etc").symlink_to(tmp_path / "outside")
    assert "leads outside" in heartauth("setup", "--root", tmp_path / "root", code=2).stderr
    assert not any((tmp_path / "outside").iterdir())


def test_doctor_names_each_fix_until_none_is_left(heartauth, bus, bluez, logind, tmp_path, as_root):
    def faults():
        return {
            f["check"]: f["fix"]
            for f in heartauth.json("doctor", "--root", tmp_path, code=None)
            if not f["ok"]
        }

    bus.run(bluez.unplug)
    heartauth.configure('[lock]\nusers = ["root"]')
    assert set(found := faults()) == {"adapter", "daemon", "store", "PAM", "privacy"}
    assert all(found.values())
    bus.run(bluez.plug_in)
    bluez.bring(H10(Wearer.simulated("alice")))
    heartauth("enroll")
    heartauth("pam", "enable", "desk", "--root", lay_out(tmp_path, LAYOUTS["debian"]))
    heartauth("setup", "--root", tmp_path)
    heartauth.start_daemon()
    assert faults() == {}  # Someone who is logged out has no screen to lock.
    logind.open_session("c1", "root")
    heartauth.start("-c", "exec -a swayidle sleep 600", program="/bin/bash")
    assert faults() == {}
    unit = tmp_path / "etc/systemd/system/heartauthd.service"
    unit.write_text(unit.read_text().replace("heartauthd.daemon.main", "heartauthd.main"))
    assert faults() == {"daemon": "Run `sudo heartauth setup`."}


@pytest.mark.parametrize("page", sorted((PROJECT / "man").iterdir()), ids=lambda page: page.name)
def test_a_man_page_renders_without_warnings(page):
    result = subprocess.run(
        ["groff", "-man", "-ww", "-Tutf8", page], capture_output=True, text=True
    )
    assert (result.stderr, "NAME" in re.sub(".\b", "", result.stdout)) == ("", True)


def test_a_service_that_could_not_see_its_own_code_is_refused():
    hidden = Installation(
        Path("/usr/bin/python3"), Path("/root/venv/bin"), (Path("/root/venv/lib"),)
    )
    with pytest.raises(BadInput, match="could not see /root/venv/lib"):
        service.installation(Path("/"), hidden)


def finding(heartauth, root, check, *user):
    findings = heartauth.json("doctor", *user, "--root", root, code=5)
    return next(each for each in findings if each["check"] == check)


def test_doctor_counts_an_unknown_group_as_a_fault(heartauth, tmp_path):
    heartauth.configure('lock.users = ["@staf"]')
    found = finding(heartauth, tmp_path, "settings")
    assert not found["ok"] and "@staf" in found["detail"]


def test_doctor_does_not_take_another_users_locker_for_ones_own(heartauth, logind, tmp_path):
    heartauth.configure('lock.users = ["games"]')
    logind.open_session("c1", "games")
    heartauth.start("-c", "exec -a swayidle sleep 600", program="/bin/bash")
    assert not finding(heartauth, tmp_path, "locker", "games")["ok"]


def test_doctor_misses_the_password_service(tmp_path, monkeypatch, as_root):
    root, home = lay_out(tmp_path / "root", LAYOUTS["debian"]), Home.at(tmp_path)
    edits.apply(enabling(root, "desk", Installation.running().helper, "unlock")[0])
    home.config.touch()
    monkeypatch.setattr(Home, "system", lambda: home)
    (found,) = (each for each in asyncio.run(examine(home, root, "root")) if each.check == "PAM")
    assert not found.ok and "password service" in found.detail


def test_enabling_polkit_starts_its_broker(tmp_path, monkeypatch, as_root):
    stacks = {"etc/pam.d/polkit-1": LAYOUTS["debian"]["etc/pam.d/desk"]}
    root, ran = lay_out(tmp_path, LAYOUTS["debian"] | stacks), []
    monkeypatch.setattr(service, "_is_running_system", lambda _: True)
    monkeypatch.setattr(service, "_run", lambda *command: ran.append(command))
    for name in ("desk", "polkit-1"):
        system.enable(name, root=root, yes=True)
    assert ran == [("systemctl", "start", "heartauth-polkit.service")]
