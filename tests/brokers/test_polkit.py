"""A password manager's unlock: the real polkitd, pkcheck, pkttyagent, polkit's helper and libpam.

They run on the test's own bus, in a mount namespace with a scratch /etc, /run and actions.
"""

import asyncio
import os
import pty
import pwd
import select
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from heartauthd.brokers.asking import Records
from heartauthd.common import edits
from heartauthd.daemon.callers import identify
from heartauthd.daemon.server.call import Peer
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.ipc.protocol import Pam
from heartauthd.pam import files as pam_files
from tests.daemon.conftest import USER, desk, strap_desk  # noqa: F401
from tests.pam.distributions import stacks
from tests.pam.test_files import lay_out
from tests.rigs.accounts import Accounts
from tests.rigs.bus import PrivateBus
from tests.rigs.programs import HELPER, eventually

BITWARDEN, ONE_PASSWORD = "com.bitwarden.Bitwarden.unlock", "com.1password.1Password.unlock"
ACTION = """<action id="{}"><description>Unlock</description><message>Unlock</message>
<defaults><allow_any>auth_self</allow_any></defaults></action>"""
MOUNTS = """mount -t tmpfs none /run && mkdir /run/dbus && ln -s "$1" /run/dbus/system_bus_socket &&
mount --bind "$0/actions" /usr/share/polkit-1/actions && mount --bind "$0" /etc &&
shift && exec "$@" """
OPEN_BUS = """<busconfig><listen>unix:dir=/tmp</listen><policy context="default"><allow user="*"/>
<allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>"""
UID = pwd.getpwnam(USER).pw_uid


class Polkit:
    def __init__(self, folder, bus, home, stack):
        self._stack, self._home = stack, home
        self.records = Records(home / "records.sock")
        files = stacks("debian", reader=False)
        root = lay_out(folder / "root", files | {"etc/pam.d/polkit-1": files["etc/pam.d/sudo"]})
        helper = f"{HELPER} --socket {home}/heartauthd.sock"
        edits.apply(pam_files.enabling(root, "polkit-1", helper, "unlock")[0])
        etc = Accounts(root, folder / "etc", USER, UID).etc
        shutil.copytree(root / "etc", etc, dirs_exist_ok=True)
        with (etc / "passwd").open("a") as passwd:
            passwd.write("polkitd:x:0:0::/:/bin/sh\n")
        actions = "".join(map(ACTION.format, (BITWARDEN, ONE_PASSWORD)))
        lay_out(etc, {"actions/managers.policy": f"<policyconfig>{actions}</policyconfig>"})
        socket = bus.address.removeprefix("unix:path=").partition(",")[0]
        self._inside = ["unshare", "--mount", "--propagation=private", "sh", "-c", MOUNTS]
        self._inside += [etc, socket]
        self.run(*self._inside, "/usr/lib/polkit-1/polkitd", "--no-debug")
        status = ["busctl", f"--address={bus.address}", "status", "org.freedesktop.PolicyKit1"]
        eventually(lambda: subprocess.run(status, capture_output=True).returncode == 0)

    def run(self, *command, **options):
        process = self._stack.enter_context(subprocess.Popen(command, **options))
        self._stack.callback(process.kill)
        return process

    def start_broker(self):
        path = self._home / "polkit.sock"
        self.run(sys.executable, "-m", "heartauthd.brokers.polkit", "--socket", path)
        eventually(path.exists)

    def unlock(self, action):
        """The manager's request, and a function that waits for a text at its agent and types."""
        manager = self.run("sleep", "600", user=UID).pid
        started = Path(f"/proc/{manager}/stat").read_text().split()[21]
        subject = ("--process", f"{manager},{started}")
        screen, terminal = pty.openpty()
        registered, notify = os.pipe()
        agent = ("setsid", "--ctty", "pkttyagent", *subject, "--notify-fd", str(notify))
        self.run(*self._inside, *agent, stdin=terminal, stdout=terminal, pass_fds=[notify])
        os.close(notify)
        os.read(registered, 1)
        for descriptor in (screen, terminal, registered):
            self._stack.callback(os.close, descriptor)
        shown = bytearray()

        def shows(text, typed=b""):
            while text.encode() not in shown:
                assert select.select([screen], [], [], 60)[0], shown
                shown.extend(os.read(screen, 4096))
            os.write(screen, typed)

        check = ("pkcheck", "--action-id", action, "--allow-user-interaction")
        request = self.run(*self._inside, *check, "--process", f"{manager},{started},{UID}")
        return request, shows

    def purpose(self, uid=0):
        async def of_a_prompt():
            with closing(Logind()) as logind:
                prompt = Pam("unlock", USER, "polkit-1")
                return await identify(prompt, Peer(os.getpid(), uid), logind, self.records)

        return asyncio.run(of_a_prompt()).purpose


@pytest.fixture
def bus(tmp_path, monkeypatch):
    (config := tmp_path / "bus.conf").write_text(OPEN_BUS)
    with closing(PrivateBus(config)) as private:
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", private.address)
        yield private


@pytest.fixture
def polkit(tmp_path, bus, logind, heartauth, as_root):
    heartauth.home.mkdir(exist_ok=True)
    with ExitStack() as stack:
        yield Polkit(tmp_path, bus, heartauth.home, stack)


def test_a_tap_unlocks_a_password_manager(strap_desk, polkit):  # noqa: F811
    eventually(strap_desk.unlocks)
    request, shows = polkit.unlock(BITWARDEN)
    shows("to confirm")
    strap_desk.band.double_tap()
    assert request.wait(60) == 0
    assert strap_desk.heartauth.ask(op="log")["data"][-1]["service"] == "polkit-1"


def test_the_action_is_named_only_while_it_is_the_only_one_open(polkit):
    assert polkit.purpose() == ""
    polkit.start_broker()
    first, shows = polkit.unlock(BITWARDEN)
    shows("Password")
    eventually(lambda: polkit.purpose() == BITWARDEN)
    assert polkit.purpose(UID) == ""  # A user's own program may call its service anything.
    polkit.unlock(ONE_PASSWORD)[1]("Password")
    assert polkit.purpose() == ""
    shows("Password", b"secret\n")
    assert first.wait(60) == 0
    eventually(lambda: polkit.purpose() == ONE_PASSWORD)


def test_nothing_is_named_while_a_user_may_have_a_request_from_before_the_broker(polkit, bus):
    listening = ("dbus-monitor", "--address", bus.address)
    earlier = polkit.run(*listening, user=UID, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    earlier.stdout.readline()
    polkit.start_broker()
    polkit.unlock(BITWARDEN)[1]("Password")
    assert polkit.purpose() == ""
    earlier.kill()
    eventually(lambda: polkit.purpose() == BITWARDEN)
