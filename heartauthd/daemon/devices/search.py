"""When to scan for a device that is away. The radio is shared with headphones, mice and Wi-Fi."""

from math import inf

EAGER_S, EAGER_SCAN_S = 120.0, 8.0
# After that, one short scan in each round. All devices' rounds fall together, and share it.
ROUND_S, SCAN_S = 14.0, 1.2


class Search:
    def __init__(self) -> None:
        self._eager_until = -inf

    def lost(self, now: float) -> None:
        """It was here a moment ago, or the machine has just woken."""
        self._eager_until = now + EAGER_S

    def wanted(self, now: float) -> None:
        """Someone is at a prompt, or has run a command."""
        self._eager_until = max(self._eager_until, now + EAGER_SCAN_S)

    def next_scan(self, now: float) -> tuple[float, float]:
        """How long to wait, and how long to scan then."""
        if (eager_s := self._eager_until - now) > 0:
            return 0.0, max(SCAN_S, min(EAGER_SCAN_S, eager_s))
        return ROUND_S - now % ROUND_S, SCAN_S
