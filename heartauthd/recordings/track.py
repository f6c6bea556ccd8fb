"""The one shape that every format is read into, and how it becomes a recording."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.channels import VOLTS, listing
from heartauthd.recordings.layout import TOO_FEW, Layout, fault_of_motion
from heartauthd.signals.samples import Event, Floats, Motion, Samples
from heartauthd.sources import limits
from heartauthd.sources.source import Recording, cut

# Heart and motion stay this close, so that no reader has to keep much of either.
_PIECE_S = 20.0
_SURVEYED_S = 300.0
_MIN_MOTION_HZ = 2.0  # The motion gate needs two samples in a second.
_Block = TypeVar("_Block", Samples, Motion)


@dataclass(frozen=True)
class Track:
    """Columns that were sampled together, in the file's units. NaN is a missing value.

    `runs(from_s)` gives unbroken runs of evenly spaced rows, and may start earlier. Their times
    count from `start_s`, which is on a clock that the tracks of one recording share.
    """

    rate_hz: float
    length_s: float
    runs: Callable[[float], Iterator[Samples]]
    start_s: float = 0.0
    remark: Callable[[], str] = str


def recording_of(
    path: Path, layout: Layout, heart: Track, motion: Callable[[], Track] | None = None
) -> Recording:
    """`heart` has the layout's columns. `motion` opens acceleration, in g, that is stored apart."""
    limits.check_rate(path, heart.rate_hz, layout.kind)
    limits.check_length(path, heart.length_s - 1)
    apart = _SeparateMotion(heart, motion)

    def read(from_s: float) -> Iterator[Event]:
        events = layout.events(heart.runs(from_s))
        return apart.joined(events, from_s) if apart.track else events

    def describe() -> str:
        columns = "columns" if len(layout.heart) > 1 else "column"
        unit = VOLTS.get(layout.channels[layout.columns[0]].unit, "no stated unit")
        read = (
            f"Read {path.name}: {columns} {listing(layout.channels, layout.heart)} as "
            f"{layout.kind.name}, {heart.rate_hz:.5g} Hz, {unit}, {heart.length_s:.0f} s"
        )
        remarks = (heart.remark(), apart.remark, *layout.notes)
        if layout.is_plain and not any(remarks):
            return ""
        return "; ".join([read, *filter(None, remarks)]) + "."

    sensor = layout.sensor(path.name)
    return Recording(replace(sensor, has_motion=True) if apart.track else sensor, read, describe)


def scaled(track: Track, factors: Sequence[float]) -> Track:
    def runs(from_s: float) -> Iterator[Samples]:
        return (replace(run, values=run.values * factors) for run in track.runs(from_s))

    return replace(track, runs=runs)


class _SeparateMotion:
    """Bad motion never costs the heart signal: `track` is then None, and `remark` says why."""

    def __init__(self, heart: Track, opened: Callable[[], Track] | None) -> None:
        self._heart, self.track, self.remark = heart, None, ""
        try:
            if opened:
                self.track = opened()
                self._survey()
                self.remark = self.track.remark()
        except BadInput as error:
            self.track, self.remark = None, f"no motion, since {error.cause}"

    def _moves(self, from_s: float) -> Iterator[Motion]:
        """On the heart signal's clock."""
        assert self.track
        later_s = self.track.start_s - self._heart.start_s
        for run in self.track.runs(from_s - later_s):
            yield Motion.of_axes(run.start_s + later_s, run.rate_hz, run.values)

    def _survey(self) -> None:
        """Its first minutes must be sound, and cover half of the heart signal's."""
        moves, covered_s = list[Floats](), 0.0
        for move in self._moves(0.0):
            if covered_s > _SURVEYED_S or (not moves and move.start_s > self._heart.length_s / 2):
                break
            if move.end_s > 0 and move.rate_hz >= _MIN_MOTION_HZ:
                moves.append(move.magnitude_g)
                covered_s += move.end_s - max(move.start_s, 0)
        if not covered_s > min(self._heart.length_s, _SURVEYED_S) / 2:
            raise BadInput(f"{TOO_FEW} during the heart signal")
        if fault := fault_of_motion(np.concatenate(moves)):
            raise BadInput(fault)

    def joined(self, events: Iterable[Event], from_s: float) -> Iterator[Event]:
        """Each piece of the heart signal comes after the motion that covers it."""
        moves, known_s = _pieces(self._moves(from_s)), -np.inf
        for samples in _pieces(event for event in events if isinstance(event, Samples)):
            try:
                while known_s < samples.end_s and (move := next(moves, None)):
                    known_s = move.end_s + 1e-6
                    if known_s > samples.start_s - _PIECE_S:
                        yield move
            except BadInput as error:
                self.remark = f"the motion ends early, since {error.cause}"
            yield samples


def _pieces(blocks: Iterable[_Block]) -> Iterator[_Block]:
    for block in blocks:
        for start_s in np.arange(block.start_s, block.end_s, _PIECE_S).tolist():
            for piece in cut([block], start_s, start_s + _PIECE_S):
                if isinstance(piece, Samples) and start_s > block.start_s:
                    piece = replace(piece, after_gap=False)
                assert isinstance(piece, type(block))
                yield piece
