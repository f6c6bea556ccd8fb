"""A user's status, each time that it changes, through restarts of the daemon."""

import asyncio
from collections.abc import AsyncIterator

from heartauthd.common.errors import NotEnrolled, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.status import Status
from heartauthd.ipc.client import Client

_AGAIN_S, _IF_NOT_ENROLLED_S = 1.0, 10.0


async def statuses(user: str) -> AsyncIterator[Status]:
    """While there is no daemon or no enrolment, that is the reason, and there are no devices."""
    client, before = Client(Home.for_commands().socket), None
    while True:
        try:
            async for status in client.follow(user):
                if status != before:
                    yield (before := status)
        except (Unavailable, NotEnrolled) as error:
            if (status := Status(user, False, error.cause, False, 0, False, False, [])) != before:
                yield (before := status)
            await asyncio.sleep(_IF_NOT_ENROLLED_S if isinstance(error, NotEnrolled) else _AGAIN_S)
