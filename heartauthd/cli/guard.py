"""`guard`: runs a lock command in the user's session, which the daemon's sandbox cannot reach."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument

from heartauthd.common.errors import BadInput, NotEnrolled, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.status import Status
from heartauthd.common.text import note
from heartauthd.frontend import opening
from heartauthd.install import desktop
from heartauthd.ipc.client import Client
from heartauthd.ipc.protocol import Follow

_AGAIN_S = 2.0


def guard(
    command: Annotated[
        list[str] | None,
        Argument(help="As in `heartauth guard -- swaylock -f`. Defaults to an installed locker."),
    ] = None,
) -> None:

    asyncio.run(_Guard(opening.user_or_caller(None), command or ()).run())


class _Guard:
    """A daemon that hangs stops telling it anything, and that locks as if the daemon had died.

    With no command it finds a locker, obeys `heartauth lock off`, and ends with its screen.
    """

    def __init__(self, user: str, command: Sequence[str]) -> None:
        if command and not shutil.which(command[0]):
            raise BadInput(f"the lock command {command[0]!r} was not found")
        if not command and not desktop.lock_commands():
            raise BadInput("no screen locker was found", "Install swaylock, hyprlock or i3lock.")
        self._client = Client(Home.for_commands().socket)
        self._user = user
        self._command = command
        self._locker: subprocess.Popen[bytes] | None = None
        self._screen = None if command else _screen()

    async def run(self) -> None:
        fault = None
        while self._has_its_screen():
            before: Status | None = None
            try:
                async for status in self._client.news(Follow(self._user)):
                    if not self._has_its_screen():
                        return
                    if before and self._count(status) > self._count(before):
                        await self._lock(status.left_because or "")
                    before = status
                    fault = None
            except (Unavailable, NotEnrolled) as error:
                if str(error) != fault:
                    fault = str(error)
                    note(fault)
                if before and self._guards(before) and isinstance(error, Unavailable):
                    await self._lock("the daemon does not answer")
            await asyncio.sleep(_AGAIN_S)

    def _has_its_screen(self) -> bool:
        return self._screen is None or self._screen == _screen()

    def _guards(self, status: Status) -> bool:
        return status.guarded and bool(self._command or status.lock)

    def _count(self, status: Status) -> int:
        """How often the trust machine has called for the lock that this guard carries out."""
        return status.departures if self._command else status.locks

    async def _lock(self, why: str) -> None:
        if self._locker and self._locker.poll() is None:
            return
        note(f"locking: {why}")
        if self._command:
            try:
                self._locker = subprocess.Popen(self._command, start_new_session=True)  # noqa: ASYNC220
                return
            except OSError as error:
                note(f"cannot run {self._command[0]}: {error.strerror}")
        if not (await desktop.is_locked(self._user) or await desktop.lock(self._user)):
            note("no locker could lock the screen")


def _screen() -> tuple[int, int] | None:
    """What tells this display's socket from that of a later session."""
    display = desktop.display()
    runtime = os.environ.get("XDG_RUNTIME_DIR", "/")
    number = display.get("DISPLAY", "").rpartition(":")[2].partition(".")[0]
    with suppress(OSError):
        status = Path(runtime, display.get("WAYLAND_DISPLAY", f"/tmp/.X11-unix/X{number}")).stat()
        return status.st_ino, status.st_mtime_ns
    return None
