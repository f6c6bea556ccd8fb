"""When only the password will do: its age, the failed matches, and the administrator's word."""

from dataclasses import dataclass
from math import inf

from heartauthd.common.vocabulary import Decision
from heartauthd.trust.reasons import MAX_FAILURES, Overdue, Reason, Why


@dataclass
class Lockout:
    """All of a user's devices share it."""

    password_at: float = -inf
    # Matches that failed in a row. A second factor's are counted apart, so that neither kind of
    # match can use up, or win back, the tries of the other.
    failures: int = 0
    second_factor_failures: int = 0
    # False from the start until the store has taken a write. A store that cannot be written may
    # have missed failures, and each restart would then bring new tries.
    is_saved: bool = True
    # From the settings.
    password_s: float = inf
    block_reason: Why | None = None
    # How many of the `failures` are misses of `heartauth verify`.
    _verify_failures: int = 0

    def password_checked(self, now: float) -> None:
        self.password_at = now
        self.is_saved = True
        self.second_factor_failures = 0
        self.clear_failures()

    def clear_failures(self) -> None:
        self.failures = 0
        self._verify_failures = 0

    def verified(self, decision: Decision) -> None:
        """A match takes back the misses of `verify` alone. Its caller picks the level, so it must
        not win a thief more of the daemon's strict tries."""
        if decision is Decision.NO_MATCH:
            self.failures += 1
            self._verify_failures += 1
        elif decision is Decision.MATCH:
            self.failures -= self._verify_failures
            self._verify_failures = 0

    @property
    def is_locked_out(self) -> bool:
        return self.failures >= MAX_FAILURES

    def has_expired(self, password_at: float, now: float) -> bool:
        """Whether a password from that time has ceased to count, so that nothing may rest on it."""
        return now - password_at >= self.password_s or self.block_reason is not None

    def why_password(self, now: float) -> Reason | None:
        if self.block_reason:
            return self.block_reason
        if self.is_locked_out:
            return Why.TOO_MANY_FAILURES
        if self.has_expired(self.password_at, now):
            return Overdue(self.password_s)
        if not self.is_saved:
            return Why.FAILURES_NOT_KEPT
        return None
