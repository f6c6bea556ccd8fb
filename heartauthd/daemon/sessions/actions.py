"""Does with one user's sessions what their trust machine asks, and tells it what came of that."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from heartauthd.common.errors import HeartauthError, describe
from heartauthd.daemon import callers
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.daemon.trail import Trail
from heartauthd.trust import effects, events
from heartauthd.trust.reasons import Why

_RETRY_S = 2.0


class SessionActions:
    def __init__(
        self, user: str, services: Services, trail: Trail, tell: Callable[[events.TrustEvent], None]
    ) -> None:
        self._user = user
        self._logind = services.logind
        self._records = services.radio.records
        self._trail = trail
        self._tell = tell
        self._is_failing = False

    async def lock(self, lock: effects.LockSessions) -> None:
        try:
            sessions = await self._logind.lock_sessions(self._user)
        except Exception as error:  # Whatever went wrong, the machine must hear of it to try again.
            if not self._is_failing:
                why = describe(error)
                detail = f"the screen could not be locked: {why}"
                self._trail.record("lock-failed", detail, reason=why)
            self._is_failing = True
            self._tell(events.LockSent(None))
            return
        self._is_failing = False
        self._trail.locked(len(sessions), lock)
        self._tell(events.LockSent(frozenset(s.id for s in sessions if s.locked is False)))

    async def look(self, and_account: bool) -> None:
        sessions = None
        block_reason: Why | None = Why.ACCOUNT_UNKNOWN
        if and_account:
            with suppress(HeartauthError):
                block_reason = await callers.block_reason(self._user, self._records)
        with suppress(Exception):  # As above.
            sessions = await self._logind.sessions_of(self._user)
        self._tell(events.SessionsSeen(sessions, block_reason))

    async def open(self, opening: effects.OpenSession) -> None:
        with suppress(HeartauthError):
            await self._logind.unlock(opening.session)
            what = f"unlocked session {opening.session}"
            self._trail.because("unlock", what, Why.BACK, opening.address)


async def lock_until_sent(logind: Logind, user: str) -> None:
    """For a lock that outlives the machine that owed it, which can no longer ask again."""
    while True:
        with suppress(HeartauthError):
            await logind.lock_sessions(user)
            return
        await asyncio.sleep(_RETRY_S)
