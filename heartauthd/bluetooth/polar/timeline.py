"""Places Polar frames in time. The true rate and all gaps come from their timestamps.

The radio loses whole frames, and some straps' timestamps jump back and forth by less than one. A
frame that comes early cannot follow a loss, so it joins the one before. One that comes late joins
only if the stream has lately shown errors of that size, and never if it is late by half a frame.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from heartauthd.bluetooth.polar.frames import Frame

_LONGEST_SILENCE_S = 60.0
_RATE_TOLERANCE = 0.05
# The largest error of a timestamp that is absorbed: as a share of a frame, and in seconds.
_MAX_ERROR, _MAX_ERROR_S = 0.4, 0.25
# Frames are placed end to end, and drawn towards their timestamps by this many samples each.
_PULL, _MAX_LEAD_S = 0.5, 0.5
# Under jitter, the rate is taken over many frames, which must span this time.
_REMEMBERED_FRAMES, _MIN_BASELINE_S = 128, 10.0
_MIN_REPEAT = 4  # Fewer different samples can come again by chance.
# A stream is faulty once this much signal has arrived with no frame placed, with no unbroken
# window, or with no unbroken second.
_UNPLACED_S = 2.5
_WINDOW_S, _NO_WINDOW_S = 4.0, 30.0
_SECOND_S, _NO_SECOND_S = 1.0, 60.0
_MISFITS = 5


class Fault(NamedTuple):
    """Why a stream is of no use. The cause follows the device's name."""

    cause: str
    remedy: str


_BAD_TIMES = Fault(
    "sends timestamps that jump or stand still, so its signal cannot be put together",
    "Restart it, by taking out its battery if it has no button, and update its firmware.",
)
_LOSSY = Fault(
    "loses so many packets that no second of its signal is whole",
    "Disconnect it from phones and other apps, and turn off other Bluetooth devices here.",
)


@dataclass(frozen=True)
class Placed:
    frame: Frame
    start_s: float
    rate_hz: float
    after_gap: bool


class DeviceClock:
    """Maps the device's clock, which is often unset and may be reset, onto the source's."""

    def __init__(self) -> None:
        self._origin_ns: int | None = None
        self.latest_s = 0.0

    def seconds(self, stamp_ns: int) -> float | None:
        """None for a time that cannot follow what has been seen."""
        if self._origin_ns is None:
            return None
        time_s = (stamp_ns - self._origin_ns) / 1e9
        return time_s if abs(time_s - self.latest_s) < _LONGEST_SILENCE_S else None

    def restart(self, stamp_ns: int, length_s: float) -> None:
        """Put a frame of this length right after everything so far."""
        self._origin_ns = stamp_ns - round((self.latest_s + length_s) * 1e9)


class _SamplingRate:
    """A stream's sampling rate, and how steadily its timestamps keep to it."""

    def __init__(self, rates_hz: tuple[float, ...]) -> None:
        self.hz, self._rates_hz = rates_hz[0], rates_hz
        self._measured = False
        self._last_implied_hz = 0.0
        # Of the frames that joined: their samples and time, and by how many samples each was early.
        self._joined: deque[tuple[int, float]] = deque(maxlen=_REMEMBERED_FRAMES)
        self._early: deque[float] = deque([0.0], maxlen=_REMEMBERED_FRAMES)

    def consider(self, implied_hz: float) -> None:
        """Take up another of the stream's possible rates. Small differences may be jitter."""
        if self._possible(implied_hz) and abs(implied_hz / self.hz - 1) > 2 * _RATE_TOLERANCE:
            self.hz = implied_hz

    def joins(self, count: int, span_s: float, shortest: int) -> bool:
        """`shortest` is the number of samples in the shortest frame that may have been lost."""
        implied_hz, before_hz = count / span_s, self._last_implied_hz
        self._last_implied_hz = implied_hz
        if not self._measured:
            self.consider(implied_hz)
        # These four are in samples.
        late = span_s * self.hz - count
        rounding = _max_rounding(count)
        max_error = min(_MAX_ERROR * shortest, _MAX_ERROR_S * self.hz)
        jitter = max(self._early)
        is_steady = not jitter and self._possible(implied_hz)
        if abs(late) < rounding:
            if not jitter:
                weight = 0.2 if self._measured else 1.0
                self.hz += weight * (implied_hz - self.hz)
        elif is_steady and abs(before_hz / implied_hz - 1) < 0.005:
            self.hz = implied_hz  # Two frames in a row agree on a new rate.
        elif not -max_error <= late <= min(max_error, 3 * jitter):
            return False
        self._measured = True
        self._early.append(-late if late <= -rounding else 0.0)
        self._joined.append((count, span_s))
        if jitter:
            samples, baseline_s = map(sum, zip(*self._joined, strict=True))
            if baseline_s >= _MIN_BASELINE_S and self._possible(samples / baseline_s):
                self.hz = samples / baseline_s
        return True

    def _possible(self, rate_hz: float) -> bool:
        return any(abs(rate_hz / known - 1) < _RATE_TOLERANCE for known in self._rates_hz)


class _FaultMonitor:
    """Counts the signal that has arrived since a stream last gave anything of use."""

    def __init__(self) -> None:
        self._unbroken_s = self._unplaced_s = self._no_window_s = self._no_second_s = 0.0
        # Frames since the last window whose time no loss explains.
        self.misfits = 0

    def arrived(self, length_s: float) -> None:
        self._unplaced_s += length_s
        self._no_window_s += length_s
        self._no_second_s += length_s

    def placed(self, length_s: float, joins: bool) -> None:
        self._unplaced_s = 0.0
        self._unbroken_s = self._unbroken_s + length_s if joins else length_s
        if self._unbroken_s >= _SECOND_S:
            self._no_second_s = 0.0
        if self._unbroken_s >= _WINDOW_S:
            self._no_window_s, self.misfits = 0.0, 0

    @property
    def fault(self) -> Fault | None:
        jumps = self._no_window_s >= _NO_WINDOW_S and self.misfits >= _MISFITS
        if jumps or self._unplaced_s >= _UNPLACED_S:
            return _BAD_TIMES
        return _LOSSY if self._no_second_s >= _NO_SECOND_S else None


class Timeline:
    """One stream's frames. `rates_hz` are the rates it may have; the first is the likeliest."""

    def __init__(self, clock: DeviceClock, rates_hz: tuple[float, ...]) -> None:
        self.dropped = 0
        self._clock, self._rate, self._monitor = clock, _SamplingRate(rates_hz), _FaultMonitor()
        # The last frame's end by its timestamp, and how far after that it was placed.
        self._last_s: float | None = None
        self._lead_s = 0.0
        self._counts: deque[int] = deque(maxlen=8)
        self._recent: deque[Frame] = deque(maxlen=8)
        self._stray: Frame | None = None
        self._is_broken = False

    @property
    def fault(self) -> Fault | None:
        return self._monitor.fault

    def add(self, frame: Frame) -> list[Placed]:
        self._monitor.arrived(len(frame.counts) / self._rate.hz)
        if any(_is_same(frame, earlier) for earlier in self._recent):
            self.dropped += 1
            return []
        end_s = self._clock.seconds(frame.last_ns)
        stray, self._stray = self._stray, None
        follows = stray is not None and 0 < frame.last_ns - stray.last_ns < 5e9
        fits = end_s is not None and (self._last_s is None or end_s > self._last_s)
        if stray and follows and not (fits and self._last_s is not None):
            if not fits:  # Else another stream has set the clock.
                self._restart(stray, frame)
            return self._place(stray) + self._place(frame)
        # A time that does not fit is garbage, unless the next frame follows on from it.
        if stray:
            self._drop()
        if fits:
            return self._place(frame)
        self._stray = frame
        self._monitor.misfits += 1
        return []

    def _restart(self, first: Frame, second: Frame) -> None:
        self._rate.consider(len(second.counts) * 1e9 / (second.last_ns - first.last_ns))
        self._clock.restart(first.last_ns, len(first.counts) / self._rate.hz)
        self._last_s = None

    def _drop(self) -> None:
        """Its samples are missing, however well the next timestamp fits."""
        self.dropped += 1
        self._is_broken = True

    def _place(self, sent: Frame) -> list[Placed]:
        if (end_s := self._clock.seconds(sent.last_ns)) is None:
            self._drop()
            return []
        frame, joins, lead_s = sent, False, 0.0
        if self._last_s is not None:
            span_s, shortest = end_s - self._last_s, min(self._counts)
            frame = _without_repeat(sent, self._recent[-1], round(span_s * self._rate.hz))
            count = len(frame.counts)
            joins = not self._is_broken and self._rate.joins(count, span_s, min(shortest, count))
            early_s = count / self._rate.hz - span_s
            if len(sent.counts) < shortest and early_s * self._rate.hz <= -_max_rounding(count):
                # Cut off between two samples: what is left would be put at the wrong time.
                self._drop()
                self._counts.append(shortest - 1)
                return []
            if not joins and early_s > 0:
                self._monitor.misfits += 1
            lead_s = self._lead(self._lead_s + early_s, joins)
        length_s = len(frame.counts) / self._rate.hz
        self._counts.append(len(frame.counts))
        self._recent.append(sent)
        self._monitor.placed(length_s, joins)
        self._last_s, self._lead_s, self._is_broken = end_s, lead_s, False
        self._clock.latest_s = max(self._clock.latest_s, end_s)
        return [Placed(frame, end_s + lead_s - length_s, self._rate.hz, not joins)]

    def _lead(self, end_to_end_s: float, joins: bool) -> float:
        """How far after its timestamp a frame goes, given the lead that would leave no seam."""
        pull_s = _PULL / self._rate.hz
        pulled_s = end_to_end_s - min(max(end_to_end_s, -pull_s), pull_s)
        return min(max(pulled_s, -_MAX_LEAD_S if joins else 0.0), _MAX_LEAD_S)


def _max_rounding(count: int) -> float:
    """By how many samples a good timestamp can be out, over a frame of this many."""
    return max(0.75, 0.01 * count)


def _is_same(frame: Frame, other: Frame) -> bool:
    return frame.last_ns == other.last_ns and np.array_equal(frame.counts, other.counts)


def _without_repeat(frame: Frame, before: Frame, stamped: int) -> Frame:
    """Cut off the samples that ended the frame before. Its timestamp allows `stamped` new ones."""
    counts = frame.counts
    tail = before.counts[max(0, len(before.counts) - len(counts) + 1) :]
    for first in np.flatnonzero((tail == counts[0]).all(axis=1)).tolist():
        repeat = tail[first:]
        if np.array_equal(repeat, counts[: len(repeat)]) and (
            len(repeat) == len(counts) - stamped or len(np.unique(repeat, axis=0)) >= _MIN_REPEAT
        ):
            return replace(frame, counts=counts[len(repeat) :])
    return frame
