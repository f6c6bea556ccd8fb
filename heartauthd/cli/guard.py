"""Runs a lock command inside the user's session, which the daemon's sandbox cannot reach."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from heartauthd.common.errors import BadInput, NotEnrolled, Unavailable
from heartauthd.common.status import Status
from heartauthd.install import lockers
from heartauthd.ipc.client import Client

_AGAIN_S = 2.0
_ENDED = "the trusted wear has ended"


class Guard:
    """A daemon that hangs stops telling it anything, and that locks as if the daemon had died.

    With no command it finds a locker, obeys `heartauth lock off`, and ends with its screen.
    """

    def __init__(
        self, client: Client, user: str, command: Sequence[str], report: Callable[[str], None]
    ) -> None:
        if command and not shutil.which(command[0]):
            raise BadInput(f"the lock command {command[0]!r} was not found")
        if not command and not lockers.candidates():
            raise BadInput("no screen locker was found", "Install swaylock, hyprlock or i3lock.")
        self._client = client
        self._user = user
        self._command = command
        self._report = report
        self._locker: subprocess.Popen[bytes] | None = None
        self._screen = None if command else _screen()

    async def run(self) -> None:
        fault = None
        while self._has_its_screen():
            before: Status | None = None
            try:
                async for status in self._client.follow(self._user):
                    if not self._has_its_screen():
                        return
                    if before and (why := self._reason(before, status)):
                        await self._lock(why)
                    before, fault = status, None
            except (Unavailable, NotEnrolled) as error:
                if str(error) != fault:
                    self._report(fault := str(error))
                if before and self._guards(before) and isinstance(error, Unavailable):
                    await self._lock(_ENDED)
            await asyncio.sleep(_AGAIN_S)

    def _has_its_screen(self) -> bool:
        return self._screen is None or self._screen == _screen()

    def _guards(self, status: Status) -> bool:
        return status.guarded and bool(self._command or status.lock)

    def _reason(self, before: Status, status: Status) -> str | None:
        if not self._command:
            return (status.left_because or _ENDED) if status.locks > before.locks else None
        # A device that is replaced takes its wear with it. One that is removed is a departure.
        kept = {d.address for d in status.devices} >= {d.address for d in before.devices}
        if before.guarded and kept and not (status.guarded or status.paused):
            return _ENDED
        return "the wearer has left" if status.departures > before.departures else None

    async def _lock(self, why: str) -> None:
        if self._locker and self._locker.poll() is None:
            return
        self._report(f"locking: {why}")
        if self._command:
            try:
                self._locker = subprocess.Popen(self._command, start_new_session=True)  # noqa: ASYNC220
                return
            except OSError as error:
                self._report(f"cannot run {self._command[0]}: {error.strerror}")
        if not (await lockers.is_locked(self._user) or await lockers.lock(self._user)):
            self._report("no locker could lock the screen")


def _screen() -> tuple[int, int] | None:
    """What tells this display's socket from that of a later session."""
    display, runtime = lockers.display(), os.environ.get("XDG_RUNTIME_DIR", "/")
    number = display.get("DISPLAY", "").rpartition(":")[2].partition(".")[0]
    with suppress(OSError):
        status = Path(runtime, display.get("WAYLAND_DISPLAY", f"/tmp/.X11-unix/X{number}")).stat()
        return status.st_ino, status.st_mtime_ns
    return None
