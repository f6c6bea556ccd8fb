"""Wavelet delineation of the 11 points of an ECG beat (Lim 2018, chapter 3)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from heartauthd.lab.delineation import qrs, slow_waves
from heartauthd.lab.delineation.qrs import RATE_HZ, Bands
from heartauthd.signals.samples import Event, Floats, Mask, Samples

POINTS = (
    *("p_on", "p_peak", "p_off"),
    *("q_on", "q_peak", "r_peak", "s_peak", "s_off"),
    *("t_on", "t_peak", "t_off"),
)
P_ON, Q_ON, R_PEAK, T_OFF = (POINTS.index(name) for name in ("p_on", "q_on", "r_peak", "t_off"))


@dataclass(frozen=True)
class Delineation:
    """A row a beat, a column a point. Where a wave was not `found`, its times are a best guess."""

    trace: Floats
    times_s: Floats
    found: Mask

    @property
    def periods_s(self) -> Floats:
        """The interval before each beat; the first beat takes the one after it."""
        steps = np.diff(self.times_s[:, R_PEAK])
        return np.concatenate([steps[:1], steps]) if len(steps) else np.ones(len(self.times_s))

    def whole(self, before_s: float, after_s: float) -> Mask:
        r_s = self.times_s[:, R_PEAK]
        return (r_s >= before_s) & (r_s + after_s < len(self.trace) / RATE_HZ)


def delineate(values: Floats, rate_hz: float) -> Delineation:
    """`trace` is the lead at 360 Hz, without its baseline."""
    bands = Bands.of(values, rate_hz)
    complexes = qrs.limits(bands, qrs.find_complexes(bands))
    if not len(complexes):
        none = np.empty((0, len(POINTS)))
        return Delineation(bands.trace, none, none.astype(bool))
    p_waves, has_p, t_waves, has_t = slow_waves.find(bands.trace, complexes)
    found = np.repeat(np.column_stack([has_p, np.ones(len(has_p), bool), has_t]), (3, 5, 3), axis=1)
    return Delineation(bands.trace, np.hstack([p_waves, complexes, t_waves]) / RATE_HZ, found)


_CHUNK_S, _OVERLAP_S, _SHORTEST_S = 60, 6, 1.5


def beats_of(events: Iterable[Event]) -> Iterator[Floats]:
    """Each beat's 11 times on the recording's clock, NaN where a wave is absent."""
    last_s = -np.inf
    for chunk, until_s in _chunks(events):
        if chunk.end_s - chunk.start_s >= _SHORTEST_S:
            result = delineate(chunk.values[:, 0], chunk.rate_hz)
            for beat in np.where(result.found, result.times_s + chunk.start_s, np.nan):
                if last_s + 0.1 < beat[R_PEAK] < until_s:
                    last_s = beat[R_PEAK]
                    yield beat
            last_s = max(last_s, until_s - 0.3) if until_s < np.inf else last_s


def _chunks(events: Iterable[Event]) -> Iterator[tuple[Samples, float]]:
    """Overlapping unbroken pieces, each with the time after which the next one takes over."""
    held: Samples | None = None
    for block in (event for event in events if isinstance(event, Samples)):
        if held and block.after_gap:
            yield held, np.inf
        elif held:
            block = Samples(held.start_s, held.rate_hz, np.concatenate([held.values, block.values]))
        held, rate_hz = block, block.rate_hz
        size, step = round((_CHUNK_S + 2 * _OVERLAP_S) * rate_hz), round(_CHUNK_S * rate_hz)
        while len(held.values) > size + step // 4:
            chunk = Samples(held.start_s, rate_hz, held.values[:size])
            yield chunk, held.start_s + _CHUNK_S + _OVERLAP_S
            held = Samples(held.start_s + step / rate_hz, rate_hz, held.values[step:])
    if held:
        yield held, np.inf
