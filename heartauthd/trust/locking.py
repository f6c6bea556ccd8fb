"""Sees a lock through: asks until logind answers, checks it, and knows which locks are ours."""

from collections.abc import Iterator, Sequence
from math import inf

from heartauthd.trust import effects
from heartauthd.trust.effects import Effect
from heartauthd.trust.sessions import Session

_RETRY_S, _LOOK_EVERY_S = 2.0, 0.25
# A locker that has just been passed is still up, and ignores a request to lock.
_UNLOCKING_S = 3.0
# How long a desktop has to report a lock before we say so, and before the lock stops being ours.
_CONFIRMED_S, _LOCKING_S = 4.0, 10.0


class Locking:
    """`own` are the sessions that we locked because the wearer left. Only those may be opened."""

    def __init__(self) -> None:
        self.owed = self.failing = False
        # The lock that is owed holds whatever the settings are.
        self.is_ordered = False
        self.asked = self.unconfirmed = 0
        self.own: set[str] = set()
        self._passed_at = self._sent_at = self._retry_at = self._look_at = -inf
        self._again_at = inf
        self._to_own = self._sending = self._looking = self._confirming = False
        # Those that stay ours through the lock being sent, and those that were seen locked.
        self._kept: set[str] = set()
        self._seen: set[str] = set()
        # The screens that have not reported the last lock. None until they have been looked at.
        self._open: set[str] | None = None

    @property
    def is_busy(self) -> bool:
        return self.is_under_way or bool(self.own)

    @property
    def is_under_way(self) -> bool:
        """A lock is yet to be sent, checked, or sent again."""
        return self.owed or self._confirming or self._again_at < inf

    def owe(self, to_own: bool = False, ordered: bool = False) -> None:
        self.asked += 1
        self.is_ordered = ordered or (self.is_ordered and self.owed)
        self._to_own, self.owed = to_own and (self._to_own or not self.owed), True

    def passed(self, now: float) -> None:
        """Someone has got through a lock screen, or typed the password."""
        self._passed_at, self._again_at = now, inf

    def disown(self) -> None:
        self.own, self._kept, self._to_own = set(), set(), False

    def due(self, now: float, wearer_is_back: bool) -> Iterator[Effect]:
        if self.owed and not self._sending and now >= self._retry_at:
            self._sending, self._kept = True, set(self.own)
            yield effects.LockSessions()
        watching = self._confirming or self.own or now >= self._again_at
        if watching and not self._looking and now >= self._look_at:
            self._looking = True
            yield effects.LookAtSessions(and_account=wearer_is_back)

    def sent(self, now: float, were_open: frozenset[str] | None) -> None:
        self._sending = False
        if were_open is None:
            self.unconfirmed += not self.failing
            self.failing, self._retry_at = True, now + _RETRY_S
            return
        self.owed = self.failing = False
        self._seen = self._seen & self._kept - were_open
        self.own |= self._kept | (were_open if self._to_own else set())
        self._sent_at, self._look_at = now, now + _LOOK_EVERY_S
        self._confirming, self._open = True, None
        if now - self._passed_at < _UNLOCKING_S:
            self._again_at = now + _UNLOCKING_S

    def seen(self, now: float, sessions: Sequence[Session] | None) -> Iterator[Effect]:
        self._looking, self._look_at = False, now + _LOOK_EVERY_S
        if self._confirming:
            yield from self._confirm(now, sessions)
        if now >= self._again_at:
            self._again_at = inf
            self.owed |= sessions is None or any(s.locked is False for s in sessions)
        # One that has been opened since, or never says that it is locked, may be the user's own.
        locked = {session.id for session in sessions or () if session.locked}
        is_late = sessions is None or now - self._sent_at >= _LOCKING_S
        self.own -= (self.own if is_late else self._seen) - locked
        self._seen |= locked

    def _confirm(self, now: float, sessions: Sequence[Session] | None) -> Iterator[Effect]:
        """Only the user's side can tell whether an unreported lock happened, and run a locker."""
        if sessions is not None:
            screens = {s.id for s in sessions if s.has_a_screen and not s.locked}
            self._open = screens if self._open is None else self._open & screens
        if self._open == set() or self._passed_at > self._sent_at:
            self._confirming = False
        elif sessions is None or now - self._sent_at >= _CONFIRMED_S:
            self._confirming, self.unconfirmed = False, self.unconfirmed + 1
            yield effects.LockUnconfirmed()
