"""What a device's series of heart rates shows: whether it still measures, and how it reports."""

from math import inf

from heartauthd.signals.samples import HeartRate

# A watch sends whole, smoothed rates, and a living one can stay the same for three minutes.
# `benchmarks.steady_rates` measures that.
FROZEN_S = 240.0
# The most that one wait between reports counts: nothing is known of a time without a link.
_MOST_WAIT_S = 15.0
# A device that notifies by the clock does so at least this often.
_SLOWEST_CLOCK_S = 6.0
_REPEATS = 2  # A lost notification can make one of a change.


class RateWatch:
    """Counts for how long a device has reported the same. Keep it across connections.

    A rate of 0 says that there is no pulse, so it is neither life nor a repeat.
    """

    def __init__(self) -> None:
        self._bpm = 0
        self._intervals_s: tuple[float, ...] = ()
        self._reported_at = self._same_s = 0.0

    def is_frozen(self, now: float, rate: HeartRate) -> bool:
        waited_s, self._reported_at = now - self._reported_at, now
        if not rate.bpm:
            return False
        lives = rate.bpm != self._bpm or not set(rate.intervals_s) <= set(self._intervals_s)
        self._bpm, self._intervals_s = rate.bpm, rate.intervals_s or self._intervals_s
        self._same_s = 0.0 if lives else self._same_s + min(waited_s, _MOST_WAIT_S)
        return self._same_s >= FROZEN_S


class Cadence:
    """Whether a device notifies also when its rate is unchanged. If so, its silence is a stall."""

    def __init__(self) -> None:
        self.is_regular = False
        self._last: HeartRate | None = None
        self._notified_at, self._repeats = -inf, 0

    def notified(self, now: float, rate: HeartRate) -> None:
        is_soon = now - self._notified_at <= _SLOWEST_CLOCK_S
        self._repeats = self._repeats + 1 if is_soon and rate == self._last else 0
        self._last, self._notified_at = rate, now
        self.is_regular |= self._repeats >= _REPEATS or bool(rate.intervals_s)
