"""Beats on a common time axis, for a plot against the template."""

from collections.abc import Sequence

import numpy as np

from heartauthd.common.results import Drawing
from heartauthd.matching.observer import Reading
from heartauthd.signals.beats import sample_at, unit_rows
from heartauthd.signals.samples import Floats

_TIMES_S = np.arange(-0.3, 0.6, 0.01)
_MAX_BEATS = 40


def draw(shown: Sequence[Reading], enrolled: Sequence[Reading]) -> Drawing:
    beats, template = _beats(shown), _beats(enrolled).mean(axis=0)
    if len(beats) and beats.mean(axis=0) @ template < 0:  # A lead worn the other way round.
        beats = -beats
    beats = beats[:: len(beats) // _MAX_BEATS + 1]
    return Drawing(_TIMES_S.round(2).tolist(), beats.round(3).tolist(), template.round(3).tolist())


def _beats(readings: Sequence[Reading]) -> Floats:
    rows: list[Floats] = [np.empty((0, len(_TIMES_S)))]
    for reading in readings:
        beats, anchors_s = reading.beats, reading.beats.anchors_s
        whole = (anchors_s > -_TIMES_S[0]) & (anchors_s < reading.window.length_s - _TIMES_S[-1])
        times_s = anchors_s[beats.clean & whole, None] + _TIMES_S
        rows.append(unit_rows(sample_at(beats.trace, beats.rate_hz, times_s)))
    return np.concatenate(rows)
