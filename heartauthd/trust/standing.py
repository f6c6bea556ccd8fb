"""What outlasts the daemon: the password's age, the failed matches, and a pause.

Timers run on `now`, which no date moves. Dates are only how they are written to the store.
"""

from dataclasses import dataclass
from math import inf

from heartauthd.common.vocabulary import SavedState
from heartauthd.trust.reasons import Overdue, Reason, Why

PASSWORD_S = 72 * 3600.0
MAX_FAILURES = 5
# Smaller differences between the clocks are drift, and larger ones a change of date.
_DRIFT_S, _SET_BACK_S = 2.0, 60.0


@dataclass
class Lockout:
    """When only the password will do. All of a user's devices share it."""

    password_at: float = -inf
    # Matches that failed in a row. A second factor's are counted apart, so that neither kind of
    # match can use up, or win back, the tries of the other.
    failures: int = 0
    second_factor_failures: int = 0
    # False from the start until the store has taken a write. A store that cannot be written may
    # have missed failures, and each restart would then bring new tries.
    is_kept: bool = True
    # From the settings.
    password_s: float = PASSWORD_S
    bar: Why | None = None

    def password(self, now: float) -> None:
        self.password_at, self.is_kept = now, True
        self.failures = self.second_factor_failures = 0

    @property
    def locked_out(self) -> bool:
        return self.failures >= MAX_FAILURES

    def is_stale(self, now: float) -> bool:
        """Whether the last password has ceased to count, so that nothing may rest on it."""
        return now - self.password_at >= self.password_s or self.bar is not None

    def why_password(self, now: float) -> Reason | None:
        if self.bar:
            return self.bar
        if self.locked_out:
            return Why.TOO_MANY_FAILURES
        if self.is_stale(now):
            return Overdue(self.password_s)
        return None if self.is_kept else Why.FAILURES_NOT_KEPT


class AccountState:
    """`lock_due`: a pause has ended an armed wear, and its wearer has not been trusted since.
    `awaited_at` is when that pause ran out."""

    def __init__(self, stored: SavedState, enrolled_time: float, now: float, time: float) -> None:
        self._epoch = time - now
        # Until a password has been seen, enrolment stands for one. One that lies in the future
        # shows that the date was set back, and counts as too old.
        self._stored_time = stored.password_time or enrolled_time
        age_s = time - self._stored_time
        password_at = now - max(age_s, 0) if age_s > -_SET_BACK_S else -inf
        self.lockout = Lockout(password_at, stored.failures, stored.second_factor_failures, False)
        left_s = None if stored.paused_until is None else stored.paused_until - time
        if left_s and stored.pause_s is not None and left_s > stored.pause_s + _SET_BACK_S:
            left_s = 0.0  # The date was set back, so the pause may have run out long ago.
        self.pause(now, stored.paused, left_s)
        self.lock_due, self.awaited_at = stored.lock_due, -inf

    def pause(self, now: float, on: bool, for_s: float | None) -> None:
        self.paused, self._pause_s = on, for_s if on else None
        self.pause_ends_at = inf if self._pause_s is None else now + self._pause_s

    @property
    def paused_until(self) -> float | None:
        return None if self._pause_s is None else self.date(self.pause_ends_at)

    def date(self, at: float) -> float:
        return self._epoch + at

    def set_date(self, now: float, time: float) -> None:
        if abs(time - self.date(now)) > _DRIFT_S:
            self._epoch = time - now

    def standing(self) -> SavedState:
        lockout, at = self.lockout, self.lockout.password_at
        return SavedState(
            lockout.failures,
            self._stored_time if at == -inf else self.date(at),
            self.paused,
            self.paused_until,
            self._pause_s,
            self.lock_due,
            lockout.second_factor_failures,
        )
