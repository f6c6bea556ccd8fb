"""Works out from their names which channels hold the heart signal and which the motion."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heartauthd.errors import BadInput
from heartauthd.signals.samples import Event, Floats, Mask, Motion, Samples, Sensor
from heartauthd.vocabulary import Kind

_ECG = re.compile(r"(ecg|ekg)(_?\d+|_.*)?|(lead_?|ml)?(i{1,3}|av[rlf]|v[1-6])|mcl\d?|cm5")
_PPG = re.compile(r"(ppg|pleth|bvp|green|blue|red|ir|infrared)(_?\d+|_.*)?")
_ACC = re.compile(r"(acc|accel|acceleration|accelerometer)(_?[xyz])?")
_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]]|[_/ ](m?s|[uμn]s|sec|seconds|m?g|[muμ]?v))")
_SCALE = {"uv": 1e-3, "μv": 1e-3, "v": 1e3, "mg": 1e-3}
_SCALE |= dict.fromkeys(("m/s2", "m/s^2"), 1 / 9.80665)


@dataclass(frozen=True)
class Selection:
    """The user's choices. `like` is an enrolled sensor, whose channels are taken if present."""

    channel: str | None = None
    rate_hz: float | None = None
    like: Sensor | None = None


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str = ""

    @classmethod
    def parse(cls, heading: str) -> "Channel":
        """Read a heading such as `ECG (mV)`, `acc_x` or `Time [ms]`."""
        text = unicodedata.normalize("NFKC", heading).strip(" \t'\"#\ufeff\u200b").lower()
        name, unit = text, ""
        if match := _UNIT.fullmatch(text):
            name, unit = match[1], (match[2] or match[3] or "").strip()
        return cls(re.sub(r"\W+", "_", name).strip("_"), unit)

    @property
    def kind(self) -> Kind | None:
        if _PPG.fullmatch(self.name):
            return Kind.PPG
        return Kind.ECG if _ECG.fullmatch(self.name) else None

    @property
    def scale(self) -> float:
        """The factor that gives mV or g."""
        return 1.0 if self.kind is Kind.PPG else _SCALE.get(self.unit, 1.0)


@dataclass(frozen=True)
class Layout:
    """The columns to read, in the order heart, motion, ambient light."""

    sensor: Sensor
    columns: tuple[int, ...]
    scales: tuple[float, ...]
    motion_count: int

    def magnitude(self, table: Floats) -> Floats:
        first = len(self.sensor.channels)
        motion = (table * self.scales)[:, first : first + self.motion_count]
        return np.asarray(np.sqrt((motion * motion).sum(axis=1)))

    def events(self, table: Floats, times_s: Floats, rate_hz: float, gaps: Mask) -> Iterator[Event]:
        """Split rows into unbroken blocks. `gaps` marks each row that follows missing signal."""
        heart_count = len(self.sensor.channels)
        heart = table[:, :heart_count] * self.scales[:heart_count]
        ambient = table[:, -1] if len(self.columns) > heart_count + self.motion_count else None
        magnitude = _held(self.magnitude(table), round(rate_hz)) if self.motion_count else None
        present = np.isfinite(heart).all(axis=1)
        edges = np.flatnonzero(gaps[1:] | (present[1:] != present[:-1])) + 1
        for first, last in zip([0, *edges], [*edges, len(table)], strict=True):
            if not present[first]:
                continue
            start_s = float(times_s[first])
            if magnitude is not None:
                yield Motion(start_s, rate_hz, magnitude[first:last])
            light = None if ambient is None else ambient[first:last]
            yield Samples(start_s, rate_hz, heart[first:last], bool(first or gaps[0]), light)

    def ends_in_gap(self, table: Floats) -> bool:
        return not np.isfinite(table[-1, : len(self.sensor.channels)]).all()


def _held(values: Floats, most: int) -> Floats:
    """Fill missing motion from its neighbour: it is often sampled more slowly than the heart."""
    known = np.flatnonzero(np.isfinite(values))
    if len(known) in (0, len(values)):
        return values
    rows = np.arange(len(values))
    source = known[np.maximum(np.searchsorted(known, rows, side="right") - 1, 0)]
    return np.where(np.abs(rows - source) <= most, values[source], np.nan)


def choose_layout(path: Path, channels: Sequence[Channel], selection: Selection) -> Layout:
    kind, heart = _heart_columns(path, channels, selection)
    acc = {c.name[-1]: i for i, c in enumerate(channels) if _ACC.fullmatch(c.name)}
    axes = [acc.pop(axis) for axis in "xyz" if axis in acc]
    motion = axes if len(axes) == 3 else list(acc.values())[:1]
    if axes and not motion:
        raise BadInput(f"{path} has only some acceleration axes", "Give all three, or one `acc`.")
    ambient = [i for i, c in enumerate(channels) if c.name == "ambient" and kind is Kind.PPG]
    columns = (*heart, *motion, *ambient[:1])
    names = [channel.name for channel in channels]
    if doubled := [names[i] for i in columns if names.count(names[i]) > 1 and kind is Kind.PPG]:
        raise BadInput(f"{path} has two channels named {doubled[0]}", "Rename one of them.")
    sensor = Sensor(path.name, kind, tuple(names[i] for i in heart), has_motion=bool(motion))
    return Layout(sensor, columns, tuple(channels[i].scale for i in columns), len(motion))


def _heart_columns(
    path: Path, channels: Sequence[Channel], selection: Selection
) -> tuple[Kind, list[int]]:
    kinds = [c.kind or (Kind.ECG if c.unit == "mv" else None) for c in channels]
    names = [channel.name for channel in channels]
    listing = f"It has: {', '.join(filter(None, names))}."
    wanted = selection.like.kind if selection.like else Kind.ECG
    if selection.channel is not None:
        name = Channel.parse(selection.channel).name
        if name in names and (kind := kinds[names.index(name)]):
            return kind, [names.index(name)]
        if name not in kinds:
            raise BadInput(f"{path} has no heart channel {selection.channel!r}", listing)
        wanted = Kind(name)
    elif selection.like and set(selection.like.channels) <= set(names):
        return wanted, [names.index(name) for name in selection.like.channels]
    for kind in (wanted, *Kind):
        if found := [i for i, other in enumerate(kinds) if other is kind]:
            return kind, found[:1] if kind is Kind.ECG else found
    raise BadInput(f"{path} has no ECG or PPG channel", listing)
