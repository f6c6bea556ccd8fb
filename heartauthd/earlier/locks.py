"""Locks one user's sessions through logind, and knows which of those locks are heartauth's own."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from math import inf

from heartauthd.common.errors import HeartauthError
from heartauthd.daemon import clock
from heartauthd.daemon.sessions.logind import Logind

_RETRY_S = 2.0
# A locker that has just been passed is still up, and ignores a request to lock.
_UNLOCKING_S = 3.0
_LOCKING_S = 10.0
_LOOK_EVERY_S = 0.5


class Locks:
    """`owed` holds until a lock has been asked for, or someone takes it back."""

    def __init__(self, user: str, logind: Logind, record: Callable[[str, str], None]) -> None:
        self.owed = False
        self.passed_at = -inf
        self._user, self._logind, self._record = user, logind, record
        self._own: set[str] = set()
        self._watching = False
        logind.on_lock(self._own.discard)  # Someone else wants it locked too.

    def disown(self) -> None:
        self._own.clear()

    async def lock(self, to_own: bool) -> None:
        """`to_own`: a session that was open becomes ours to unlock. One that was ours stays so."""
        reported = False
        while self.owed:
            try:
                own = set(self._own)
                if to_own:
                    sessions = await self._logind.sessions_of(self._user)
                    own = self._own | {s.id for s in sessions if s.locked is False}
                count = await self._logind.lock(self._user)
            except HeartauthError as error:
                if not reported:
                    self._record("lock-failed", str(error))
                reported = True
                await asyncio.sleep(_RETRY_S)
            else:
                self.owed = False
                self._own.update(own)
                self._record("lock", f"asked {count} session(s) to lock")

    async def lock_again_if_crossed(self) -> None:
        if clock.now() - (passed_at := self.passed_at) < _UNLOCKING_S:
            await asyncio.sleep(_UNLOCKING_S)
            with suppress(HeartauthError):
                sessions = await self._logind.sessions_of(self._user)
                if passed_at == self.passed_at and any(s.locked is False for s in sessions):
                    await self._logind.lock(self._user)

    async def unlock_when(self, is_back: Callable[[], Awaitable[bool]]) -> None:
        """Only where the desktop reports its lock: without that, it might be the user's own."""
        if self._watching:
            return
        self._watching, seen, deadline = True, set[str](), clock.now() + _LOCKING_S
        try:
            while self._own:
                back = await is_back()
                locked = [s for s in await self._logind.sessions_of(self._user) if s.locked]
                ids = {session.id for session in locked}
                self._own -= (seen if clock.now() < deadline else self._own) - ids
                seen |= ids
                for session in locked:
                    if back and session.active and session.id in self._own and not self.owed:
                        self._own.remove(session.id)
                        self.passed_at = clock.now()
                        await self._logind.unlock(session.id)
                        self._record("unlock", f"session {session.id}: the wearer is back")
                await asyncio.sleep(_LOOK_EVERY_S)
        except HeartauthError:
            self.disown()
        finally:
            self._watching = False
