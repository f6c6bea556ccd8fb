"""Which columns of a recording are read, and how their rows become events."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import STRENGTH_EVERY_S, Kind
from heartauthd.recordings.channels import Channel, HeartChoice, Selection
from heartauthd.signals.samples import Event, Floats, Mask, Motion, Rssi, Samples, Sensor

TOO_FEW = "the acceleration has too few samples"


@dataclass(frozen=True)
class Layout:
    """Which of a file's `channels` hold what. `heart` has the names that an enrolment keeps.

    `notes` say which were dropped, and why. Of a plain layout, nothing was inferred.
    """

    channels: Sequence[Channel]
    kind: Kind
    heart: dict[int, str]
    motion: Sequence[int] = ()
    ambient: Sequence[int] = ()
    rssi: Sequence[int] = ()
    notes: Sequence[str] = ()
    subtract_ambient: bool = False
    is_plain: bool = False

    @property
    def columns(self) -> list[int]:
        """In the order in which rows must have them."""
        return [*self.heart, *self.motion, *self.ambient, *self.rssi]

    def sensor(self, label: str) -> Sensor:
        return Sensor(label, self.kind, tuple(self.heart.values()), bool(self.motion))

    def scales(self, columns: Iterable[int]) -> list[float]:
        """The factors that give mV or g."""
        return [self.channels[column].scale for column in columns]

    def heart_among(self, columns: Collection[int]) -> "Layout":
        """With nothing but those of the heart's columns, for a file that stores others apart."""
        heart = {column: name for column, name in self.heart.items() if column in columns}
        return replace(self, heart=heart, motion=(), ambient=(), rssi=())

    def _parts(self, rows: Floats) -> list[Floats]:
        """The columns of the heart, of motion in g, of ambient light and of signal strength."""
        ends = np.cumsum([len(self.heart), len(self.motion), len(self.ambient)])
        heart, motion, ambient, rssi = np.split(rows, ends, axis=1)
        if self.kind is Kind.ECG:
            heart = heart * self.scales(self.heart)
        return [heart, motion * self.scales(self.motion), ambient, rssi]

    def vetted(self, head: Floats) -> "Layout":
        """Without the side columns that the first rows show to be unusable."""
        _, motion, ambient, rssi = self._parts(head)
        layout, notes = self, list(self.notes)
        if self.motion and (fault := fault_of_motion(np.linalg.norm(motion, axis=1))):
            layout = replace(layout, motion=())
            notes.append(f"no motion, since {fault}")
        if self.ambient and np.isnan(ambient).all():
            layout = replace(layout, ambient=())
            notes.append("no ambient light, since its column holds no numbers")
        if np.sum((rssi > 0) & (rssi != 127)) > np.sum(rssi < 0):
            layout = replace(layout, rssi=())
            notes.append("no signal strength, since rssi is not in dBm, such as -60")
        return replace(layout, notes=notes)

    def events(self, runs: Iterable[Samples]) -> Iterator[Event]:
        """A row that misses a value of the heart is a gap too."""
        after_gap = False
        for run in runs:
            after_gap |= run.after_gap
            if not len(run.values):
                continue
            heart, axes, ambient, rssi = self._parts(run.values)
            if self.rssi:
                yield _rssi(run.start_s + np.arange(len(rssi)) / run.rate_hz, rssi[:, 0])
            if self.ambient and self.subtract_ambient:
                heart = heart - np.nan_to_num(ambient)
            for axis in axes.T:
                axis[:] = held(axis, round(run.rate_hz))
            present = complete(heart)
            edges = np.flatnonzero(np.diff(present)) + 1
            for first, end in pairwise([0, *edges.tolist(), len(heart)]):
                if present[first]:
                    start_s = run.start_s + first / run.rate_hz
                    if self.motion:
                        yield Motion.of_axes(start_s, run.rate_hz, axes[first:end])
                    light = ambient[first:end, 0] if self.ambient else None
                    yield Samples(start_s, run.rate_hz, heart[first:end], after_gap, light)
                after_gap = not present[first]


def choose_layout(
    path: Path,
    channels: Sequence[Channel],
    selection: Selection,
    waveforms: Collection[int] | None = None,
) -> Layout:
    """`waveforms` are the columns whose values could be a signal. Without it, all could."""
    kind, columns = HeartChoice(path, channels, selection, waveforms).made()
    heart: dict[int, str] = {}
    for column in columns:
        # A name that says nothing of the heart is not kept with an enrolment.
        channel = channels[column]
        is_telling = channel.kind is kind or (channel.unit == "mv" and kind is Kind.ECG)
        name = channel.name if is_telling and channel.name else kind.value
        if name in heart.values():
            raise BadInput(f"{path} has two channels named {name}", "Choose one with --channel.")
        heart[column] = name
    others = [(at, channel) for at, channel in enumerate(channels) if at not in heart]
    acc = {channel.name[-1]: at for at, channel in others if channel.is_motion}
    axes = [acc.pop(axis) for axis in "xyz" if axis in acc]
    motion = axes if len(axes) == 3 else list(acc.values())[:1]
    notes = ["no motion, since the acceleration lacks an axis"] if axes and not motion else []
    ambient = [at for at, channel in others if channel.name == "ambient" and kind is Kind.PPG]
    rssi = [at for at, channel in others if channel.is_rssi]
    return Layout(channels, kind, heart, motion, ambient[:1], rssi[:1], notes)


def fault_of_motion(magnitude_g: Floats) -> str:
    """Gravity keeps the magnitude near 1 g, however its wearer moves."""
    rows = np.flatnonzero(np.isfinite(magnitude_g))
    if len(rows) < min(5, len(magnitude_g)) or rows[-1] < len(magnitude_g) // 2:
        return TOO_FEW
    if (usual := float(np.median(magnitude_g[rows]))) > 4:
        return f"an acceleration of {usual:.4g} is not in g (state its unit as mg or m/s2)"
    return "the acceleration does not include gravity" if magnitude_g[rows].mean() < 0.5 else ""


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


def _rssi(times_s: Floats, dbm: Floats) -> Rssi:
    """No more readings than the daemon would take. Adapters give 0 or 127 for none."""
    readings = np.column_stack([times_s, dbm])[(dbm < 0) & (dbm >= -127)]
    slots = np.floor(readings[:, 0] / STRENGTH_EVERY_S + 1e-3)
    return Rssi(readings[np.diff(slots, append=np.inf) > 0])
