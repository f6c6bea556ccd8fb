"""Starts the installed programs by forking, so that each need not import its libraries anew.

Importing is most of a short command's time. Each program is still a process of its own, a child
of the test's, which runs the installed script.
"""

import atexit
import ctypes
import gc
import importlib
import json
import os
import runpy
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

# The zygote loads a module of these packages once a program has imported it.
_PRELOADED = {
    *("numpy", "scipy", "sqlalchemy", "alembic", "sklearn", "pandas", "wfdb", "matplotlib"),
    *("typer", "rich", "msgspec", "cryptography", "asyncio", "dbus_fast", "bleak"),
    *("fido2", "heartauthd"),
}
# The first two look at the terminal as they are imported, and the lab would bring in PyTorch.
_NEVER_PRELOADED = ("heartauthd.cli", "heartauthd.api", "heartauthd.lab")
_PR_SET_CHILD_SUBREAPER = 36
_MAX_MESSAGE_BYTES = 2**20
_prctl = ctypes.CDLL(None).prctl
_one_at_a_time = threading.Lock()


class Forked(subprocess.Popen):
    """A `Popen` for a Python script, which heeds only `env` and the three standard streams."""

    def _execute_child(self, command, _program, _hook, _close, _kept, _cwd, environment, *others):
        pipes = others[3:9]  # Both ends of the input, the output and the errors.
        streams = [pipes[0], pipes[3], pipes[5]]
        streams = [number if fd == -1 else fd for number, fd in enumerate(streams)]
        order = json.dumps([list(map(str, command)), environment, str(Path.cwd())])
        with _one_at_a_time:
            channel = _zygote()
            # The program is orphaned as it starts, and this process adopts it.
            _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
            socket.send_fds(channel, [order.encode()], streams)
            self.pid = int(channel.recv(32))
            channel.recv(32)  # Its first parent has ended.
            _prctl(_PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)
        self._child_created = True
        self._close_pipe_fds(*pipes)


@cache
def _zygote():
    """It ends when this process does, since its socket then closes."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    command = [sys.executable, "-P", __file__]
    with theirs:
        os.posix_spawn(
            sys.executable,
            command,
            os.environ,
            file_actions=[
                (os.POSIX_SPAWN_DUP2, theirs.fileno(), 0),
                (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0),
            ],
        )
    return ours


class _ImportLog:
    """A finder that finds nothing, and tells the zygote what its programs import."""

    def __init__(self):
        self._read, self._write = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)

    def find_spec(self, name, *_):
        if name.partition(".")[0] in _PRELOADED and not name.startswith(_NEVER_PRELOADED):
            with suppress(OSError):
                os.write(self._write, f"{name} ".encode())

    def preload(self):
        with suppress(BlockingIOError):
            for name in os.read(self._read, _MAX_MESSAGE_BYTES).decode().split():
                with suppress(Exception):
                    importlib.import_module(name)
        gc.freeze()


def _become(command, environment, folder, streams):
    for number, fd in enumerate(streams):
        os.dup2(fd, number)
        os.close(fd)
    # Python chose each stream's buffering for what the zygote was started with.
    text = {"encoding": sys.stdout.encoding, "closefd": False}
    sys.stdin = sys.__stdin__ = os.fdopen(0, errors=sys.stdin.errors, **text)
    sys.stdout = sys.__stdout__ = os.fdopen(1, "w", errors=sys.stdout.errors, **text)
    sys.stderr = sys.__stderr__ = os.fdopen(2, "w", 1, errors="backslashreplace", **text)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.argv = command
    gc.enable()
    try:
        runpy.run_path(command[0], run_name="__main__")
        sys.exit(0)
    except SystemExit as stop:
        if isinstance(stop.code, int):
            _exit_quickly(stop.code)
        raise


def _exit_quickly(code):
    """As Python exits, but without freeing each module, which would copy all the shared pages."""
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    os._exit(code)


def _serve():
    gc.disable()  # What importing makes stays for good.
    importlib.import_module("heartauthd.daemon.process")  # Most programs need most of it.
    channel, imports = socket.socket(fileno=os.dup(0)), _ImportLog()
    while True:
        order, streams, _, _ = socket.recv_fds(channel, _MAX_MESSAGE_BYTES, 3)
        if not order:
            return
        imports.preload()
        if not (parent := os.fork()):
            if pid := os.fork():
                channel.send(str(pid).encode())
                os._exit(0)
            channel.close()
            sys.meta_path.insert(0, imports)
            _become(*json.loads(order), streams)
        os.waitpid(parent, 0)
        for fd in streams:
            os.close(fd)
        channel.send(b"orphaned")


if __name__ == "__main__":
    _serve()
