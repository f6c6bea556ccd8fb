"""One unbroken wear of a device, and how it earns trust.

                       ┌─── a vouch, a match or a wear key ─────┐
                       │                                        ▼
    ABSENT ──pulse──▶ WORN ──a password at a locker──▶ ARMED ◀──▶ TRUSTED
       ▲               │ ▲                               │          │
       └─── it ends ───┘ └──pulse── ENDED ◀── it ends ───┴──────────┘

Only a TRUSTED wear can unlock. An ARMED one earns trust as a WORN one does, and trust that lapses
leaves it ARMED. Entering ENDED calls for a lock, so a pause leaves every wear ABSENT instead.
"""

from enum import Enum, auto
from math import inf

from heartauthd.trust.reasons import Ending, Purpose, Reason, Why
from heartauthd.trust.standing import Lockout

GRACE_S = 13.0
RESUME_S = 4 * 3600.0
# After these, nothing says that the device has left its wearer.
UNOBSERVED = (Ending.LINK, Ending.BROADCAST, Ending.SLEEP, Ending.PAUSE)


class Stage(Enum):
    ABSENT = auto()
    WORN = auto()
    ARMED = auto()
    TRUSTED = auto()
    ENDED = auto()


class Wear:
    """`silence` is how it ends when nothing is heard. `moves` holds its changes of stage."""

    def __init__(self, lockout: Lockout, silence: Ending = Ending.LINK) -> None:
        self.stage = Stage.ABSENT
        self.reason: Reason = Why.NO_WEAR_YET
        self.moves: list[tuple[float, Stage, Reason]] = []
        # The matches that the link and the template allow.
        self.strong = self.resumable = False
        self.attempt: Purpose | None = None
        self.was_trusted = self.vouched = self.missed = False
        # It counts the wears that were trusted. One that is resumed keeps its number.
        self.number = 0
        self.began_at = self.heard_at = -inf
        self.lockout, self._silence = lockout, silence
        self._held_until = self._resume_until = -inf

    @property
    def ongoing(self) -> bool:
        return self.stage is Stage.WORN or self.armed

    @property
    def armed(self) -> bool:
        return self.stage in (Stage.ARMED, Stage.TRUSTED)

    def holds_trust(self, now: float) -> bool:
        """Whether it is armed, or was until a gap that it may yet be resumed after."""
        return self.armed or now < self._resume_until or self.attempt is Purpose.RESUME

    def tick(self, now: float) -> None:
        if self.ongoing and now >= (due := max(self.heard_at + GRACE_S, self._held_until)):
            self._end(due, self._silence)
        if self.stage is Stage.TRUSTED and (why := self.lockout.why_password(now)):
            self.vouched = False
            self._enter(now, Stage.ARMED, why)
        elif self.reason in (Why.EXCLUDED, Why.GROUPS_UNKNOWN):
            self.reason = self.lockout.bar or Why.NOT_VOUCHED

    def heard(self, now: float) -> None:
        """Signal arrived. The grace runs from here, so a link that is up but silent ends too."""
        self.tick(now)
        self.heard_at, self._held_until = now, -inf

    def hold(self, now: float, warm_up_s: float) -> None:
        """The device is linked and slow to start. Lengthen the grace; 0 takes that back."""
        self.tick(now)
        self._held_until = self.heard_at + GRACE_S + warm_up_s if warm_up_s else now

    def pulse(self, now: float, why: Why = Why.PULSE_FOUND) -> None:
        self.heard(now)
        if not self.ongoing:
            self.began_at = now
            self._enter(now, Stage.WORN, why)

    def end(self, now: float, ending: Ending) -> None:
        self.tick(now)
        if self.ongoing:
            self._end(now, ending)
        elif ending not in UNOBSERVED:
            self._resume_until, self.reason = -inf, ending

    def arm(self, now: float, why: Why = Why.ARMED) -> None:
        if self.stage is Stage.WORN:
            self._enter(now, Stage.ARMED, why)

    def vouch(self, now: float) -> None:
        if self.ongoing:
            self.vouched = True
            self._trust(now, Why.VOUCHED)

    def prove(self, now: float) -> None:
        """A watch has shown that it holds the key from a vouch."""
        if self.stage in (Stage.WORN, Stage.ARMED) and not self.lockout.why_password(now):
            self._trust(now, Why.KEY_PROVEN)

    def disregard_matches(self, now: float) -> None:
        """Trust that rests on a match lapses, and a match that is being tried is given up."""
        self.attempt = None
        if self.stage is Stage.TRUSTED and isinstance(self.reason, Purpose):
            self._enter(now, Stage.ARMED, Why.MATCH_NOT_ENOUGH)

    def purpose(self, now: float) -> Purpose | None:
        """The match that may be tried now, if any."""
        if self.stage not in (Stage.WORN, Stage.ARMED) or self.lockout.why_password(now):
            return None
        if self.resumable and now < self._resume_until:
            return Purpose.RESUME
        return Purpose.STRONG if self.strong else None

    def why_password(self, now: float) -> Reason | None:
        """Why a wear that is going on cannot earn trust by itself, if that is so."""
        if self.stage not in (Stage.WORN, Stage.ARMED):
            return None
        if self.missed:
            return Why.NO_MATCH
        if self.attempt or self.purpose(now):
            return None
        return self.lockout.why_password(now) or Why.NOT_VOUCHED

    def begin_attempt(self, now: float) -> Purpose | None:
        """An attempt is paid for before it is scored, or dropping the link would make it free."""
        self.tick(now)
        self.attempt = self.purpose(now)
        if self.attempt:
            self.lockout.failures += 1
            self._resume_until = -inf
        return self.attempt

    def conclude_attempt(self, now: float, matched: bool) -> None:
        self.tick(now)
        purpose, self.attempt = self.attempt, None
        if purpose is None:
            return
        allowed = self.strong if purpose is Purpose.STRONG else self.resumable
        if matched and allowed and not self.lockout.is_stale(now):
            self.lockout.failures = 0
            self._trust(now, purpose)
        else:
            self.missed, self.reason = True, Why.NO_MATCH

    def _trust(self, now: float, reason: Reason) -> None:
        self.number += not self.was_trusted and reason is not Purpose.RESUME
        self.was_trusted, self.missed, self.attempt, self._resume_until = True, False, None, -inf
        self._enter(now, Stage.TRUSTED, reason)

    def _end(self, now: float, ending: Ending) -> None:
        if ending not in UNOBSERVED:
            self._resume_until = -inf
        elif self.stage is Stage.TRUSTED:
            self._resume_until = now + RESUME_S
        self.was_trusted = self.vouched = self.missed = False
        self.attempt = None
        locks = self.armed and ending is not Ending.PAUSE
        self._enter(now, Stage.ENDED if locks else Stage.ABSENT, ending)

    def _enter(self, now: float, stage: Stage, reason: Reason) -> None:
        if stage is not self.stage:
            self.moves.append((now, stage, reason))
        self.stage, self.reason = stage, reason
