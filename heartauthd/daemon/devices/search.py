"""When to scan for a device that is away. The radio is shared with headphones, mice and Wi-Fi."""

from math import inf

EAGER_S, EAGER_SCAN_S = 120.0, 8.0
# After that, one short scan in each round. All devices' rounds fall together, and share it.
ROUND_S, SCAN_S = 14.0, 1.2


class Search:
    def __init__(self) -> None:
        self.paused = False
        self._eager_until = self._asked_until = -inf

    def lost(self, now: float) -> None:
        """It was here a moment ago, or the machine has just woken."""
        self._eager_until = now + EAGER_S

    def wanted(self, now: float, by_command: bool = False) -> None:
        """Someone is at a prompt. A command looks even through a pause."""
        self._eager_until = max(self._eager_until, now + EAGER_SCAN_S)
        self._asked_until = now + EAGER_SCAN_S if by_command else self._asked_until

    def next_scan(self, now: float) -> tuple[float, float]:
        """How long to wait, and how long to scan then."""
        eager_s = (self._asked_until if self.paused else self._eager_until) - now
        if eager_s > 0:
            return 0.0, max(SCAN_S, min(EAGER_SCAN_S, eager_s))
        return inf if self.paused else ROUND_S - now % ROUND_S, SCAN_S
