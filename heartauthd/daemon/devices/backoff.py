"""How long to wait before the next link to a device whose links come to nothing."""

from collections import deque

_PAUSES_S = (0.25, 1.0, 3.0, 10.0, 15.0)
_MAX_LINKS, _MINUTE_S = 6, 62.0


class Backoff:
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

    def bar_s(self, now: float) -> float:
        """What nobody may cut short."""
        is_full = len(self._ended_at) == _MAX_LINKS
        return max(0.0, self._ended_at[0] + _MINUTE_S - now) if is_full else 0.0
