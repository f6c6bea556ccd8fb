"""When to believe a device that reports no skin contact."""

from math import inf

# An H10 reports none for about 2 s after it connects, on the skin or not.
_ON_A_NEW_LINK_S = 5.0
_AFTER_CONTACT_S = 3.0


class ContactMonitor:
    """Some straps never report contact. Their flag counts only once it has told the truth."""

    def __init__(self) -> None:
        self.touching = False
        self.proven = False
        self._patience_s = _ON_A_NEW_LINK_S
        self._lost_at = inf
        self._alive = self._denying = False

    def connected(self) -> None:
        self._patience_s, self._lost_at = _ON_A_NEW_LINK_S, inf
        self.touching = self._alive = self._denying = False

    def disconnected(self) -> None:
        if self._patience_s == _ON_A_NEW_LINK_S and not self._alive:
            self._lost_at = inf
        self.touching = False

    def pulse(self) -> None:
        self._alive = True

    def report(self, now: float, touching: bool) -> None:
        if touching:
            self.proven, self._patience_s, self._lost_at = True, _AFTER_CONTACT_S, inf
        elif not self._denying and (self.proven or self._alive):
            self._lost_at = now + self._patience_s
        self.touching, self._denying = touching, not touching

    def sign(self, hint: bool | None) -> bool | None:
        """Whether it claims to be on skin. An H10 on the desk invents a heart rate, the hint."""
        return self.touching if self.proven else hint

    @property
    def doubtful(self) -> bool:
        """Too soon to end the wear, but no time to unlock."""
        return self._lost_at < inf

    def lost(self, now: float) -> bool:
        return now >= self._lost_at
