"""Notices a device that repeats itself: a waveform that was seen before, or a frozen rate."""

from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Floats, HeartRate, Window
from heartauthd.signals.seconds import Second

_RUN = 32  # No heart gives so many samples twice.
_MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=_RUN, dtype=np.uint64) | np.uint64(1)
_STEP = {Kind.ECG: 0.001, Kind.PPG: 1.0}  # A device's own resolution: 1 µV, or one count.
_SLOT_BITS = 20  # About a day and a half of signal, in 4 MiB.
_HITS, _WITHIN_S = 3, 10


def fingerprints(channel: Floats, kind: Kind) -> NDArray[np.uint64]:
    """Hashes of one run of samples in 16, chosen by content: packets may be cut anywhere."""
    steps = np.rint((channel[1:] - channel[:-1]) / _STEP[kind]).astype(np.int64)
    if len(steps) < _RUN:
        return np.empty(0, np.uint64)
    hashes = np.correlate(steps.view(np.uint64), _MULTIPLIERS)
    (chosen,) = (hashes >> 60 == 5).nonzero()
    # A flat or slowly creeping line does repeat itself.
    runs = np.sort(steps[chosen[:, None] + np.arange(_RUN)])
    return hashes[chosen[(runs[:, 1:] != runs[:, :-1]).sum(axis=1) >= 8]]


class RepeatMonitor:
    """Remembers enrolled signal for good, and streamed signal until newer signal displaces it."""

    def __init__(self, kind: Kind) -> None:
        self._kind = kind
        self._enrolled: set[int] = set()
        self._streamed = np.zeros(2**_SLOT_BITS, np.uint32).data
        self._tail: Floats = np.empty(0)
        self._hits: deque[int] = deque(maxlen=_WITHIN_S)

    def remember(self, windows: Iterable[Window]) -> None:
        for window in windows:
            self._enrolled.update(fingerprints(window.values[:, 0], self._kind).tolist())

    def repeats(self, second: Second) -> bool:
        before = np.empty(0) if second.after_gap else self._tail
        channel = np.concatenate([before, second.values[:, 0]])
        self._tail = channel[-_RUN:]
        hashes, seen = fingerprints(channel, self._kind).tolist(), self._streamed
        marked = [(h, (h >> 60 - _SLOT_BITS) % len(seen), (h >> 8) % 2**32) for h in hashes]
        self._hits.append(sum(h in self._enrolled or seen[at] == mark for h, at, mark in marked))
        for _, at, mark in marked:
            seen[at] = mark
        return sum(self._hits) >= _HITS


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
