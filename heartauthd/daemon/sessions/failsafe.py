"""Locks the guarded sessions if the daemon dies.

The daemon lists the users it guards in a file, and holds a pipe to this process. However it dies,
the pipe closes. systemd also runs this after the service stops, in case both died together.
"""

import asyncio
import json
import signal
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from heartauthd.common.errors import Unavailable
from heartauthd.daemon.sessions.logind import Logind

_TRIES = 3


class Failsafe:
    """The daemon's side."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._users: list[str] = []
        self._released = False
        self._process: subprocess.Popen[bytes] | None = None

    def guard(self, users: Iterable[str]) -> None:
        """Also restarts the failsafe if it has been killed."""
        if self._released:
            return
        if (listed := sorted(users)) != self._users:
            draft = self._path.with_suffix(".new")
            draft.touch(0o600)
            draft.write_text(json.dumps(listed))
            draft.replace(self._path)
            self._users = listed
        if self._process is None or self._process.poll() is not None:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._path],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )

    async def release(self) -> None:
        """Let it lock whoever is still listed, and wait for that."""
        self._released = True
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(self._process.communicate, timeout=10)


async def lock_listed(path: Path) -> None:
    try:
        users = json.loads(path.read_text())
    except (OSError, ValueError):
        return
    logind = Logind()
    for _ in range(_TRIES):
        try:
            for user in users:
                await logind.lock(user)
        except Unavailable as error:
            print(f"heartauthd: cannot lock: {error}", file=sys.stderr)
            await asyncio.sleep(1)
        else:
            path.unlink(missing_ok=True)
            break
    logind.close()


if __name__ == "__main__":
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    sys.stdin.buffer.read()
    asyncio.run(lock_listed(Path(sys.argv[1])))
