"""Notices signal that has been seen before. No heart gives the same 32 samples twice."""

from collections import deque
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Floats, Window
from heartauthd.signals.seconds import Second

_RUN = 32
_MULTIPLIERS = np.random.default_rng(0).integers(2**63, size=_RUN, dtype=np.uint64) | np.uint64(1)
_STEP = {Kind.ECG: 0.001, Kind.PPG: 1.0}  # A device's own resolution: 1 µV, or one count.
_SLOT_BITS = 20  # About a day and a half of signal, in 4 MiB.
_HITS, _WITHIN_S = 3, 10


def fingerprints(channel: Floats, kind: Kind) -> NDArray[np.uint64]:
    """Hashes of one run of samples in 16, chosen by content: packets may be cut anywhere."""
    steps = np.rint(np.diff(channel) / _STEP[kind]).astype(np.int64)
    if len(steps) < _RUN:
        return np.empty(0, np.uint64)
    hashes = sliding_window_view(steps.view(np.uint64), _RUN) @ _MULTIPLIERS
    chosen = np.flatnonzero(hashes >> np.uint64(60) == 5)
    # A flat or slowly creeping line does repeat itself.
    varied = (np.diff(np.sort(sliding_window_view(steps, _RUN)[chosen])) != 0).sum(axis=1) >= 8
    return np.asarray(hashes[chosen[varied]])


class RepeatWatch:
    """Remembers enrolled signal for good, and streamed signal until newer signal displaces it."""

    def __init__(self, kind: Kind) -> None:
        self._kind = kind
        self._enrolled: NDArray[np.uint64] = np.empty(0, np.uint64)
        self._streamed = np.zeros(2**_SLOT_BITS, np.uint32)
        self._tail: Floats = np.empty(0)
        self._hits: deque[int] = deque(maxlen=_WITHIN_S)

    def remember(self, windows: Iterable[Window]) -> None:
        found = [fingerprints(window.values[:, 0], self._kind) for window in windows]
        self._enrolled = np.unique(np.concatenate([self._enrolled, *found]))

    def repeats(self, second: Second) -> bool:
        channel = np.concatenate(
            [self._tail[: 0 if second.after_gap else None], second.values[:, 0]]
        )
        self._tail = channel[-_RUN:]
        hashes = fingerprints(channel, self._kind)
        slots = (hashes >> np.uint64(60 - _SLOT_BITS)).astype(np.int64) % 2**_SLOT_BITS
        marks = (hashes >> np.uint64(8)).astype(np.uint32)
        seen = self._streamed[slots] == marks
        self._streamed[slots] = marks
        if len(self._enrolled):
            places = np.searchsorted(self._enrolled, hashes) % len(self._enrolled)
            seen |= self._enrolled[places] == hashes
        self._hits.append(int(seen.sum()))
        return sum(self._hits) >= _HITS
