"""Checks motion, and joins it to a heart signal that was recorded apart from it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.clock import Block, Rows
from heartauthd.signals.samples import Event, Floats, Motion, Samples
from heartauthd.sources.source import cut

# The two streams stay this close, so that no reader has to keep much of either.
_PIECE_S = 20.0
_SURVEYED_S = 300.0
_MIN_MOTION_HZ = 2.0  # The motion gate needs two samples in a second.
_TOO_FEW = "the acceleration has too few samples"


def motions(blocks: Iterable[Block], in_g: Sequence[float], rate_hz: float) -> Iterator[Motion]:
    """Of axes that these factors take to g."""
    return (Motion.of_axes(at_s, rate_hz, axes * in_g) for at_s, _, axes in blocks)


def timed_motions(blocks: Iterable[tuple[Rows, float]], in_g: Sequence[float]) -> Iterator[Motion]:
    """The same of rows that have their own times, each block with its rate."""
    for rows, rate_hz in blocks:
        starts = np.union1d([0], np.flatnonzero(rows.gaps))
        runs = zip(rows.times[starts].tolist(), np.split(rows.values, starts[1:]), strict=True)
        yield from motions(((at_s, True, axes) for at_s, axes in runs), in_g, rate_hz)


def fault_of_motion(magnitude_g: Floats) -> str:
    """Gravity keeps the magnitude near 1 g, however its wearer moves."""
    rows = np.flatnonzero(np.isfinite(magnitude_g))
    if len(rows) < min(5, len(magnitude_g)) or rows[-1] < len(magnitude_g) // 2:
        return _TOO_FEW
    if (usual := float(np.median(magnitude_g[rows]))) > 4:
        return f"an acceleration of {usual:.4g} is not in g (state its unit as mg or m/s2)"
    return "the acceleration does not include gravity" if magnitude_g[rows].mean() < 0.5 else ""


def _survey(motion: Iterable[Motion], heart_s: float) -> str:
    """What is wrong with its first minutes, which must cover half of the heart signal's."""
    moves, covered_s = list[Floats](), 0.0
    for move in motion:
        if covered_s > _SURVEYED_S or (not moves and move.start_s > heart_s / 2):
            break
        if move.end_s > 0 and move.rate_hz >= _MIN_MOTION_HZ:
            moves.append(move.magnitude_g)
            covered_s += move.end_s - max(move.start_s, 0)
    if not covered_s > min(heart_s, _SURVEYED_S) / 2:
        return f"{_TOO_FEW} during the heart signal"
    return fault_of_motion(np.concatenate(moves))


class SeparateMotion:
    """Any motion that is stored apart from `heart_s` of signal. `read(start_s)` may raise."""

    def __init__(self, read: Callable[[float], Iterator[Motion]] | None, heart_s: float) -> None:
        try:
            fault = _survey(read(0.0), heart_s) if read else ""
        except BadInput as error:
            fault = error.cause
        self._read = None if fault else read
        self.usable, self.note = self._read is not None, fault and f"no motion, since {fault}"

    def joined(self, heart: Iterable[Event], start_s: float = 0.0) -> Iterator[Event]:
        moves, known_s = _pieces(self._moves(start_s)), -np.inf
        for samples in _pieces(heart):
            while known_s < samples.end_s and (move := next(moves, None)):
                known_s = move.end_s + 1e-6
                if known_s > samples.start_s - _PIECE_S:
                    yield move
            yield samples

    def _moves(self, start_s: float) -> Iterator[Motion]:
        try:
            yield from self._read(start_s) if self._read else ()
        except BadInput as error:
            self.note = f"the motion ends early, since {error.cause}"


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
