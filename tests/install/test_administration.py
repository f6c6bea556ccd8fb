"""Runs the shell blocks of docs/administration.md, in their order, on emulated machines.

A machine is a scratch root, a daemon, and a bus with BlueZ and logind. Its etc folder is mounted
over /etc in a namespace that only its own processes see, so the page's paths stand as written.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

from heartauthd.common.status import EVENTS
from tests.pam.test_files import LAYOUTS, lay_out
from tests.rigs.accounts import HASH, with_etc
from tests.rigs.bangle import Bangle
from tests.rigs.bangle_owner import run_and_pair
from tests.rigs.bluez import BlueZ
from tests.rigs.bus import PrivateBus
from tests.rigs.logind import Logind
from tests.rigs.polar import H10
from tests.rigs.programs import PROGRAMS, Heartauth, eventually
from tests.rigs.wearers import Wearer

PAGE = (Path(__file__).parents[2] / "docs/administration.md").read_text()
# The only lines that are left out, since they need a real system.
NOT_RUN = re.compile(r"^sudo (apt-get|journalctl) .*\n", re.MULTILINE)
FIRST, SECOND = "A0:9E:1A:00:00:01", "A0:9E:1A:00:00:02"
WATCH = "D1:5C:0B:00:00:01"
FILES = LAYOUTS["debian"] | {
    "etc/pam.d/gdm-password": LAYOUTS["debian"]["etc/pam.d/desk"],
    "etc/passwd": "root:x:0:0::/:\nalice:x:1000:1000::/:\nbob:x:1001:1001::/:\n"
    "carol:x:1002:1002::/:\n",
    "etc/shadow": f"alice:{HASH}:20000:0:99999:7:::\ncarol:{HASH}:20000:0:99999:7:::\n",
    "etc/group": "root:x:0:\nalice:x:1000:\nbob:x:1001:\ncarol:x:1002:\nstaff:x:50:alice,carol\n",
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\n",
}
UIDS = {"alice": 1000, "carol": 1002}
SHIMS = f"""
sudo() {{ "$@"; }}
heartauth() {{
    case $1 in setup | pam | doctor) set -- "$@" --root "$ROOT" ;; esac
    {PROGRAMS}/heartauth "$@"
}}
"""


def shell_blocks():
    """By the heading that they stand under."""
    blocks, heading = {}, None
    for title, code in re.findall(r"^#+ ([^\n]*)|^```sh\n(.*?)^```", PAGE, re.M | re.S):
        heading = title or heading
        if code := NOT_RUN.sub("", code):
            blocks.setdefault(heading, []).append(code)
    return blocks


# Unpacked, so that no block of the page can be left out.
(
    (SETUP, SETTINGS, PAM),
    (SET_UP_WATCH,),
    (ENROL_STRAP, IMPORT, PAIR),
    (TABLE, IN_NEED),
    (LOG,),
    (LOST_WATCH,),
    (REPLACE_STRAP,),
    (LEAVES,),
) = shell_blocks().values()


class Machine:
    def __init__(self, root, bus, folder, user):
        self.root, self._folder, self._user = lay_out(root, FILES), folder, user
        shutil.copy("/etc/ld.so.cache", root / "etc")
        self.bluez, self.logind = BlueZ(bus), Logind(bus)
        for service in (self.bluez, self.logind):
            bus.run(service.start)
        self.logind.callers_session = self.logind.open_session("c1", user)
        self.heartauth = Heartauth(root / "etc/heartauth")
        self._own = {
            "DBUS_SYSTEM_BUS_ADDRESS": bus.address,
            "HEARTAUTH_HOME": "/etc/heartauth",
            "ROOT": str(root),
        }

    def prepare(self):
        """The page's first steps, and between them what systemd and the desktop would do."""
        self.run(SETUP)
        self.heartauth.start_daemon(with_etc(self.root / "etc"), env=self._own)
        desktop = "exec -a gnome-shell sleep 600"
        self.heartauth.start("-c", desktop, program="/bin/bash", user=UIDS[self._user])
        self.run(SETTINGS + PAM)

    def run(self, code, watch=None):
        """With `watch`, its code is typed when a command asks."""
        command = with_etc(self.root / "etc", "bash", "-euo", "pipefail", "-c", SHIMS + code)
        if watch:
            options = {"program": shutil.which(command[0]), "env": self._own}
            return run_and_pair(self.heartauth, watch, *command[1:], **options)
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        done = subprocess.run(
            command, check=False, cwd=self._folder, env=os.environ | self._own, **options
        )
        assert done.returncode == 0, (code, done.stdout, done.stderr)
        return done.stdout

    def pam(self, action):
        request = {
            "v": 1,
            "op": "pam",
            "action": action,
            "user": self._user,
            "service": "gdm-password",
        }
        with self.heartauth.connect() as connection:
            connection.sendall(json.dumps(request).encode() + b"\n")
            return connection.makefile().readline().startswith("0")

    def devices(self):
        return self.heartauth.ask(op="status", user=self._user)["data"]["devices"]

    def sit_down(self, address, start_s):
        wearer = Wearer.simulated("alice", start_s=start_s, duration_s=3000)
        return self.bluez.bring(H10(wearer, address))

    def unlock_after_the_password(self, band, speed=4):
        band.speed = speed
        eventually(lambda: self.devices()[0]["state"] == "worn")
        assert not self.pam("unlock")
        assert self.pam("vouch") and eventually(lambda: self.pam("unlock"))


@contextmanager
def machine(folder, user):
    # Not under tmp_path: a socket's path has room for about 100 characters.
    with tempfile.TemporaryDirectory(prefix="heartauth-") as root, closing(PrivateBus()) as bus:
        made = Machine(Path(root), bus, folder, user)
        try:
            made.prepare()
            yield made
        finally:
            made.heartauth.stop_all()
            print(log := made.heartauth.daemon_log())
        assert "Traceback" not in log


def test_the_page_leads_from_installing_to_revoking_a_watch(tmp_path, as_root):
    with machine(tmp_path, "alice") as desk, closing(Bangle(address=WATCH)) as watch:
        assert (desk.root / "etc/systemd/system/heartauthd.service").exists()
        assert " unlock" in (desk.root / "etc/pam.d/gdm-password").read_text()
        assert desk.heartauth.ask(op="enroll", order={"user": "bob"}, live={})["data"]["code"] == 6

        desk.bluez.bring(watch)
        assert "gnome-shell runs" in desk.run(SET_UP_WATCH, watch)
        desk.unlock_after_the_password(watch, speed=1)
        assert desk.run(SETUP + SETTINGS + PAM).count("Nothing to change") == 2
        eventually(lambda: desk.pam("unlock"))

        shown = re.search(r"```text\n(.*?)```", PAGE, re.DOTALL)[1]
        assert desk.run(TABLE).split() == shown.split()
        text, _, as_json = desk.run(LOG).rstrip().rpartition("\n")
        assert "enrolled" in text and "unlocked by the wearable at gdm-password" in text
        entries = json.loads(as_json)
        assert {entry["event"] for entry in entries} == {"unlock", "unlock-refused"}
        assert (entries[-1]["service"], entries[-1]["device"]) == ("gdm-password", WATCH)

        desk.run(LOST_WATCH)
        assert desk.logind.locked and not desk.pam("unlock")
        desk.run(LOST_WATCH)  # As on a machine that never had it.


def test_the_page_takes_a_strap_to_another_machine_and_replaces_it(tmp_path, as_root):
    with machine(tmp_path, "carol") as first, machine(tmp_path, "carol") as other:
        band = first.sit_down(FIRST, 0)
        bystander = H10(Wearer.simulated("bob", duration_s=9), "A0:9E:1A:00:00:09")
        first.bluez.bring(bystander)
        first.run(ENROL_STRAP)
        assert band.bonded and not bystander.connections
        assert (tmp_path / "carol.passphrase").stat().st_mode & 0o077 == 0
        assert "exported" in first.run("heartauth log")
        first.unlock_after_the_password(band)
        other.run(IMPORT)
        assert (first.run(IN_NEED), other.run(IN_NEED)) == ("", "carol\n")

        first.run("heartauth pam enable desk --require --yes")
        assert "second factor for desk, so" in first.run("heartauth pause carol 2>&1")
        eventually(lambda: not band.connected)
        band = other.sit_down(FIRST, 3000)
        assert "no need to enrol again" in other.run(PAIR)
        other.unlock_after_the_password(band)

        new = other.sit_down(SECOND, 6000)
        said = other.run(REPLACE_STRAP)
        assert "Unpaired" in said and f"starts from what {FIRST}" in said
        assert other.logind.locked and not band.bonded
        assert [device["address"] for device in other.devices()] == [SECOND]
        other.unlock_after_the_password(new)

        locks = len(other.logind.locked)
        for each in (first, other):
            each.run(LEAVES)
            assert b"carol" not in (each.heartauth.home / "heartauth.db").read_bytes()
        assert len(other.logind.locked) > locks and not new.bonded


def test_the_page_explains_every_event():
    assert not [event for event in EVENTS if not re.search(rf"^\|[^|]*`{event}`", PAGE, re.M)]
