"""When to believe a device that reports no skin contact."""

from math import inf

# An H10 reports none for about 2 s after it connects, on the skin or not.
_ON_A_NEW_LINK_S = 5.0
_AFTER_CONTACT_S = 3.0


class ContactMonitor:
    """Some straps never report contact. Their flag counts only once it has told the truth."""

    def __init__(self) -> None:
        self._has_ever_touched = False
        self.connected()

    def connected(self) -> None:
        # Its last report on this link, if it has made one.
        self._report: bool | None = None
        self._has_touched = False
        self._has_shown_pulse = False
        self._lost_at = inf

    def disconnected(self) -> None:
        """A link that showed neither contact nor a pulse may have been too short to tell."""
        if not (self._has_touched or self._has_shown_pulse):
            self._lost_at = inf
        self._report = None

    def pulse(self) -> None:
        self._has_shown_pulse = True

    def report(self, now: float, touching: bool) -> None:
        if touching:
            self._has_ever_touched = True
            self._has_touched = True
            self._lost_at = inf
        elif self._report is not False and (self._has_ever_touched or self._has_shown_pulse):
            self._lost_at = now + (_AFTER_CONTACT_S if self._has_touched else _ON_A_NEW_LINK_S)
        self._report = touching

    @property
    def touching(self) -> bool | None:
        return bool(self._report) if self._has_ever_touched else None

    @property
    def doubtful(self) -> bool:
        """Too soon to end the wear, but no time to unlock."""
        return self._lost_at < inf

    def lost(self, now: float) -> bool:
        return now >= self._lost_at
