"""Samples that are already in memory, as a recording."""

from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.recordings.channels import Channel, Layout
from heartauthd.recordings.track import Track, recording_of
from heartauthd.signals.samples import Floats
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

_MAX_CHANNELS = {Kind.ECG: 1, Kind.PPG: 8}


@dataclass(frozen=True, eq=False)
class ArraySignal:
    """`table` has the heart's channels, and then any of acceleration. NaN is a gap."""

    table: Floats
    channels: int
    rate_hz: float
    kind: Kind

    @classmethod
    def of(
        cls, samples: ArrayLike, rate_hz: float, kind: Kind, acceleration_g: ArrayLike | None = None
    ) -> "ArraySignal":
        """It keeps a copy, so the caller may go on to change theirs."""
        limits.check_rate("the array", rate_hz, kind)
        heart = _columns("the array", samples)
        if heart.shape[1] > _MAX_CHANNELS[kind]:
            raise BadInput(
                f"the array has the shape {heart.shape}",
                "It needs a row for each sample, and one column of ECG or up to "
                f"{_MAX_CHANNELS[Kind.PPG]} of PPG.",
            )
        limits.check_length("the array", len(heart) / rate_hz)
        motion = heart[:, :0]
        if acceleration_g is not None:
            motion = _columns("acceleration_g", acceleration_g)
            if len(motion) != len(heart) or motion.shape[1] not in (1, 3):
                raise BadInput(
                    f"acceleration_g has the shape {motion.shape}",
                    f"It needs a row for each of the {len(heart)} samples, and 1 or 3 columns.",
                )
        return cls(np.hstack([heart, motion]), heart.shape[1], float(rate_hz), kind)

    @property
    def digest(self) -> str:
        return sha256(self.table.tobytes()).hexdigest()[:16]

    def recording(self) -> Recording:
        table, count, width = self.table, self.channels, self.table.shape[1]
        names = [f"{self.kind}_{n + 1}" for n in range(count)] if count > 1 else [self.kind.value]
        heart, motion = dict(enumerate(names)), range(count, width)
        layout = Layout([Channel("")] * width, self.kind, heart, motion, is_plain=True)
        track = Track.unbroken(self.rate_hz, len(table), lambda first, end: table[first:end])
        return recording_of(Path("an array"), layout, track)


def _columns(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise BadInput(f"{name} is not a table of numbers: {error}") from error
    if array.dtype.kind not in "iuf":
        raise BadInput(f"{name} must hold real numbers, and holds {array.dtype.name}")
    if array.ndim not in (1, 2) or not array.size:
        raise BadInput(f"{name} has the shape {array.shape}", "It needs a row for each sample.")
    known = np.isfinite(array) & ~np.ma.getmask(values)
    return np.where(known, array.astype(float), np.nan).reshape(len(array), -1)
