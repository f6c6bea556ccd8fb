"""`heartauth remove`, and the settings that say who may be enrolled."""

import grp
import os
import pty
import pwd
import resource
import shutil
import sys

import pytest
from dbus_fast.errors import DBusError

from heartauthd.bluetooth.bonds import unpair
from heartauthd.common.locations import Home
from heartauthd.common.status import AuditEntry
from heartauthd.common.vocabulary import SavedState
from heartauthd.daemon.local import Local
from heartauthd.signals.samples import Device
from tests.daemon.conftest import USER
from tests.rigs import disk
from tests.rigs.polar import H10
from tests.rigs.programs import PROGRAMS, eventually
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer

GROUP = f"@{grp.getgrgid(pwd.getpwnam(USER).pw_gid).gr_name}"


def drop_in(heartauth, text):
    (folder := heartauth.home / "config.d").mkdir(exist_ok=True)
    (folder / "site.toml").write_text(text)


def test_a_user_is_excluded_admitted_by_their_group_and_then_removed(desk, tmp_path):
    desk = desk(band := H10(Wearer.simulated("alice")))
    heartauth, mark = desk.heartauth, tmp_path / "locked"
    heartauth.start("guard", "--", sys.executable, "-c", f"open({str(mark)!r}, 'w')")
    eventually(desk.unlocks)

    drop_in(heartauth, f'enroll.users = ["@root"]\nlock.users = ["{GROUP}"]')
    heartauth("reload")
    assert "do not let this user" in desk.unlocks().said
    assert "may not enrol" in heartauth("enroll", USER, "--add", code=6).stderr
    assert f"site.toml names the group {GROUP}" in heartauth("lock", "off", code=6).stderr
    assert heartauth.ask(op="hello")["data"]["lock_users"] == [USER]

    drop_in(heartauth, f'enroll.users = ["{GROUP}"]')
    heartauth("reload")
    desk.vouch()
    assert not desk.status()["lock"] and not desk.logind.locked and not mark.exists()
    heartauth.configure(f'lock.users = ["{USER}", "bob"]  # Ours.')
    said = heartauth("remove", USER).stdout
    assert desk.logind.locked and "told to lock" in said and eventually(mark.exists)
    assert not band.bonded and not band.connected and "Unpaired" in said
    assert (heartauth.home / "config.toml").read_text() == 'lock.users = ["bob"]  # Ours.'
    assert desk.events() == [] and "removed every enrolment" in heartauth.daemon_log()
    stored = (heartauth.home / "heartauth.db").read_bytes()
    assert USER.encode() not in stored and band.address.encode() not in stored


def test_the_lock_outlives_the_account_while_logind_refuses(desk, monkeypatch):
    def refuse(_message):
        raise DBusError("org.freedesktop.DBus.Error.Failed", "not now")

    desk = desk(Watch(), config="")
    desk.vouch()
    with monkeypatch.context() as patch:
        patch.setattr(desk.logind, "LockSession", refuse)
        reply = desk.heartauth.ask(op="remove", user=USER, slot=desk.band.address, explain=True)
        assert "not locked yet" in reply["data"][0]
    eventually(lambda: desk.logind.locked)
    assert desk.band.address not in str(desk.heartauth.ask(op="log", count=2000))


def test_a_mistake_in_a_removal_never_looks_like_nothing_to_remove(strap_desk):
    heartauth, address = strap_desk.heartauth, strap_desk.band.address
    assert "not a Bluetooth" in heartauth("remove", USER, "--device", address[:-1], code=2).stderr
    assert heartauth.ask(op="remove", user=USER, slot="")["data"]["code"] == 2
    assert "no account" in heartauth("remove", "nobdy", code=2).stderr
    assert f"for {USER!r}" in heartauth("remove", "root", "--device", address, code=2).stderr
    heartauth("remove", "root", code=4)
    assert len(heartauth.json("list")) == 1

    heartauth("remove", USER, "--device", f"ble:{address.lower().replace(':', '-')} ")
    assert heartauth.json("list") == []
    heartauth("remove", USER, "--device", address, code=4)


def test_a_removal_on_a_full_disk_says_so_outlasts_a_restart_and_is_retried(desk, heartauth):
    desk = desk(H10(Wearer.simulated("alice")), through=disk.of_its_own(heartauth.home))
    eventually(desk.unlocks)
    desk.events()  # No write is under way.
    with disk.full(desk.daemon.pid, heartauth.home):
        refusal = heartauth("remove", USER, "--device", desk.band.address, code=5).stderr
        assert desk.logind.locked and not desk.unlocks()
        desk.daemon.terminate()
        still_full = [*disk.of_its_own(heartauth.home), "prlimit", "--fsize=0:unlimited"]
        desk.daemon = heartauth.start_daemon(still_full)
        eventually(lambda: any("removal is not finished" in w for w in desk.status()["warnings"]))
        assert "not finished" in refusal and len(heartauth.json("list")) == 1
        desk.band.speed = 20
        desk.let_pass(40)  # A device that was not revoked would be worn by now.
        heartauth.pam_service("vouching", action=None)(USER, "secret")
        assert not desk.unlocks()
    resource.prlimit(desk.daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    eventually(lambda: not desk.band.bonded and not list(heartauth.home.glob("removing*")))
    assert heartauth.json("list") == []


@pytest.mark.parametrize("command", ["enroll", "import"])
def test_replacing_a_trusted_device_locks_as_removing_it_does(desk, tmp_path, command):
    desk = desk(H10(Wearer.simulated("alice")), config="")
    heartauth, file = desk.heartauth, tmp_path / "export"
    eventually(desk.unlocks)
    if command == "enroll":
        heartauth("enroll", USER, "--replace", "--source", "sim:alice", "--channel", "ecg")
    else:
        (passphrase := tmp_path / "passphrase").write_text("four words will do")
        heartauth("export", USER, file, "--passphrase-file", passphrase)
        heartauth("import", file, USER, "--replace", "--passphrase-file", passphrase)
    assert desk.logind.locked and not desk.band.bonded and not desk.unlocks()


def test_no_command_takes_the_callers_own_store_for_the_machines(heartauth, as_root, tmp_path):
    def run(has_store, *arguments, code):
        """With a /var/lib and a /run of its own."""
        script = "for each in /var/lib /run; do mount -t tmpfs none $each; done && "
        script += "mkdir /var/lib/heartauth && " if has_store else ""
        script += 'exec "$@"'
        inside = ("--mount", "--propagation=private", "sh", "-ec", script, "sh")
        own = {"HEARTAUTH_HOME": "", "XDG_DATA_HOME": str(tmp_path)}
        command = (*inside, PROGRAMS / "heartauth", *arguments)
        return heartauth(*command, program=shutil.which("unshare"), env=own, code=code).stderr

    for command in ("remove", "list", "verify"):
        assert "systemctl start heartauthd" in run(True, command, "carol", code=5)
    assert "is not enrolled" in run(False, "list", "carol", code=0)


def test_without_a_daemon_it_asks_and_erases_what_was_left_behind(heartauth):
    heartauth.configure('lock.users = ["carol"]\nenroll.users = []')
    assert "may not enrol" in heartauth("enroll", "carol", code=6).stderr
    accounts, gone, kept = (
        Local(Home.at(heartauth.home)).accounts,
        "AA:00:00:00:00:01",
        "AA:00:00:00:00:02",
    )
    accounts.save("carol", SavedState(failures=2))
    for user, address in (("carol", gone), ("carol", kept), ("dave", kept)):
        accounts.record(AuditEntry(0, user, "worn", f"{address}: a pulse was found"))
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"\n")
    asked = heartauth("remove", "carol", stdin=terminal, code=2).stderr
    assert "nothing was erased" in asked and "heartauth enroll carol --add" in asked
    for descriptor in (keyboard, terminal):
        os.close(descriptor)
    assert "sudo heartauth start" in heartauth("remove", "carol", "--device", "ecg", code=4).stderr

    heartauth("remove", "carol", "--device", gone)
    assert [entry.detail[:17] for entry in accounts.trail("carol", 9)] == [kept]
    assert "out of `[lock] users`" in heartauth("remove", "carol").stdout
    assert [entry.user for entry in accounts.trail(None, 9)] == ["dave"]
    stored = (heartauth.home / "heartauth.db").read_bytes()
    assert b"carol" not in stored and gone.encode() not in stored
    heartauth("remove", "carol", code=4)


async def test_only_the_bond_that_was_bound_is_taken_away(bluez):
    class Records:
        digest = None

        async def bond(self, _address):
            return self.digest

    band, records = bluez.bring(H10(Wearer.simulated("alice"))), Records()
    bluez.run(bluez.set_bond, band, True)
    bound = Device(band.address, "polar-h10", True, "ours")
    for records.digest in (None, "another"):
        assert f"`bluetoothctl remove {band.address}`" in await unpair(bound, records)
        assert band.bonded
    records.digest = "ours"
    assert "Unpaired" in await unpair(bound, records) and not band.bonded
    bluez.run(bluez.unplug)
    assert "adapter is not there" in await unpair(bound, records)


def test_a_simulated_stranger_is_not_added_beside_a_device(strap_desk):
    stranger = ("--add", "--source", "sim:mallory", "--signal", "ecg")
    assert "someone else's" in strap_desk.heartauth("enroll", *stranger, code=6).stderr
