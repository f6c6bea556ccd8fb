"""Delineates a recording of any length, a minute at a time."""

from collections.abc import Iterable, Iterator

import numpy as np

from heartauthd.lab.delineation import R_PEAK, delineate
from heartauthd.signals.samples import Event, Floats, Samples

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
            yield (
                Samples(held.start_s, rate_hz, held.values[:size]),
                held.start_s + _CHUNK_S + _OVERLAP_S,
            )
            held = Samples(held.start_s + step / rate_hz, rate_hz, held.values[step:])
    if held:
        yield held, np.inf
