"""Tells a heart rate that is being measured from one that a device only repeats."""

from heartauthd.signals.samples import HeartRate

# A watch sends whole, smoothed rates, and a living one can stay the same for three minutes.
# `benchmarks.steady_rates` measures that.
FROZEN_S = 240.0
# The most that one wait between reports counts: nothing is known of a time without a link.
_MAX_WAIT_S = 15.0


class RateMonitor:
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
        self._same_s = 0.0 if lives else self._same_s + min(waited_s, _MAX_WAIT_S)
        return self._same_s >= FROZEN_S
