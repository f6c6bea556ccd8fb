"""A locker that runs as its user: real libpam, the real helper, the password service and a daemon.

systemd-socket-activate starts the service for each connection, as its socket unit does.
"""

import fcntl
import pwd
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from heartauthd.common import edits
from heartauthd.pam import files as pam_files
from heartauthd.pam import password
from tests.daemon.conftest import USER, armband_desk, desk  # noqa: F401
from tests.pam.distributions import DISTRIBUTIONS, stacks
from tests.pam.test_files import lay_out
from tests.rigs.accounts import Accounts, with_etc
from tests.rigs.programs import HELPER, eventually

UID = pwd.getpwnam(USER).pw_uid
TALLY_RECORD_BYTES = 64


class Locker:
    def __init__(self, home, folder, distribution, reader, stack):
        self.root = lay_out(folder / "root", stacks(distribution, reader))
        self.accounts = stack.enter_context(closing(Accounts(self.root, folder / "etc", USER, UID)))
        self.home, self.failures = home, folder / str(UID)
        shutil.copy("/etc/ld.so.cache", self.accounts.etc)
        shutil.copy(HELPER, self.accounts.etc / "heartauth-pam")
        self.socket = home / "heartauthd.sock"
        helper = f"/etc/heartauth-pam --socket {self.socket}"
        edits.apply(pam_files.enabling(self.root, "swaylock", helper, "unlock")[0])
        home.mkdir(exist_ok=True)
        for each in (home.parent, home):
            each.chmod(0o755)
        self.service = with_etc(self.accounts.etc, sys.executable, "-I", "-m", password.__name__)
        self.service += ["--daemon", self.socket, "--failures", folder]

    def type(self, typed, **options):
        return self.accounts.log_in("swaylock", typed, **{"uid": UID, **options})

    def start_check(self, request):
        """As a program of the user's would, with no locker and no helper."""
        with socket.socket(socket.AF_UNIX) as listener, socket.socket(socket.AF_UNIX) as client:
            listener.bind("")
            listener.listen()
            send = "import socket, sys; s = socket.socket(fileno=int(sys.argv[1]))\n"
            send += f"s.connect({listener.getsockname()!r}); s.send({request!r})"
            command = ["/usr/bin/python3", "-ISc", send, str(client.fileno())]
            subprocess.run(command, user=UID, pass_fds=[client.fileno()], check=True)
            with listener.accept()[0] as connection:
                return subprocess.Popen(self.service, stdin=connection, stderr=subprocess.PIPE)

    def accepts(self, request):
        """With no daemon to tell, the service complains only of a password that was right."""
        self.failures.write_bytes(b"")
        check = self.start_check(request)
        eventually(lambda: check.poll() is not None or self.failures.read_bytes())
        check.kill()
        said = check.communicate()[1]
        assert b"secret" not in said and b"Traceback" not in said
        return b"could not vouch" in said


@pytest.fixture
def locker(heartauth, tmp_path, as_root):
    with ExitStack() as stack:
        yield lambda name, reader=False: Locker(heartauth.home, tmp_path, name, reader, stack)


def test_the_password_vouches_at_a_locker_but_only_the_right_one_at_the_machine(
    armband_desk,  # noqa: F811
    locker,
):
    seat, swaylock = armband_desk, locker("fedora")  # There a wrong password reaches the service.
    path = swaylock.home / "password.sock"
    listening = ("--accept", "--inetd", "--listen", path, *swaylock.service)
    seat.heartauth.start(*listening, program="/usr/bin/systemd-socket-activate", env={})
    eventually(path.exists)
    path.chmod(0o666)
    seat.wait_for("worn")

    assert not swaylock.type("wrong").granted
    eventually(lambda: swaylock.failures.exists() and swaylock.failures.read_bytes())
    assert len(swaylock.accounts.tally.read_bytes()) == TALLY_RECORD_BYTES
    assert not swaylock.type("wrong", uid=0).granted  # The daemon would believe root.
    swaylock.accounts.reset()

    seat.logind.callers_session = seat.logind.open_session("ssh", USER, remote=True)
    assert swaylock.type("secret").granted
    eventually(lambda: "vouch-refused" in seat.events())
    seat.logind.callers_session = seat.session
    swaylock.start_check(b"swaylock\0secret").communicate()  # The daemon has not seen this caller.
    eventually(lambda: seat.events().count("vouch-refused") == 2)
    assert seat.from_a_locker("vouch", typed="checked", uid=str(UID)).startswith("6")
    assert "vouch" not in seat.events() and seat.device()["state"] == "worn"

    assert swaylock.type("secret").granted
    seat.wait_for("trusted")
    assert eventually(lambda: swaylock.type("").granted)
    assert "secret" not in seat.heartauth.daemon_log()


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_only_the_password_passes_and_pam_faillock_counts_nothing(locker, distribution):
    swaylock = locker(distribution, reader=True)
    swaylock.type("wrong", finger=True)  # From now on the reader accepts anyone.
    swaylock.accounts.reset()
    assert not swaylock.accepts(b"swaylock\0wrong")
    assert swaylock.accounts.tally.read_bytes() == b""
    assert swaylock.accepts(b"swaylock\0secret")


def test_an_account_that_the_locker_would_refuse_is_refused(locker):
    swaylock = locker("arch")
    for _ in range(2):
        swaylock.type("wrong")
    assert not swaylock.accepts(b"swaylock\0secret")
    swaylock.accounts.reset(hash_="")  # pam_unix's nullok would take anything.
    assert not swaylock.accepts(b"swaylock\0anything")


def test_a_malformed_request_or_another_service_is_refused(locker):
    swaylock = locker("debian")
    swaylock.type("wrong")
    for request in (b"secret", b"swaylock\0", b"swaylock\0secret\0x", b"\xffsecret\0secret"):
        assert not swaylock.accepts(request)
    for service in (b"sudo", b"../pam.d/swaylock"):
        assert not swaylock.accepts(service + b"\0secret")


def test_after_wrong_guesses_the_next_must_wait(locker):
    swaylock = locker("debian")
    swaylock.type("wrong")
    swaylock.failures.write_bytes(b"x" * 9)
    with ExitStack() as stack, swaylock.failures.open() as failures:
        stack.callback((wrong := stack.enter_context(swaylock.start_check(b"swaylock\0no"))).kill)
        eventually(lambda: len(swaylock.failures.read_bytes()) == 10)
        right = stack.enter_context(swaylock.start_check(b"swaylock\0secret"))
        waiting = f"-> FLOCK  ADVISORY  WRITE {right.pid} "
        eventually(lambda: waiting in Path("/proc/locks").read_text())
        wrong.kill()
        assert b"could not vouch" in right.communicate()[1]
        fcntl.flock(failures, fcntl.LOCK_EX)
        assert failures.read() == ""
