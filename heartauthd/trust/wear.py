"""The wear state machine. It knows nothing of signals, only of what they were found to mean."""

from dataclasses import dataclass
from enum import StrEnum
from math import inf

from heartauthd.common.events import Change
from heartauthd.common.vocabulary import State

GRACE_S = 13.0
RESUME_S = 4 * 3600.0
PASSWORD_S = 72 * 3600.0
MOST_FAILURES = 5
_NO_MATCH = "the heart did not match"


class Ending(StrEnum):
    LINK = "the link was lost"
    BROADCAST = "the link was lost: the device has ended its broadcast, or is out of range"
    SLEEP = "the machine went to sleep"
    PULSE = "the pulse is gone"
    CONTACT = "the device reports no skin contact"
    STRANGER = "someone else seems to wear the device"
    BOND = "the device has lost its bond"
    REPLAY = "the device repeats signal that was already seen"


class Purpose(StrEnum):
    """What a match would earn."""

    RESUME = "resumed by a match with the wear before"
    STRONG = "a strong match with the template"


@dataclass
class Lockout:
    """A user's password clock and failed matches. All their devices share it."""

    password_at: float = -inf
    failures: int = 0

    def password(self, now: float) -> None:
        self.password_at, self.failures = now, 0

    @property
    def locked_out(self) -> bool:
        return self.failures >= MOST_FAILURES

    def lacking(self, now: float) -> str | None:
        """Why only the password will do now, if that is so."""
        if self.locked_out:
            return f"{MOST_FAILURES} matches failed in a row"
        return self.expired(now)

    def expired(self, now: float) -> str | None:
        # Signal is stamped before it is read, and a password may come in between.
        fresh = -GRACE_S <= now - self.password_at < PASSWORD_S
        return None if fresh else f"no password for {PASSWORD_S / 3600:.0f} hours"


@dataclass(frozen=True)
class Powers:
    """What the link and the signal allow beyond a vouch."""

    strong: bool = False
    resumable: bool = False
    # Whatever the others say, no match earns such a device anything.
    lock_only: bool = False


class Wear:
    """One device's wear. `now` is any clock that runs forward, also while the machine sleeps."""

    def __init__(self, lockout: Lockout) -> None:
        self.state = State.ABSENT
        self.reason = "the device is not connected"
        self.powers = Powers()
        self.vouched = False
        # Once trusted, a wear locks when it ends, even if its trust has lapsed by then.
        self.guarded = False
        self.heard_at = -inf
        self.attempt: Purpose | None = None
        self._lockout = lockout
        self._held_until = -inf
        self._resume_until = -inf
        self._changes: list[Change] = []

    @property
    def ongoing(self) -> bool:
        return self.state in (State.WORN, State.TRUSTED)

    def changes(self) -> list[Change]:
        """Those since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def tick(self, now: float) -> None:
        if self.ongoing and now >= (due := max(self.heard_at + GRACE_S, self._held_until)):
            self._end(due, Ending.BROADCAST if self.powers.lock_only else Ending.LINK)
        lapses = self.state is State.TRUSTED and not self.powers.lock_only
        if lapses and (why := self._lockout.lacking(now)):
            self.vouched = False
            self._enter(now, State.WORN, f"the password is needed: {why}")

    def heard(self, now: float) -> None:
        """Signal arrived. The grace runs from here, so a link that is up but silent ends too."""
        self.tick(now)
        self.heard_at, self._held_until = now, -inf

    def hold(self, now: float, warm_up_s: float) -> None:
        """The device is linked and slow to start. Lengthen the grace; 0 takes that back."""
        self.tick(now)
        self._held_until = self.heard_at + GRACE_S + warm_up_s if warm_up_s else now

    def pulse(self, now: float) -> None:
        self.heard(now)
        if not self.ongoing:
            self._enter(now, State.WORN, "a pulse was found")

    def end(self, now: float, ending: Ending) -> None:
        self.tick(now)
        if self.ongoing:
            self._end(now, ending)
        elif ending not in (Ending.LINK, Ending.SLEEP):
            self._resume_until, self.reason = -inf, ending.value

    def vouch(self, now: float, reason: str = "vouched for by the password") -> bool:
        """The password was typed. It vouches for a wear that is going on, never a later one."""
        if not self.powers.lock_only:  # Anyone may arm a lock, so that is no sign of a password.
            self._lockout.password(now)
        self.tick(now)
        if not self.ongoing:
            return False
        self.vouched = True
        self._trust(now, reason)
        return True

    def purpose(self, now: float) -> Purpose | None:
        """The match that may be tried now, if any."""
        if self.state is not State.WORN or self.powers.lock_only or self._lockout.lacking(now):
            return None
        if self.powers.resumable and now < self._resume_until:
            return Purpose.RESUME
        return Purpose.STRONG if self.powers.strong else None

    def needs_password(self, now: float) -> str | None:
        """Why a wear that is going on cannot earn trust by itself, if that is so."""
        if self.state is not State.WORN:
            return None
        if self.reason == _NO_MATCH:
            return _NO_MATCH
        if self.attempt or self.purpose(now):
            return None
        return self._lockout.lacking(now) or "no password has vouched for this wear yet"

    def begin_attempt(self, now: float) -> Purpose | None:
        """An attempt is paid for before it is scored, or dropping the link would make it free."""
        self.tick(now)
        self.attempt = self.purpose(now)
        if self.attempt:
            self._lockout.failures += 1
            self._resume_until = -inf
        return self.attempt

    def conclude_attempt(self, now: float, matched: bool) -> None:
        self.tick(now)
        purpose, self.attempt = self.attempt, None
        if purpose is None:
            return
        allowed = self.powers.strong if purpose is Purpose.STRONG else self.powers.resumable
        if matched and allowed and not self._lockout.expired(now):
            self._lockout.failures = 0
            self._trust(now, purpose.value)
        else:
            self.reason = _NO_MATCH

    def _trust(self, now: float, reason: str) -> None:
        self.guarded, self.attempt, self._resume_until = True, None, -inf
        self._enter(now, State.TRUSTED, reason)

    def _end(self, now: float, ending: Ending) -> None:
        if ending not in (Ending.LINK, Ending.SLEEP):
            self._resume_until = -inf
        elif self.state is State.TRUSTED:
            self._resume_until = now + RESUME_S
        state = State.LOCKED if self.guarded else State.ABSENT
        self.guarded, self.vouched, self.attempt = False, False, None
        self._enter(now, state, ending.value)

    def _enter(self, now: float, state: State, reason: str) -> None:
        if state is not self.state:
            self._changes.append(Change(now, state, reason))
        self.state, self.reason = state, reason
