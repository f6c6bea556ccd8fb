"""The one shape that every format is read into, and how it becomes a recording's events."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import STRENGTH_EVERY_S, Kind
from heartauthd.recordings.channels import VOLTS, Layout, listing
from heartauthd.signals.samples import Event, Floats, Mask, Motion, Rssi, Samples, Sensor
from heartauthd.sources import limits
from heartauthd.sources.source import Recording, cut

_CHUNK_ROWS = 2**18
# Heart and motion stay this close, so that no reader has to keep much of either.
_PIECE_S = 20.0
_SURVEYED_S = 300.0
_MIN_MOTION_HZ = 2.0  # The motion gate needs two samples in a second.
_TOO_FEW = "the acceleration has too few samples"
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
    remark: Callable[[], str] = str  # What has had to be put right.
    timed_by: str = ""  # Where its times came from.
    scales: Sequence[float] = (1.0,)  # For a track of acceleration, the factors that give g.

    @classmethod
    def unbroken(cls, rate_hz: float, count: int, rows: Callable[[int, int], Floats]) -> "Track":
        """Of `count` rows, which `rows(first, end)` gives as a slice would."""

        def runs(from_s: float) -> Iterator[Samples]:
            for first in range(int(from_s * rate_hz), count, _CHUNK_ROWS):
                yield Samples(first / rate_hz, rate_hz, rows(first, first + _CHUNK_ROWS))

        return cls(rate_hz, count / rate_hz, runs)


def recording_of(
    path: Path, layout: Layout, heart: Track, open_motion: Callable[[], Track] | None = None
) -> Recording:
    """`heart` has the layout's columns. `open_motion` is for acceleration that is stored apart."""
    limits.check_rate(path, heart.rate_hz, layout.kind)
    limits.check_length(path, heart.length_s - 1)
    motion, motion_remark = None, ""
    try:
        if open_motion:
            motion = _checked_motion(open_motion(), heart)
            motion_remark = motion.remark()
    except BadInput as error:  # Bad motion never costs the heart signal.
        motion_remark = f"no motion, since {error.cause}"

    def moves_until_fault(track: Track, from_s: float) -> Iterator[Motion]:
        nonlocal motion_remark
        try:
            yield from _moves(track, heart, from_s)
        except BadInput as error:
            motion_remark = f"the motion ends early, since {error.cause}"

    def read(from_s: float) -> Iterator[Event]:
        events = _events(layout, heart.runs(from_s))
        return _joined(events, moves_until_fault(motion, from_s)) if motion else events

    def describe() -> str:
        remarks = (heart.remark(), motion_remark, *layout.notes)
        if layout.is_plain and not any(remarks):
            return ""
        columns = "columns" if len(layout.heart) > 1 else "column"
        unit = VOLTS.get(layout.channels[layout.columns[0]].unit, "no stated unit")
        what = (
            f"Read {path.name}: {columns} {listing(layout.channels, layout.heart)} as "
            f"{layout.kind.name}, {heart.rate_hz:.5g} Hz, {unit}, {heart.length_s:.0f} s"
        )
        return "; ".join(filter(None, (what, heart.timed_by, *remarks))) + "."

    has_motion = bool(layout.motion or motion)
    sensor = Sensor(path.name, layout.kind, tuple(layout.heart.values()), has_motion)
    return Recording(sensor, read, describe)


def vetted(layout: Layout, head: Floats) -> Layout:
    """Without the side columns that the first rows show to be unusable."""
    _, motion, ambient, rssi = _parts(layout, head)
    notes = list(layout.notes)
    if layout.motion and (fault := _fault_of_motion(np.linalg.norm(motion, axis=1))):
        layout = replace(layout, motion=())
        notes.append(f"no motion, since {fault}")
    if layout.ambient and np.isnan(ambient).all():
        layout = replace(layout, ambient=())
        notes.append("no ambient light, since its column holds no numbers")
    if np.sum((rssi > 0) & (rssi != 127)) > np.sum(rssi < 0):
        layout = replace(layout, rssi=())
        notes.append("no signal strength, since rssi is not in dBm, such as -60")
    return replace(layout, notes=notes)


def complete(rows: Floats) -> Mask:
    """The rows that miss no value."""
    return np.asarray(np.isfinite(rows).all(axis=1))


def held(values: Floats, max_rows: int) -> Floats:
    """Fill missing motion from its neighbour: it is often sampled more slowly than the heart."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) in (0, len(values)):
        return values
    rows = np.arange(len(values))
    source = known[np.maximum(np.searchsorted(known, rows, side="right") - 1, 0)]
    return np.where(np.abs(rows - source) <= max_rows, values[source], np.nan)


def _parts(layout: Layout, rows: Floats) -> list[Floats]:
    """The columns of the heart, of motion in g, of ambient light and of signal strength."""
    ends = np.cumsum([len(layout.heart), len(layout.motion), len(layout.ambient)])
    heart, motion, ambient, rssi = np.split(rows, ends, axis=1)
    if layout.kind is Kind.ECG:
        heart = heart * layout.scales(layout.heart)
    return [heart, motion * layout.scales(layout.motion), ambient, rssi]


def _events(layout: Layout, runs: Iterable[Samples]) -> Iterator[Event]:
    """A row that misses a value of the heart is a gap too."""
    after_gap = False
    for run in runs:
        after_gap |= run.after_gap
        if not len(run.values):
            continue
        heart, axes, ambient, rssi = _parts(layout, run.values)
        if layout.rssi:
            yield _rssi(run.start_s + np.arange(len(rssi)) / run.rate_hz, rssi[:, 0])
        if layout.ambient and layout.subtract_ambient:
            heart = heart - np.nan_to_num(ambient)
        for axis in axes.T:
            axis[:] = held(axis, round(run.rate_hz))
        present = complete(heart)
        edges = np.flatnonzero(np.diff(present)) + 1
        for first, end in pairwise([0, *edges.tolist(), len(heart)]):
            if present[first]:
                start_s = run.start_s + first / run.rate_hz
                if layout.motion:
                    yield Motion.of_axes(start_s, run.rate_hz, axes[first:end])
                light = ambient[first:end, 0] if layout.ambient else None
                yield Samples(start_s, run.rate_hz, heart[first:end], after_gap, light)
            after_gap = not present[first]


def _rssi(times_s: Floats, dbm: Floats) -> Rssi:
    """No more readings than the daemon would take. Adapters give 0 or 127 for none."""
    readings = np.column_stack([times_s, dbm])[(dbm < 0) & (dbm >= -127)]
    slots = np.floor(readings[:, 0] / STRENGTH_EVERY_S + 1e-3)
    return Rssi(readings[np.diff(slots, append=np.inf) > 0])


def _fault_of_motion(magnitude_g: Floats) -> str:
    """Gravity keeps the magnitude near 1 g, however its wearer moves."""
    rows = np.flatnonzero(np.isfinite(magnitude_g))
    if len(rows) < min(5, len(magnitude_g)) or rows[-1] < len(magnitude_g) // 2:
        return _TOO_FEW
    if (usual := float(np.median(magnitude_g[rows]))) > 4:
        return f"an acceleration of {usual:.4g} is not in g (state its unit as mg or m/s2)"
    return "the acceleration does not include gravity" if magnitude_g[rows].mean() < 0.5 else ""


def _checked_motion(motion: Track, heart: Track) -> Track:
    """Its first minutes must be sound, and cover half of the heart signal's."""
    magnitudes_g, covered_s = list[Floats](), 0.0
    for move in _moves(motion, heart, 0.0):
        if covered_s > _SURVEYED_S or (not magnitudes_g and move.start_s > heart.length_s / 2):
            break
        if move.end_s > 0 and move.rate_hz >= _MIN_MOTION_HZ:
            magnitudes_g.append(move.magnitude_g)
            covered_s += move.end_s - max(move.start_s, 0)
    if not covered_s > min(heart.length_s, _SURVEYED_S) / 2:
        raise BadInput(f"{_TOO_FEW} during the heart signal")
    if fault := _fault_of_motion(np.concatenate(magnitudes_g)):
        raise BadInput(fault)
    return motion


def _moves(motion: Track, heart: Track, from_s: float) -> Iterator[Motion]:
    """On the heart signal's clock."""
    later_s = motion.start_s - heart.start_s
    for run in motion.runs(from_s - later_s):
        yield Motion.of_axes(run.start_s + later_s, run.rate_hz, run.values * motion.scales)


def _joined(events: Iterable[Event], moves: Iterable[Motion]) -> Iterator[Event]:
    """Each piece of the heart signal comes after the motion that covers it."""
    moves, known_s = _pieces(moves), -np.inf
    for samples in _pieces(event for event in events if isinstance(event, Samples)):
        while known_s < samples.end_s and (move := next(moves, None)):
            known_s = move.end_s + 1e-6
            if known_s > samples.start_s - _PIECE_S:
                yield move
        yield samples


def _pieces(blocks: Iterable[_Block]) -> Iterator[_Block]:
    for block in blocks:
        for start_s in np.arange(block.start_s, block.end_s, _PIECE_S).tolist():
            for piece in cut([block], start_s, start_s + _PIECE_S):
                if isinstance(piece, Samples) and start_s > block.start_s:
                    piece = replace(piece, after_gap=False)
                assert isinstance(piece, type(block))
                yield piece
