"""Keeps the enrolled users' groups at hand, so that no decision waits for a directory service."""

import asyncio
import logging
import threading
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import suppress
from math import inf

from heartauthd.common.config import Config, Snapshot
from heartauthd.common.groups import Membership
from heartauthd.daemon import clock

ANSWER_S = 3.0
EVERY_S = 60.0
# An answer stands through so many look-ups that get none.
MAX_MISSED = 4
# A look-up cannot be cancelled, so a directory that hangs could otherwise use up every thread.
_THREADS = threading.BoundedSemaphore(8)
log = logging.getLogger(__name__)


async def look_up(config: Config, users: Collection[str]) -> dict[str, Membership] | None:
    """None if there is no answer in time."""
    if not config.groups:
        return {}
    answer: Future[dict[str, Membership]] = Future()

    def ask(users: list[str]) -> None:
        try:
            if answer.set_running_or_notify_cancel():
                answer.set_result({user: config.membership_of(user) for user in users})
        finally:
            _THREADS.release()

    if _THREADS.acquire(blocking=False):
        threading.Thread(target=ask, args=[list(users)], daemon=True).start()
        with suppress(TimeoutError):
            return await asyncio.wait_for(asyncio.wrap_future(answer), ANSWER_S)
    return None


class Memberships:
    """`on_answer` gets a snapshot of `config()` after each look-up. `fault` is what is unknown."""

    def __init__(self, config: Callable[[], Config], on_answer: Callable[[Snapshot], None]) -> None:
        self.fault: str | None = None
        self._config = config
        self._on_answer = on_answer
        self._users: set[str] = set()
        self._known: dict[str, Membership] = {}
        self._missed = 0
        self._asked_at = -inf
        self._asking = asyncio.Lock()
        self._task: asyncio.Task[None] | None = None

    async def add(self, users: Collection[str]) -> None:
        if not self._users.issuperset(users):
            self._users.update(users)
            await self.refresh()

    def discard(self, user: str) -> None:
        self._users.discard(user)

    def keep_current(self) -> None:
        if clock.now() - self._asked_at >= EVERY_S and (not self._task or self._task.done()):
            self._task = asyncio.create_task(self.refresh())

    async def refresh(self) -> None:
        async with self._asking:
            self._asked_at = clock.now()
            config = self._config()
            users = list(self._users)
            known = await look_up(config, users)
            if known is None:
                self._missed += 1
            else:
                self._missed = 0
                self._known = known
            if self._missed > MAX_MISSED:
                self._known = {}
            answers = {user: self._known.get(user, {}) for user in users}
            self._note_fault(config.groups, answers.values())
            self._on_answer(Snapshot.of(config, answers))

    def _note_fault(self, groups: list[str], answers: Collection[Membership]) -> None:
        unknown = [group for group in groups if any(group not in each for each in answers)]
        fault = f"it cannot be told who is in {', '.join(unknown)}" if unknown else None
        if fault != self.fault:
            log.warning("%s", fault or "the groups can be looked up again")
        self.fault = fault
