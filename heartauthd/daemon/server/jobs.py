"""Requests that take long: bounded for each caller, and ended when the caller leaves."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

from heartauthd.common.errors import Unavailable
from heartauthd.common.results import Progress
from heartauthd.daemon.server.connection import Connection

_MAX_JOBS = 2  # Signal work at once, for each caller other than root.
T = TypeVar("T")


class Jobs:
    def __init__(self) -> None:
        self._running: Counter[int] = Counter()

    async def run(
        self,
        work: Callable[[T, Connection], Awaitable[object]],
        request: T,
        connection: Connection,
        uploads: bool = False,
    ) -> object:
        """Work that reads `uploads` from the client notices by itself when the client leaves."""
        uid = connection.peer.uid
        if uid and self._running[uid] >= _MAX_JOBS:
            raise Unavailable("you have other heartauth commands running", "Wait for them to end.")
        self._running[uid] += 1
        job = asyncio.ensure_future(work(request, connection))
        tasks = [job] if uploads else [job, asyncio.ensure_future(connection.hung_up())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if not job.done():
                raise ConnectionResetError
            return job.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            self._running[uid] -= 1


def progress_to(connection: Connection) -> Callable[[Progress], None]:
    return lambda progress: connection.reply("progress", progress)
