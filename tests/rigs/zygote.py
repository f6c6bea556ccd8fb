"""Starts the installed programs by forking, so that each need not import its libraries anew.

That is most of a short command's time. Each is still a process of its own, which runs the
installed script and imports all of heartauth by itself.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

# Each is loaded once a program has used it.
_LIBRARIES = {
    *("numpy", "scipy", "sqlalchemy", "sklearn", "pandas", "wfdb", "matplotlib", "torch"),
    *("typer", "rich", "msgspec", "cryptography", "asyncio", "dbus_fast", "bleak"),
}


@cache
def _zygote():
    """It ends when this process does, since its input then closes."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-P", __file__], **options)


def run(command, environment):
    """The exit code, the output and the errors."""
    with tempfile.TemporaryDirectory() as folder:
        order = [list(map(str, command)), environment, str(Path.cwd()), folder]
        print(json.dumps(order), file=_zygote().stdin, flush=True)
        code = int(_zygote().stdout.readline())
        return code, *(Path(folder, name).read_text() for name in ("1", "2"))


def _become(command, environment, cwd, folder):
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number in (1, 2):
        os.dup2(os.open(f"{folder}/{number}", os.O_WRONLY | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(cwd)
    signal.alarm(1500)
    known = set(sys.modules)
    atexit.register(
        lambda: Path(folder, "new").write_text(" ".join(m for m in sys.modules if m not in known))
    )
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")
    sys.exit(0)


def _serve():
    wanted = []
    while line := sys.stdin.readline():
        for name in wanted:
            with suppress(Exception):
                importlib.import_module(name)
        gc.freeze()
        order = json.loads(line)
        if not (pid := os.fork()):
            _become(*order)
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        new = Path(order[-1], "new")
        wanted = (
            [m for m in new.read_text().split() if m.partition(".")[0] in _LIBRARIES]
            if new.exists()
            else []
        )
        print(code, flush=True)


if __name__ == "__main__":
    _serve()
