"""The installed programs, run as a user runs them, in a scratch home."""

import json
import os
import shutil
import socket
import subprocess
import sysconfig
import time
from pathlib import Path

from heartauthd.ipc.client import daemon_runs
from heartauthd.pam import helper as pam_helper
from heartauthd.pam.files import with_heartauth
from tests.rigs import pam, zygote

PROGRAMS = Path(sysconfig.get_path("scripts"))
HELPER = Path(pam_helper.__file__)
# Variables that Python or the C library reads only as a process starts.
_READ_AT_START = ("PYTHON", "LANG", "LC_", "LD_", "TZ")


def eventually(condition, timeout_s=60):
    """The limit only keeps a failure from hanging the run."""
    deadline, pause_s = time.monotonic() + timeout_s, 0.02
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(pause_s)
        pause_s = min(1.3 * pause_s, 0.2)
    return result


def _can_fork(command, options):
    """Not the guard, which `doctor` finds by its command line."""
    if command[0] not in (PROGRAMS / "heartauth", PROGRAMS / "heartauthd") or "guard" in command:
        return False
    if options.get("env") == {} or not options.keys() <= {"stdin", "stdout", "stderr", "env"}:
        return False
    return not any(name.startswith(_READ_AT_START) for name in options.get("env", ()))


class Heartauth:
    def __init__(self, home):
        self.home = home
        self.socket = home / "heartauthd.sock"
        self._started, self._daemon = [], None

    @property
    def _environment(self):
        return os.environ | {"HEARTAUTH_HOME": str(self.home)}

    def start(self, *arguments, program="heartauth", **options):
        """`env` adds to the environment. With `env={}` the program gets a fresh interpreter."""
        streams = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
        }
        command = [PROGRAMS / program, *map(str, arguments)]
        launch = zygote.Forked if _can_fork(command, options) else subprocess.Popen
        environment = self._environment | options.pop("env", {})
        process = launch(command, text=True, env=environment, **streams | options)
        self._started.append(process)
        return process

    def __call__(self, *arguments, code=0, **options):
        process = self.start(*arguments, **options)
        stdout, stderr = process.communicate(timeout=1500)
        status = process.returncode
        assert "Traceback" not in stderr and "unexpected fault" not in stderr, stderr
        assert code is None or status == code, (status, stdout, stderr)
        return subprocess.CompletedProcess(arguments, status, stdout, stderr)

    def json(self, *arguments, code=0):
        return json.loads(self(*arguments, "--json", code=code).stdout)

    def connect(self, uid=None):
        """The kernel notes the effective uid of whoever connects."""
        connection, own = socket.socket(socket.AF_UNIX), os.geteuid()
        connection.settimeout(600)  # An enrolment may have to fit a model, on a starved machine.
        os.seteuid(own if uid is None else uid)
        try:
            connection.connect(str(self.socket))
        finally:
            os.seteuid(own)
        return connection

    def ask(self, uid=None, **request):
        with self.connect(uid) as connection:
            connection.sendall(json.dumps({"v": 1, **request}).encode() + b"\n")
            replies = map(json.loads, connection.makefile())
            return next(reply for reply in replies if reply["type"] != "progress")

    def configure(self, text):
        self.home.mkdir(exist_ok=True)
        (self.home / "config.toml").write_text(text)

    def start_daemon(self, through=(), **options):
        """`through` is a command that ends by becoming the daemon."""
        if self._daemon:
            self._daemon.wait(60)  # It may only just have been told to stop.
        program, *arguments = [*through, PROGRAMS / "heartauthd"]
        with (self.home.parent / "daemon.log").open("a") as log:
            process = self._daemon = self.start(
                *arguments, program=shutil.which(program), stdout=log, stderr=log, **options
            )
        eventually(lambda: process.poll() is not None or daemon_runs(self.socket))
        assert process.poll() is None, self.daemon_log()
        return process

    def daemon_log(self):
        path = self.home.parent / "daemon.log"
        return path.read_text() if path.exists() else ""

    def pam_service(self, service="lock", action="unlock", on_enter=False, typed=False):
        """A Debian-like stack with the product's own lines, as a function that runs it."""
        folder = self.home.parent / "pam.d"
        folder.mkdir(exist_ok=True)
        stack = (
            f"auth [success=1 default=ignore] {pam.password_module(folder)}\n"
            "auth requisite pam_deny.so\n"
            "auth required pam_permit.so\n"
        )
        helper = f"{HELPER} --socket {self.socket}"
        text, _ = with_heartauth(stack, None, helper, action, on_enter, typed=typed)
        (folder / service).write_text(text)
        return lambda user, password="", **options: pam.authenticate(
            folder, service, user, password, **options
        )

    def stop_all(self):
        for process in self._started:
            if process.poll() is None:
                process.kill()
                process.communicate()
