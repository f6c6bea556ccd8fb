"""Locks the guarded sessions if the daemon dies.

The daemon holds a pipe to this process, and writes into it which users it guards. However it dies,
the pipe closes. In case both die together, the list is also kept in a file, and systemd runs this
after the service stops. Only the daemon writes the log, so a note of each lock is left for it.
"""

import asyncio
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from heartauthd.common.config import Config, Snapshot, load_config
from heartauthd.common.errors import HeartauthError, Unavailable
from heartauthd.common.groups import is_group
from heartauthd.common.locations import Home
from heartauthd.daemon.memberships import look_up
from heartauthd.daemon.sessions.logind import Logind

_TRIES = 3


class LockMade(NamedTuple):
    user: str
    sessions: int
    time: float


class Failsafe:
    """The daemon's side. `fault` says why no process stands by, if none does."""

    def __init__(self, path: Path) -> None:
        self.fault: str | None = None
        self._path = path
        # What the file and the process hold. None calls for writing it again.
        self._in_file: list[str] | None = []
        self._in_pipe: list[str] | None = None
        self._released = False
        self._process: subprocess.Popen[bytes] | None = None

    def guard(self, users: Iterable[str]) -> None:
        """Also makes up for whatever failed before, and restarts a failsafe that was killed."""
        if self._released:
            return
        listed = sorted(users)
        try:
            self._tell(listed)
            self.fault = None
        except OSError as error:
            self.fault = error.strerror or str(error)
            if self._process:
                self._process.kill()
        if listed != self._in_file:
            self._in_file = listed if _write_list(self._path, listed) else None

    def _tell(self, listed: list[str]) -> None:
        if self._process is None or self._process.poll() is not None:
            self._in_pipe = None
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._path],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
        if listed != self._in_pipe and self._process.stdin:
            pipe = self._process.stdin.fileno()
            line = f"{json.dumps(listed)}\n".encode()
            os.set_blocking(pipe, False)
            if os.write(pipe, line) < len(line):
                raise BlockingIOError("it does not read its pipe")
            self._in_pipe = listed

    async def release(self) -> None:
        """Let it lock whoever is still listed, and wait for that."""
        self._released = True
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                await asyncio.to_thread(self._process.communicate, timeout=10)


def _write_list(path: Path, users: list[str]) -> bool:
    """Returns whether that worked."""
    draft = path.with_suffix(".new")
    try:
        draft.touch(0o600)
        draft.write_text(json.dumps(users))
        draft.replace(path)
    except OSError:
        return False
    return True


async def lock_listed(path: Path) -> None:
    await _lock(_read_list(path), path)


def _read_list(path: Path) -> list[str]:
    try:
        return json.loads(path.read_text())
    except (OSError, ValueError):
        return []


async def _lock_without_the_pipe(path: Path) -> None:
    """Where the file cannot be written it may be out of date, so all who have the lock on count."""
    users = _read_list(path)
    config = Config()
    if path.parent.exists() and not _write_list(path, users):
        with suppress(HeartauthError):
            config = load_config(Home.for_daemon().config)
    named = {*users, *config.lock_users}
    await _lock(sorted(named), path)
    if any(map(is_group, config.lock.users)):
        with suppress(Unavailable), closing(Logind()) as logind:
            others = {s.user for s in await logind.sessions_of(None) if s.user} - named
            settings = Snapshot.of(config, await look_up(config, others) or {})
            await _lock(sorted(filter(settings.locks, others)), path)


async def _lock(users: list[str], path: Path) -> None:
    logind = Logind()
    for _ in range(_TRIES):
        try:
            for user in users:
                sessions = await logind.lock_sessions(user)
                _note(path, LockMade(user, len(sessions), time.time()))
        except Unavailable as error:
            with suppress(OSError):  # The log may be on the disk that is full.
                print(f"heartauthd: cannot lock: {error}", file=sys.stderr)
            await asyncio.sleep(1)
        else:
            with suppress(OSError):
                path.unlink()
            break
    logind.close()


def _note(path: Path, lock: LockMade) -> None:
    with suppress(OSError), path.with_suffix(".locked").open("a") as notes:
        print(json.dumps(lock), file=notes)


def take_locks_made(path: Path) -> list[LockMade]:
    """Those that are not in the log yet."""
    notes = path.with_suffix(".locked")
    locks = []
    with suppress(OSError, ValueError, TypeError):  # A full disk can cut the last line short.
        lines = notes.read_text().splitlines()
        notes.unlink()
        for line in lines:
            locks.append(LockMade(*json.loads(line)))
    return locks


def main(path: Path) -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    told = None
    for line in sys.stdin.buffer:
        with suppress(ValueError):
            told = json.loads(line)
    if told is None:
        asyncio.run(_lock_without_the_pipe(path))
    else:
        asyncio.run(_lock(told, path))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
