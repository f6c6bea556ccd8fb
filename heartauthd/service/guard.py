"""Runs a lock command inside the user's session, which the daemon's sandbox cannot reach."""

import asyncio
import shutil
import subprocess
from collections.abc import Callable, Sequence

from heartauthd.errors import BadInput, NotEnrolled, Unavailable
from heartauthd.service.client import Client

_ASK_EVERY_S = 0.5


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
        guarding, fault = False, None
        while True:
            try:
                status = await self._client.status(self._user)
                ended, guarding, fault = (
                    guarding and not (status.guarded or status.paused),
                    status.guarded,
                    None,
                )
            except (Unavailable, NotEnrolled) as error:
                if str(error) != fault:
                    self._report(fault := str(error))
                ended, guarding = guarding and isinstance(error, Unavailable), False
            if ended:
                self._lock()
            await asyncio.sleep(_ASK_EVERY_S)

    def _lock(self) -> None:
        if self._locker is None or self._locker.poll() is not None:
            self._report("locking: the trusted wear has ended")
            try:
                self._locker = subprocess.Popen(self._command, start_new_session=True)
            except OSError as error:
                self._report(f"cannot run {self._command[0]}: {error.strerror}")
