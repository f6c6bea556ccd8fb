"""Motion, ambient light and signal strength. One that is unusable is dropped, with a note."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.channels import Layout
from heartauthd.recordings.motion import with_motion
from heartauthd.signals.samples import Event, Floats, Motion

_SURVEYED_S = 300.0
_MIN_MOTION_HZ = 2.0  # The motion gate needs two samples in a second.
_TOO_FEW = "the acceleration has too few samples"


def vetted(layout: Layout, head: Floats) -> Layout:
    """Without the side columns that the first rows show to be unusable."""
    notes, hearts = dict[tuple[int, ...], str](), len(layout.heart_columns)
    if layout.motion_count and (fault := _fault_of(layout.magnitude(head))):
        notes[layout.motion_columns] = f"no motion, since {fault}"
    light = hearts + layout.motion_count
    if light < len(layout.columns) - layout.has_rssi and np.isnan(head[:, light]).all():
        notes[layout.columns[light],] = "no ambient light, since its column holds no numbers"
    dbm = head[:, -1][~np.isin(head[:, -1], (0, 127))]
    if layout.has_rssi and np.sum(dbm > 0) > np.sum(dbm < 0):
        notes[layout.columns[-1:]] = "no signal strength, since rssi is not in dBm, such as -60"
    kept = layout.only(set(layout.columns).difference(*notes))
    return replace(kept, notes=(*layout.notes, *notes.values()))


def _fault_of(magnitude_g: Floats) -> str:
    """Gravity keeps the magnitude near 1 g, however its wearer moves."""
    rows = np.flatnonzero(np.isfinite(magnitude_g))
    if len(rows) < min(5, len(magnitude_g)) or rows[-1] < len(magnitude_g) // 2:
        return _TOO_FEW
    if (usual := float(np.median(magnitude_g[rows]))) > 4:
        return f"an acceleration of {usual:.4g} is not in g (state its unit as mg or m/s2)"
    return "the acceleration does not include gravity" * bool(magnitude_g[rows].mean() < 0.5)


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
    return _fault_of(np.concatenate(moves))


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
        return with_motion(heart, self._moves(start_s))

    def _moves(self, start_s: float) -> Iterator[Motion]:
        try:
            yield from self._read(start_s) if self._read else ()
        except BadInput as error:
            self.note = f"the motion ends early, since {error.cause}"
