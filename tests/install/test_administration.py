"""Runs the shell blocks of docs/administration.md, in their order, on two emulated machines.

A machine is a scratch root, a daemon, and a bus with BlueZ and logind. Its etc folder is mounted
over /etc in a namespace that only its own processes see, so the page's paths stand as written.
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import pytest

from heartauthd.common.status import EVENTS
from tests.pam.test_files import LAYOUTS, lay_out
from tests.rigs.accounts import HASH, with_etc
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
FILES = LAYOUTS["debian"] | {
    "etc/pam.d/gdm-password": LAYOUTS["debian"]["etc/pam.d/desk"],
    "etc/passwd": "root:x:0:0::/:\nalice:x:1000:1000::/:\nbob:x:1001:1001::/:\n",
    "etc/shadow": f"alice:{HASH}:20000:0:99999:7:::\n",
    "etc/group": "root:x:0:\nalice:x:1000:\nbob:x:1001:\nstaff:x:50:alice\n",
    "etc/nsswitch.conf": "passwd: files\ngroup: files\nshadow: files\n",
}
SHIMS = f"""
sudo() {{ "$@"; }}
heartauth() {{
    case $1 in setup | pam | doctor) set -- "$@" --root "$ROOT" ;; esac
    {PROGRAMS}/heartauth "$@"
}}
"""


def shell_blocks():
    """Each with the heading that it stands under."""
    heading = None
    for title, code in re.findall(r"^#+ ([^\n]*)|^```sh\n(.*?)^```", PAGE, re.M | re.S):
        heading = title or heading
        if code := NOT_RUN.sub("", code):
            yield heading, code


class Machine:
    def __init__(self, root, bus, folder):
        self.root, self._folder = lay_out(root, FILES), folder
        shutil.copy("/etc/ld.so.cache", root / "etc")
        self.bluez, self.logind = BlueZ(bus), Logind(bus)
        for service in (self.bluez, self.logind):
            bus.run(service.start)
        self.logind.callers_session = self.logind.open_session("c1", "alice")
        self.heartauth = Heartauth(root / "etc/heartauth")
        self._own = {
            "DBUS_SYSTEM_BUS_ADDRESS": bus.address,
            "HEARTAUTH_HOME": "/etc/heartauth",
            "ROOT": str(root),
        }

    def start(self):
        """What systemd and the desktop would."""
        self.heartauth.start_daemon(with_etc(self.root / "etc"), env=self._own)
        self.heartauth.start("-c", "exec -a gnome-shell sleep 600", program="/bin/bash", user=1000)

    def run(self, code):
        command = with_etc(self.root / "etc", "bash", "-euo", "pipefail", "-c", SHIMS + code)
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
            "user": "alice",
            "service": "gdm-password",
        }
        with self.heartauth.connect() as connection:
            connection.sendall(json.dumps(request).encode() + b"\n")
            return connection.makefile().readline().startswith("0")

    def devices(self):
        return self.heartauth.ask(op="status", user="alice")["data"]["devices"]

    def sit_down(self, address, start_s):
        wearer = Wearer.simulated("alice", start_s=start_s, duration_s=3000)
        return self.bluez.bring(H10(wearer, address))

    def unlock_after_the_password(self, band):
        band.speed = 4
        eventually(lambda: self.devices()[0]["state"] == "worn")
        assert not self.pam("unlock")
        assert self.pam("vouch") and eventually(lambda: self.pam("unlock"))


@contextmanager
def machine(folder):
    # Not under tmp_path: a socket's path has room for about 100 characters.
    with tempfile.TemporaryDirectory(prefix="heartauth-") as root, closing(PrivateBus()) as bus:
        made = Machine(Path(root), bus, folder)
        try:
            yield made
        finally:
            made.heartauth.stop_all()
            print(log := made.heartauth.daemon_log())
        assert "Traceback" not in log


@pytest.fixture
def machines(tmp_path, as_root):
    with ExitStack() as stack:
        yield [stack.enter_context(machine(tmp_path)) for _ in range(2)]


def test_the_page_leads_from_installing_to_revoking(machines, tmp_path):
    (first, other), blocks = machines, list(shell_blocks())

    def next_under(heading):
        found, code = blocks.pop(0)
        assert found == heading
        return code

    setup, settings, pam = (next_under("Prepare each machine") for _ in range(3))
    for each in machines:
        each.run(setup)
        each.start()
        each.run(settings + pam)
        assert (each.root / "etc/systemd/system/heartauthd.service").exists()
        assert " unlock" in (each.root / "etc/pam.d/gdm-password").read_text()
    assert first.heartauth.ask(op="enroll", order={"user": "bob"}, live={})["data"]["code"] == 6

    band = first.sit_down(FIRST, 0)
    bystander = first.bluez.bring(H10(Wearer.simulated("bob", duration_s=9), "A0:9E:1A:00:00:09"))
    assert "gnome-shell runs" in first.run(next_under("Enrol on the first machine"))
    assert band.bonded and not bystander.connections
    first.unlock_after_the_password(band)
    assert first.run(setup + settings + pam).count("Nothing to change") == 2 and first.pam("unlock")

    first.run(next_under("Enrol once for many machines"))
    assert (tmp_path / "alice.passphrase").stat().st_mode & 0o077 == 0
    other.run(next_under("Import on each other machine"))
    pair = next_under("Pair on each other machine")

    table, in_need = (next_under("Who is protected now") for _ in range(2))
    shown = re.search(r"```text\n(.*?)```", PAGE, re.DOTALL)[1]
    assert first.run(table).split() == shown.split()
    assert (first.run(in_need), other.run(in_need)) == ("", "alice\n")
    text, _, as_json = first.run(next_under("What happened")).rstrip().rpartition("\n")
    assert "exported" in text and "unlocked by the wearable at gdm-password" in text
    entries = json.loads(as_json)
    assert {entry["event"] for entry in entries} == {"unlock", "unlock-refused"}
    assert (entries[-1]["service"], entries[-1]["device"]) == ("gdm-password", FIRST)

    first.run("heartauth pam enable desk --require --yes")
    assert "second factor for desk, so" in first.run("heartauth pause alice 2>&1")
    eventually(lambda: not band.connected)
    band = other.sit_down(FIRST, 3000)
    assert "no need to enrol again" in other.run(pair)
    other.unlock_after_the_password(band)

    lost = next_under("A lost device")
    for each in machines:
        assert "Unpaired" in each.run(lost) and not each.pam("unlock")
    assert other.logind.locked and not band.bonded

    new = other.sit_down(SECOND, 6000)
    assert f"starts from what {FIRST}" in other.run(next_under("Its replacement"))
    assert [device["address"] for device in other.devices()] == [SECOND] and not band.bonded
    other.unlock_after_the_password(new)

    leaves, locks = next_under("Someone who leaves"), len(other.logind.locked)
    for each in machines:
        each.run(leaves)
        assert b"alice" not in (each.heartauth.home / "heartauth.db").read_bytes()
    assert len(other.logind.locked) > locks and not new.bonded and not blocks


def test_the_page_explains_every_event():
    assert not [event for event in EVENTS if not re.search(rf"^\|[^|]*`{event}`", PAGE, re.M)]
