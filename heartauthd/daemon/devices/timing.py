"""When to scan for a device, to link it again, and to have it stream."""

from collections import deque
from math import inf

EAGER_S, EAGER_SCAN_S = 120.0, 8.0
# After that, one short scan in each round. All devices' rounds fall together, and share it.
ROUND_S, SCAN_S = 14.0, 1.2
_PAUSES_S = (0.25, 1.0, 3.0, 10.0, 15.0)
_MAX_LINKS, _MINUTE_S = 6, 62.0
_LIFELESS_S, _NO_PULSE_S = 15.0, 45.0
_LOOK_EVERY_S = 60.0
# A device that says it is off the skin will also say when it is back.
_LOOK_ANYWAY_S = 600.0


class Search:
    """When to scan for a device that is away. Headphones, mice and Wi-Fi share the radio."""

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


class Backoff:
    """How long to wait before the next link to a device whose links come to nothing."""

    def __init__(self) -> None:
        self._ended_at: deque[float] = deque(maxlen=_MAX_LINKS)
        self._in_a_row = 0

    def worked(self) -> None:
        self._ended_at.clear()
        self._in_a_row = 0

    def failed(self, now: float) -> None:
        self._ended_at.append(now)
        self._in_a_row += 1

    @property
    def pause_s(self) -> float:
        """After a link that failed. Someone at a prompt may cut it short."""
        return _PAUSES_S[min(self._in_a_row, len(_PAUSES_S)) - 1]

    def min_pause_s(self, now: float) -> float:
        """What nobody may cut short."""
        is_full = len(self._ended_at) == _MAX_LINKS
        return max(0.0, self._ended_at[0] + _MINUTE_S - now) if is_full else 0.0


class Standby:
    """When a device that nobody wears should stop streaming, and when to look again.

    It outlasts the link: a device that reconnects has not thereby been put on. `on_skin` is what
    the device claims, and None if it does not say.
    """

    def __init__(self) -> None:
        self.resting = False
        self._since = -inf
        self._was_on_skin: bool | None = None

    def needed(self, now: float) -> None:
        """There is a wear, or a reason to expect one."""
        self.resting = False
        self._since = now

    def streamed(self, now: float, lifeless_s: float, on_skin: bool | None) -> None:
        if not self.resting and (lifeless_s >= _LIFELESS_S or now - self._since >= _NO_PULSE_S):
            self.resting = True
            self._since = now
            self._was_on_skin = on_skin

    def rested(self, now: float, on_skin: bool | None) -> None:
        wait_s = _LOOK_ANYWAY_S if on_skin is False else _LOOK_EVERY_S
        if (on_skin and not self._was_on_skin) or now - self._since >= wait_s:
            self.needed(now)
        if on_skin is not None:  # A new link says nothing at first.
            self._was_on_skin = on_skin
