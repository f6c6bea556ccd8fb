"""Does with one user's sessions what their trust machine asks, and tells it what came of that."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from heartauthd.brokers.asking import Records
from heartauthd.common.errors import HeartauthError, describe
from heartauthd.daemon.callers import bar_of
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.trust import events
from heartauthd.trust.reasons import Why

_RETRY_S = 2.0


class SessionActions:
    def __init__(
        self,
        user: str,
        logind: Logind,
        records: Records,
        tell: Callable[[events.TrustEvent], None],
        record: Callable[[str, str], None],
    ) -> None:
        self._user, self._logind, self._records = user, logind, records
        self._tell, self._record = tell, record
        self._has_reported = False

    async def lock(self) -> None:
        were_open = None
        try:
            sessions = await self._logind.lock_sessions(self._user)
            were_open = frozenset(session.id for session in sessions if session.locked is False)
            self._record("lock", f"asked {len(sessions)} session(s) to lock")
        except Exception as error:  # Whatever went wrong, the machine must hear of it to try again.
            if not self._has_reported:
                self._record("lock-failed", describe(error))
        self._has_reported = were_open is None
        self._tell(events.LockSent(were_open))

    async def look(self, and_account: bool) -> None:
        sessions = None
        bar: Why | None = Why.ACCOUNT_UNKNOWN
        with suppress(HeartauthError):
            bar = await bar_of(self._user, self._records) if and_account else bar
        with suppress(Exception):  # As above.
            sessions = await self._logind.sessions_of(self._user)
        self._tell(events.SessionsSeen(sessions, bar))

    async def open(self, session: str) -> None:
        with suppress(HeartauthError):
            await self._logind.unlock(session)
            self._record("unlock", f"session {session}: the wearer is back")


async def lock_until_sent(logind: Logind, user: str) -> None:
    """For a lock that outlives the machine that owed it, which can no longer ask again."""
    while True:
        with suppress(HeartauthError):
            await logind.lock(user)
            return
        await asyncio.sleep(_RETRY_S)
