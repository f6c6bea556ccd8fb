"""One unbroken wear of a device, and how it earns trust.

                       ┌─── a vouch, a match or a wear key ─────┐
                       │                                        ▼
    ABSENT ──pulse──▶ WORN ──a password at a locker──▶ ARMED ◀──▶ TRUSTED
       ▲               │ ▲                               │          │
       └─── it ends ───┘ └──pulse── ENDED ◀── it ends ───┴──────────┘

Only a TRUSTED wear can unlock. An ARMED one earns trust as a WORN one does, and trust that lapses
leaves it ARMED. Entering ENDED calls for a lock, so a pause or a logout leaves a wear ABSENT.
"""

from math import inf

from heartauthd.trust.effects import Changed
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import UNOBSERVED, Ending, Overdue, Purpose, Reason, Stage, Why

GRACE_S = 13.0
RESUME_S = 4 * 3600.0
_WITHOUT_A_LOCK = (Ending.PAUSE, Ending.LOGGED_OUT)


class Wear:
    """`silence` is how it ends when nothing is heard."""

    def __init__(self, address: str, lockout: Lockout, silence: Ending) -> None:
        self.stage = Stage.ABSENT
        self.reason: Reason = Why.NO_WEAR_YET
        # The changes of stage that have not been reported yet.
        self.changes: list[Changed] = []
        # The match that is being tried, and whether one has failed in this wear.
        self.attempt: Purpose | None = None
        self.has_missed = False
        # It is TRUSTED, or its trust has lapsed.
        self.was_trusted = False
        # Its trust comes straight from a password, and not through a match or a key.
        self.is_vouched = False
        # It counts the wears that were trusted. One that is resumed keeps its number.
        self.number = 0
        # The password that its trust rests on. One typed without this device renews nothing.
        self.password_at = -inf
        self.began_at = -inf
        self.heard_at = -inf
        self._address = address
        self._lockout = lockout
        self._silence = silence
        self._extended_until = -inf
        self._resume_until = -inf

    @property
    def is_ongoing(self) -> bool:
        return self.stage is Stage.WORN or self.is_armed

    @property
    def is_armed(self) -> bool:
        return self.stage in (Stage.ARMED, Stage.TRUSTED)

    @property
    def lacks_trust(self) -> bool:
        return self.stage in (Stage.WORN, Stage.ARMED)

    def may_resume(self, now: float) -> bool:
        return now < self._resume_until

    def holds_trust(self, now: float) -> bool:
        """Whether it is armed, or was until a gap that it may yet be resumed after."""
        return self.is_armed or self.may_resume(now) or self.attempt is Purpose.RESUME

    # Beginning and ending.

    def tick(self, now: float) -> None:
        silent_at = max(self.heard_at + GRACE_S, self._extended_until)
        if self.is_ongoing and now >= silent_at:
            self._end(silent_at, self._silence)
        if self.stage is Stage.TRUSTED:
            if why := self._lockout.why_password(now):
                self._lapse(now, why)
            elif self._lockout.has_expired(self.password_at, now):
                self._lapse(now, Overdue(self._lockout.password_s))
        elif self.reason in (Why.EXCLUDED, Why.GROUPS_UNKNOWN):  # The settings may have changed.
            self.reason = self._lockout.block_reason or Why.NOT_VOUCHED

    def heard(self, now: float) -> None:
        """Signal arrived. The grace runs from here, so a link that is up but silent ends too."""
        self.tick(now)
        self.heard_at = now
        self._extended_until = -inf

    def extend_grace(self, warm_up_s: float) -> None:
        """For a device that is linked, and slow to start."""
        self._extended_until = self.heard_at + GRACE_S + warm_up_s

    def stop_extending_grace(self, now: float) -> None:
        self._extended_until = now

    def pulse(self, now: float, why: Why = Why.PULSE_FOUND) -> None:
        self.heard(now)
        if not self.is_ongoing:
            self.began_at = now
            self._enter(now, Stage.WORN, why)

    def end(self, now: float, ending: Ending) -> None:
        self.tick(now)
        if self.is_ongoing:
            self._end(now, ending)
        elif ending not in UNOBSERVED:
            self._resume_until = -inf
            self.reason = ending

    def _end(self, now: float, ending: Ending) -> None:
        if ending not in UNOBSERVED:
            self._resume_until = -inf
        elif self.stage is Stage.TRUSTED:
            self._resume_until = now + RESUME_S
        self.was_trusted = False
        self.is_vouched = False
        self.has_missed = False
        self.attempt = None
        locks = self.is_armed and ending not in _WITHOUT_A_LOCK
        self._enter(now, Stage.ENDED if locks else Stage.ABSENT, ending)

    # Gaining and losing trust.

    def arm(self, now: float, why: Why = Why.ARMED) -> None:
        if self.stage is Stage.WORN:
            self._enter(now, Stage.ARMED, why)

    def vouch(self, now: float, password_at: float) -> None:
        if self.is_ongoing:
            self.is_vouched = True
            self._trust(now, Why.VOUCHED, password_at)

    def prove(self, now: float, password_at: float) -> None:
        """A watch has shown that it holds the key from that password."""
        if self.lacks_trust:
            self._trust(now, Why.KEY_PROVEN, password_at)

    def lose_key(self, now: float) -> None:
        if self.stage is Stage.TRUSTED:
            self._lapse(now, Why.NOT_VOUCHED)

    def relinked_without_bond(self, now: float) -> None:
        """Anything with the same address may be at the other end now. The screen stays open, and
        trust must be earned again as after any other gap."""
        self.attempt = None
        if self.stage is Stage.TRUSTED:
            self._resume_until = now + RESUME_S
            self._lapse(now, Why.UNBONDED_LINK)

    def disregard_matches(self, now: float) -> None:
        """Trust that rests on a match lapses, and a match that is being tried is given up."""
        self.attempt = None
        if self.stage is Stage.TRUSTED and isinstance(self.reason, Purpose):
            self._lapse(now, Why.MATCH_NOT_ENOUGH)

    def _trust(self, now: float, reason: Reason, password_at: float) -> None:
        if not self.was_trusted and reason is not Purpose.RESUME:
            self.number += 1
        self.was_trusted = True
        self.has_missed = False
        self.attempt = None
        self._resume_until = -inf
        self.password_at = password_at
        self._enter(now, Stage.TRUSTED, reason)

    def _lapse(self, now: float, why: Reason) -> None:
        self.is_vouched = False
        self._enter(now, Stage.ARMED, why)

    def _enter(self, now: float, stage: Stage, reason: Reason) -> None:
        if stage is not self.stage:
            self.changes.append(Changed(self._address, now, stage, reason))
        self.stage = stage
        self.reason = reason

    # Matches.

    def begin_attempt(self, purpose: Purpose) -> None:
        """A try is counted before it is scored, so that dropping the link does not make it free."""
        self.attempt = purpose
        self._lockout.failures += 1
        self._resume_until = -inf

    def matched(self, now: float, purpose: Purpose, password_at: float) -> None:
        self._lockout.clear_failures()
        self._trust(now, purpose, password_at)

    def missed(self) -> None:
        self.attempt = None
        self.has_missed = True
        self.reason = Why.NO_MATCH

    @property
    def why_untrusted(self) -> Reason:
        return self.reason if self.reason in (Why.ELSEWHERE, Why.UNBONDED_LINK) else Why.NOT_VOUCHED
