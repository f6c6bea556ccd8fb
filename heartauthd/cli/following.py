"""A user's status, each time that it changes, through restarts of the daemon."""

import asyncio
from collections.abc import AsyncIterator

from heartauthd.common.errors import NotEnrolled, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.results import Status
from heartauthd.ipc.client import Client

_ASK_EVERY_S = 1.0
_IF_NOT_ENROLLED_S = 10.0


async def statuses(user: str) -> AsyncIterator[Status]:
    """While there is no daemon or no enrolment, that is the reason, and there are no devices."""
    client, before = Client(Home.for_commands().socket), None
    while True:
        pause_s = _ASK_EVERY_S
        try:
            status = await client.status(user)
        except (Unavailable, NotEnrolled) as error:
            status = Status(user, False, error.cause, False, 0, False, False, [])
            pause_s = _IF_NOT_ENROLLED_S if isinstance(error, NotEnrolled) else pause_s
        if status != before:
            yield (before := status)
        await asyncio.sleep(pause_s)
