"""A pause, and the lock that is due when a timed one runs out.

    OFF ──pause──▶ ON ──its time is up, and it had ended an armed wear──▶ AWAITING_WEARER
     ▲             │                                                           │
     └───resume────┴──────────────── the wearer is back, or the lock ──────────┘

A pause lets every device go, so at its end nothing is known of the wearer. Each sign that they are
here buys time for the next. None of them is trust: only a match, a wear key or a password
cancels the lock.
"""

from collections.abc import Collection
from enum import Enum, auto
from math import inf

from heartauthd.trust.device.wear import GRACE_S
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.reasons import Away

# To connect; to show a pulse and be near; and to match, or for the password to be typed.
TO_LINK_S, TO_BE_HERE_S, TO_BE_TRUSTED_S = GRACE_S, 45.0, 300.0


class Phase(Enum):
    OFF = auto()
    ON = auto()
    AWAITING_WEARER = auto()


class PauseState:
    def __init__(self, lock_due: bool) -> None:
        """A lock that was due when the daemon stopped is overdue now."""
        self.phase = Phase.AWAITING_WEARER if lock_due else Phase.OFF
        # It has ended an armed wear, whose wearer has not been trusted since.
        self.lock_due = lock_due
        # None for a pause that lasts until `resume`.
        self.length_s: float | None = None
        # When it runs out, or ran out.
        self.ends_at = -inf

    @property
    def is_on(self) -> bool:
        return self.phase is Phase.ON

    @property
    def is_awaiting(self) -> bool:
        return self.phase is Phase.AWAITING_WEARER

    def begin(self, now: float, for_s: float | None, lock_due: bool) -> None:
        self.phase = Phase.ON
        self.lock_due = self.lock_due or lock_due
        self.length_s = for_s
        self.ends_at = inf if for_s is None else now + for_s

    def run_out(self, at: float) -> None:
        self.phase = Phase.AWAITING_WEARER if self.lock_due else Phase.OFF
        self.length_s = None
        self.ends_at = at

    def cancel(self) -> None:
        """It is over, and no lock is due."""
        self.lock_due = False
        self.run_out(inf)

    def stop_waiting(self) -> None:
        """The wearer gets no more time."""
        if self.is_awaiting:
            self.ends_at = -inf

    def is_overdue(self, now: float, wearables: Collection[Wearable]) -> bool:
        return now >= self.ends_at + max(map(_patience_s, wearables), default=0)


def is_back(wearable: Wearable) -> bool:
    """From here on, the wear itself locks when it ends or leaves."""
    return wearable.wear.is_armed and _is_here(wearable)


def _patience_s(wearable: Wearable) -> float:
    """From the end of the pause, by what this device shows now."""
    wear = wearable.wear
    if wear.has_missed or wearable.presence.away is Away.WALKED:
        return 0.0
    if wear.is_ongoing and _is_here(wearable):
        return TO_BE_TRUSTED_S
    if wear.is_ongoing or wearable.is_linked:
        return TO_BE_HERE_S
    return TO_LINK_S


def _is_here(wearable: Wearable) -> bool:
    """Where the signal's strength has never been readable, being in range has to do."""
    presence = wearable.presence
    return not presence.away or (presence.away is Away.PAUSE and presence.level is None)
