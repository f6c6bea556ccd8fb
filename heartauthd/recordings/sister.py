"""Motion from the file that a logger saves beside the heart signal's."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.motion import magnitudes
from heartauthd.recordings.series import Series
from heartauthd.recordings.table import Table
from heartauthd.signals.samples import Motion

Moves = Callable[[], Iterator[Motion]]
# Streams of one session start within seconds of each other.
_MAX_APART_S = 60.0
_MAX_TRIED = 200
_DAY_S = 86400


def find_sister(table: Table, heart: Series) -> tuple[Moves | None, str]:
    """Its motion on the heart signal's clock, and a remark on where that comes from."""
    if not table.export.motion or heart.clock is None:
        return None, ""
    remark = f"no {table.export.motion} file of this session beside it"
    for path in table.export.sisters(table.path)[:_MAX_TRIED]:
        try:
            if moves := _moves(path, table, heart):
                return moves, f"motion from {path.name}"
        except BadInput as error:
            remark = f"no motion, since {error.cause}"
    return None, remark


def _moves(path: Path, table: Table, heart: Series) -> Moves | None:
    assert heart.clock is not None
    sister, clock = Table(path), table.channels[heart.clock]
    axes = [column for column, channel in enumerate(sister.channels) if channel.is_motion]
    if len(axes) != 3:
        raise BadInput(f"{path.name} does not have three axes")
    sister.time = next((c for c in sister.clocks if sister.channels[c] == clock), None)
    if sister.time is None:
        raise BadInput(f"{path.name} does not have the same column of times")
    series, origin = Series(sister, axes, needed=3, rate_hz=None), heart.first_time
    apart_s = (series.first_time - origin) * series.timing.unit_s
    if table.is_dated(heart.clock):  # Each file counts from its own first midnight.
        days = np.rint(apart_s / _DAY_S)
        origin, apart_s = origin + days * _DAY_S, apart_s - days * _DAY_S
    if not abs(apart_s) <= _MAX_APART_S:
        return None
    scales = [sister.channels[axis].scale for axis in axes]
    return lambda: magnitudes(series.blocks(origin), scales)
