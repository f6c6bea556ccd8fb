"""Sees a lock through, and knows which locks are ours.

owed         `LockSessions` is repeated until logind takes it.
confirming   `LookAtSessions` is repeated until each screen has said that it is locked.
             If one does not, `LockUnconfirmed` has the user's side run a locker.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

from heartauthd.trust import effects
from heartauthd.trust.callers import Session
from heartauthd.trust.effects import Effect
from heartauthd.trust.reasons import Reason

_RETRY_S, _LOOK_EVERY_S = 2.0, 0.25
# A locker that has just been passed is still up, and ignores a request to lock.
_UNLOCKING_S = 3.0
# How long a desktop has to report a lock before we say so, and before the lock stops being ours.
_CONFIRMED_S, _LOCKING_S = 4.0, 10.0


@dataclass
class OwedLock:
    """A lock that logind has not taken yet."""

    # Somebody has asked for it, so it holds whatever the settings are.
    is_ordered: bool = False
    # The wearer has only left, so that their return may open it.
    may_reopen: bool = False


class Locking:
    def __init__(self) -> None:
        self.owed: OwedLock | None = None
        self.locked_by_us = LockedByUs()
        # Why the last lock was called for, and by which device, also if the lock is turned off.
        self.reason: Reason | None = None
        self._address: str | None = None
        # Since the daemon started: the reasons to lock, the locks, and those that no desktop made.
        self.departures = 0
        self.requests = 0
        self.unconfirmed = 0
        # Whether a `LockSessions`, or a `LookAtSessions`, has yet to be answered.
        self._is_sending = False
        self._is_looking = False
        self._retry_at: float | None = None  # Set while logind fails.
        self._look_at = -inf
        self._sent_at = -inf
        self._authenticated_at = -inf
        self._send_again_at = inf
        self._is_confirming = False
        # The screens that have not reported the last lock. None until they have been looked at.
        self._still_open: set[str] | None = None
        # The desktop has not reported the last lock, and nobody has got past a lock screen since.
        self.is_presumed_locked = False
        # The user has a locker that asks heartauth, so that we will hear when it opens.
        self.has_heard_a_locker = False

    @property
    def is_under_way(self) -> bool:
        """A lock is yet to be sent, checked, or sent again."""
        return self.owed is not None or self._is_confirming or self._send_again_at < inf

    @property
    def is_busy(self) -> bool:
        return self.is_under_way or bool(self.locked_by_us.sessions)

    def count_departure(self, reason: Reason, address: str | None = None) -> None:
        self.departures += 1
        self.reason = reason
        self._address = address

    def request_lock(self, lock: OwedLock) -> None:
        """Two locks that are owed at once become one, which is as strict as either."""
        self.requests += 1
        earlier = self.owed or lock
        self.owed = OwedLock(
            is_ordered=lock.is_ordered or earlier.is_ordered,
            may_reopen=lock.may_reopen and earlier.may_reopen,
        )

    def order_lock(self, reason: Reason, address: str | None = None) -> None:
        self.count_departure(reason, address)
        self.request_lock(OwedLock(is_ordered=True))

    def user_authenticated(self, now: float, at_a_locker: bool = False) -> None:
        """The user has been let through a lock screen, or has typed the right password."""
        self._authenticated_at = now
        self._send_again_at = inf
        self.is_presumed_locked = False
        if at_a_locker:
            self.has_heard_a_locker = True

    def forget_our_locks(self) -> None:
        """No return may open what is locked now, or is about to be."""
        self.locked_by_us = LockedByUs()
        if self.owed:
            self.owed.may_reopen = False

    def due(self, now: float, wearer_is_back: bool) -> Iterator[Effect]:
        may_send = not self._is_sending and (self._retry_at is None or now >= self._retry_at)
        if self.owed and may_send:
            self._is_sending = True
            self.locked_by_us.lock_is_sent()
            yield effects.LockSessions(self.reason, self._address)
        must_look = self._is_confirming or self.locked_by_us.sessions or now >= self._send_again_at
        if must_look and not self._is_looking and now >= self._look_at:
            self._is_looking = True
            yield effects.LookAtSessions(and_account=wearer_is_back)

    def sent(self, now: float, were_open: frozenset[str] | None) -> None:
        """The answer to `LockSessions`."""
        self._is_sending = False
        if were_open is None:
            if self._retry_at is None:
                self.unconfirmed += 1
                self.is_presumed_locked = True  # The notification service will run a locker.
            self._retry_at = now + _RETRY_S
            return
        self.locked_by_us.lock_was_taken(were_open, bool(self.owed and self.owed.may_reopen))
        self.owed = None
        self._retry_at = None
        self._sent_at = now
        self._look_at = now + _LOOK_EVERY_S
        self._is_confirming = True
        self._still_open = None
        self.is_presumed_locked = True
        if now - self._authenticated_at < _UNLOCKING_S:
            self._send_again_at = now + _UNLOCKING_S

    def seen(self, now: float, sessions: Sequence[Session] | None) -> Iterator[Effect]:
        """The answer to `LookAtSessions`."""
        self._is_looking = False
        self._look_at = now + _LOOK_EVERY_S
        if self._is_confirming:
            yield from self._confirm(now, sessions)
        if now >= self._send_again_at:
            self._send_again_at = inf
            if sessions is None or any(session.locked is False for session in sessions):
                self.owed = self.owed or OwedLock()
        is_late = sessions is None or now - self._sent_at >= _LOCKING_S
        self.locked_by_us.keep_only({s.id for s in sessions or () if s.locked}, is_late)

    def _confirm(self, now: float, sessions: Sequence[Session] | None) -> Iterator[Effect]:
        if sessions is not None:
            open_now = {s.id for s in sessions if s.has_a_screen and not s.locked}
            self._still_open = open_now if self._still_open is None else self._still_open & open_now
        if self._still_open == set() or self._authenticated_at > self._sent_at:
            self._is_confirming = False
            self.is_presumed_locked = False
        elif sessions is None or now - self._sent_at >= _CONFIRMED_S:
            self._is_confirming = False
            self.unconfirmed += 1
            yield effects.LockUnconfirmed()


class LockedByUs:
    """The sessions that we locked because the wearer left. A return may open only those."""

    def __init__(self) -> None:
        self.sessions: set[str] = set()
        self._before_sending: set[str] = set()
        self._seen_locked: set[str] = set()

    def lock_is_sent(self) -> None:
        """Our own request comes back as `LockSeen`, and must not count as someone else's."""
        self._before_sending = set(self.sessions)

    def lock_was_taken(self, were_open: frozenset[str], may_reopen: bool) -> None:
        self._seen_locked &= self._before_sending
        self._seen_locked -= were_open
        self.sessions |= self._before_sending
        if may_reopen:
            self.sessions |= were_open

    def keep_only(self, locked: set[str], is_late: bool) -> None:
        """The next lock of a session that has been opened, or never said that it was locked, may be
        the user's own."""
        if is_late:
            self.sessions &= locked
        else:
            opened_since = self._seen_locked - locked
            self.sessions -= opened_since
        self._seen_locked |= locked
