"""Joins a heart signal with motion that was recorded apart from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from heartauthd.recordings.channels import Block
from heartauthd.recordings.clock import Rows
from heartauthd.signals.samples import Event, Motion, Samples
from heartauthd.sources.source import cut

# The two streams stay this close, so that no reader has to keep much of either.
_PIECE_S = 20.0


def motions(blocks: Iterable[Block], in_g: Sequence[float], rate_hz: float) -> Iterator[Motion]:
    """Of axes that these factors take to g."""
    return (Motion.of_axes(at_s, rate_hz, axes * in_g) for at_s, _, axes in blocks)


def magnitudes(blocks: Iterable[tuple[Rows, float]], in_g: Sequence[float]) -> Iterator[Motion]:
    """The same of rows that have their own times, each block with its rate."""
    for rows, rate_hz in blocks:
        starts = np.union1d([0], np.flatnonzero(rows.gaps))
        runs = zip(rows.times[starts].tolist(), np.split(rows.values, starts[1:]), strict=True)
        yield from motions(((at_s, True, axes) for at_s, axes in runs), in_g, rate_hz)


def with_motion(heart: Iterable[Event], motion: Iterable[Motion]) -> Iterator[Event]:
    moves, known_s = _pieces(motion), -float("inf")
    for samples in _pieces(heart):
        while known_s < samples.end_s and (move := next(moves, None)):
            known_s = move.end_s + 1e-6
            if known_s > samples.start_s - _PIECE_S:
                yield move
        yield samples


def _pieces(events: Iterable[Event]) -> Iterator[Samples | Motion]:
    for event in events:
        assert isinstance(event, Samples | Motion)
        start_s = event.start_s
        while start_s < event.end_s:
            for piece in cut([event], start_s, start_s + _PIECE_S):
                assert isinstance(piece, Samples | Motion)
                if isinstance(piece, Samples) and start_s > event.start_s:
                    piece = replace(piece, after_gap=False)
                yield piece
            start_s += _PIECE_S
