"""Which columns of a recording are read, and how their rows become events."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import STRENGTH_EVERY_S, Kind
from heartauthd.recordings.channels import SCALES, VOLTS, Channel, HeartChoice, Selection, listing
from heartauthd.recordings.clock import Block, Rows
from heartauthd.recordings.motion import fault_of_motion
from heartauthd.signals.samples import Event, Floats, Mask, Motion, Rssi, Samples, Sensor


@dataclass(frozen=True)
class Layout:
    """The columns to read, in the order heart, motion, ambient light, signal strength.

    `notes` say which others were dropped, and why.
    """

    sensor: Sensor
    columns: tuple[int, ...]
    scales: tuple[float, ...]
    motion_count: int
    subtract_ambient: bool = False
    has_rssi: bool = False
    notes: tuple[str, ...] = ()

    @property
    def heart_columns(self) -> tuple[int, ...]:
        return self.columns[: len(self.sensor.channels)]

    @property
    def motion_columns(self) -> tuple[int, ...]:
        return self.columns[len(self.sensor.channels) :][: self.motion_count]

    def only(self, columns: Collection[int]) -> "Layout":
        kept = [column in columns for column in self.columns]
        motion_count = sum(column in columns for column in self.motion_columns)
        names = tuple(compress(self.sensor.channels, kept))
        return replace(
            self,
            sensor=replace(self.sensor, channels=names, has_motion=bool(motion_count)),
            columns=tuple(compress(self.columns, kept)),
            scales=tuple(compress(self.scales, kept)),
            motion_count=motion_count,
            has_rssi=self.has_rssi and kept[-1],
        )

    def magnitude(self, table: Floats) -> Floats:
        first = len(self.sensor.channels)
        motion = (table * self.scales)[:, first : first + self.motion_count]
        return np.asarray(np.sqrt((motion * motion).sum(axis=1)))

    def _events(self, table: Floats, at_s: Floats, rate_hz: float, gaps: Mask) -> Iterator[Event]:
        """Split rows into unbroken blocks. `gaps` marks each row that follows missing signal."""
        heart_count = len(self.sensor.channels)
        heart = table[:, :heart_count] * self.scales[:heart_count]
        after = heart_count + self.motion_count
        ambient = table[:, after] if len(self.columns) > after + self.has_rssi else None
        if self.has_rssi:
            yield _rssi(at_s, table[:, -1])
        if ambient is not None and self.subtract_ambient:
            heart = heart - np.nan_to_num(ambient)[:, None]
        magnitude = held(self.magnitude(table), round(rate_hz)) if self.motion_count else None
        axes = None
        if self.motion_count == 3:
            in_g = table[:, heart_count:after] * self.scales[heart_count:after]
            axes = np.column_stack([held(axis, round(rate_hz)) for axis in in_g.T])
        present = np.isfinite(heart).all(axis=1)
        edges = np.flatnonzero(gaps[1:] | (present[1:] != present[:-1])) + 1
        for first, last in zip([0, *edges], [*edges, len(table)], strict=True):
            if not present[first]:
                continue
            start_s = float(at_s[first])
            if magnitude is not None:
                axes_g = None if axes is None else axes[first:last]
                yield Motion(start_s, rate_hz, magnitude[first:last], axes_g)
            light = None if ambient is None else ambient[first:last]
            yield Samples(start_s, rate_hz, heart[first:last], bool(first or gaps[0]), light)

    def timed(self, blocks: Iterable[tuple[Rows, float]]) -> Iterator[Event]:
        """Of rows that have their own times, each block with its rate."""
        for rows, rate_hz in blocks:
            yield from self._events(rows.values, rows.times, rate_hz, rows.gaps)

    def evenly(self, blocks: Iterable[Block], rate_hz: float) -> Iterator[Event]:
        broken = False
        for start_s, after_gap, table in blocks:
            rows = np.arange(len(table))
            gaps = (rows == 0) & (after_gap or broken)
            yield from self._events(table, start_s + rows / rate_hz, rate_hz, gaps)
            broken = not np.isfinite(table[-1, : len(self.sensor.channels)]).all()


def _rssi(times_s: Floats, dbm: Floats) -> Rssi:
    """No more readings than the daemon would take. Adapters give 0 or 127 for none."""
    readings = np.column_stack([times_s, dbm])[(dbm < 0) & (dbm >= -127)]
    slots = np.floor(readings[:, 0] / STRENGTH_EVERY_S + 1e-3)
    return Rssi(readings[np.diff(slots, append=np.inf) > 0])


def held(values: Floats, most: int) -> Floats:
    """Fill missing motion from its neighbour: it is often sampled more slowly than the heart."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) in (0, len(values)):
        return values
    rows = np.arange(len(values))
    source = known[np.maximum(np.searchsorted(known, rows, side="right") - 1, 0)]
    return np.where(np.abs(rows - source) <= most, values[source], np.nan)


def choose_layout(
    path: Path,
    channels: Sequence[Channel],
    selection: Selection,
    waveforms: Collection[int] | None = None,
) -> Layout:
    """`waveforms` are the columns whose values could be a signal. Without it, all could."""
    kind, heart = HeartChoice(path, channels, selection, waveforms).made()
    acc = {c.name[-1]: i for i, c in enumerate(channels) if c.is_motion and i not in heart}
    axes = [acc.pop(axis) for axis in "xyz" if axis in acc]
    motion = axes if len(axes) == 3 else list(acc.values())[:1]
    notes = ("no motion, since the acceleration lacks an axis",) if axes and not motion else ()
    ambient = [i for i, c in enumerate(channels) if c.name == "ambient" and kind is Kind.PPG]
    rssi = [i for i, c in enumerate(channels) if c.is_rssi and i not in heart]
    others = (*motion, *ambient[:1], *rssi[:1])
    names = [channel.name for channel in channels]
    # A name that says nothing of the heart is not kept with an enrolment.
    telling = [c.kind is kind or (c.unit == "mv" and kind is Kind.ECG) for c in channels]
    own = [(telling[i] and names[i]) or kind.value for i in heart]
    if len(set(own)) < len(own):
        doubled = max(own, key=own.count)
        raise BadInput(f"{path} has two channels named {doubled}", "Choose one with --channel.")
    sensor = Sensor(path.name, kind, tuple(own), has_motion=bool(motion))
    scales = [SCALES.get(channels[i].unit, 1.0) if kind is Kind.ECG else 1.0 for i in heart]
    scales += [channels[i].scale for i in others]
    return Layout(sensor, (*heart, *others), tuple(scales), len(motion), False, bool(rssi), notes)


def vetted(layout: Layout, head: Floats) -> Layout:
    """Without the side columns that the first rows show to be unusable."""
    notes, hearts = dict[tuple[int, ...], str](), len(layout.heart_columns)
    if layout.motion_count and (fault := fault_of_motion(layout.magnitude(head))):
        notes[layout.motion_columns] = f"no motion, since {fault}"
    light = hearts + layout.motion_count
    if light < len(layout.columns) - layout.has_rssi and np.isnan(head[:, light]).all():
        notes[layout.columns[light],] = "no ambient light, since its column holds no numbers"
    dbm = head[:, -1][~np.isin(head[:, -1], (0, 127))]
    if layout.has_rssi and np.sum(dbm > 0) > np.sum(dbm < 0):
        notes[layout.columns[-1:]] = "no signal strength, since rssi is not in dBm, such as -60"
    kept = layout.only(set(layout.columns).difference(*notes))
    return replace(kept, notes=(*layout.notes, *notes.values()))


def summary(
    path: Path,
    channels: Sequence[Channel],
    layout: Layout,
    rate_hz: float,
    length_s: float,
    *remarks: str,
) -> str:
    """The one line that says what was read."""
    heart = layout.heart_columns
    columns = "columns" if len(heart) > 1 else "column"
    parts = [
        f"{columns} {listing(channels, heart)} as {layout.sensor.kind.name}",
        f"{rate_hz:.5g} Hz",
        VOLTS.get(channels[heart[0]].unit, "no stated unit"),
        f"{length_s:.0f} s",
    ]
    remarks += layout.notes
    return "; ".join([f"Read {path.name}: {', '.join(parts)}", *filter(None, remarks)]) + "."
