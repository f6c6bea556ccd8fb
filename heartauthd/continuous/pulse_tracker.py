"""Follows a wear by its pulse and contact alone, which is all that a lock-only device gives."""

from math import inf

from heartauthd.trust import policy
from heartauthd.trust.facts import Heart
from heartauthd.trust.wear import Ending, Lockout, Wear

VOUCHED = "vouched for by the password"
_LEAST_BPM = 25
# A watch loses the pulse for some seconds whenever its wearer moves an arm.
_NO_RATE_S = 15.0


class PulseTracker:
    def __init__(self, lockout: Lockout) -> None:
        self.wear = Wear(lockout)
        self.heart_rate_bpm: float | None = None
        self.days_learnt: int | None = None
        self._touching, self._pulse_at = True, -inf

    @property
    def lifeless_s(self) -> float:
        return 0.0

    @property
    def changed(self) -> bool:
        """Whether the heart has begun to look like someone else's."""
        return False

    def contact(self, now: float, touching: bool) -> None:
        self._touching = touching
        if not touching:
            self.wear.end(now, Ending.CONTACT)

    def rate(self, now: float, bpm: int) -> None:
        """The device's own word for the heart rate."""
        self.wear.heard(now)
        self.heart_rate_bpm = None
        if bpm >= _LEAST_BPM and self._touching:
            self.wear.pulse(now)
            self._pulse_at, self.heart_rate_bpm = now, bpm
        elif self._touching and now - self._pulse_at >= _NO_RATE_S:
            self.wear.end(now, Ending.PULSE)

    def vouch(self, now: float, reason: str = VOUCHED) -> bool:
        """Only a wear that is being heard can be vouched for: in the grace, it may be elsewhere."""
        return now - self.wear.heard_at <= policy.FRESH_SIGNAL_S and self.wear.vouch(now, reason)

    def heart(self, now: float) -> Heart:
        wear = self.wear
        wear.tick(now)
        return Heart(
            wear.state,
            wear.reason,
            was_trusted=wear.guarded,
            matching=wear.attempt is not None,
            heard_at=wear.heard_at,
            pulse_at=self._pulse_at,
            lifeless_s=self.lifeless_s,
            changed=self.changed,
        )

    def not_worn(self, now: float) -> str | None:
        return policy.not_worn(self.heart(now), now)

    def not_trusted(self, now: float) -> str | None:
        return policy.not_trusted(self.heart(now), now)
