"""Runs a lock command inside the user's session, which the daemon's sandbox cannot reach."""

import asyncio
import shutil
import subprocess
from collections.abc import Callable, Sequence

from heartauthd.common.errors import BadInput, NotEnrolled, Unavailable
from heartauthd.common.results import Status
from heartauthd.ipc.client import Client

_ASK_EVERY_S = 0.5
_ENDED = "the trusted wear has ended"


class Guard:
    """It asks, and does not wait to be told: a daemon that hangs then locks like one that died."""

    def __init__(
        self, client: Client, user: str, command: Sequence[str], report: Callable[[str], None]
    ) -> None:
        if not shutil.which(command[0]):
            raise BadInput(f"the lock command {command[0]!r} was not found")
        self._client = client
        self._user = user
        self._command = command
        self._report = report
        self._locker: subprocess.Popen[bytes] | None = None

    async def run(self) -> None:
        before: Status | None = None
        fault = None
        while True:
            try:
                status, fault = await self._client.status(self._user), None
                if before and before.guarded and not (status.guarded or status.paused):
                    self._lock(_ENDED)
                elif before and status.departures > before.departures:
                    self._lock("the wearer has left")
                before = status
            except (Unavailable, NotEnrolled) as error:
                if str(error) != fault:
                    self._report(fault := str(error))
                if before and before.guarded and isinstance(error, Unavailable):
                    self._lock(_ENDED)
                before = None
            await asyncio.sleep(_ASK_EVERY_S)

    def _lock(self, why: str) -> None:
        if self._locker is None or self._locker.poll() is not None:
            self._report(f"locking: {why}")
            try:
                self._locker = subprocess.Popen(self._command, start_new_session=True)
            except OSError as error:
                self._report(f"cannot run {self._command[0]}: {error.strerror}")
