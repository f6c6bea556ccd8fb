"""Works out which channels hold the heart signal and which the motion."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import STRENGTH_EVERY_S, Kind
from heartauthd.signals.samples import Event, Floats, Mask, Motion, Rssi, Samples, Sensor

_ECG = re.compile(r"(ecg|ekg)(_?\d+|_.*)?|(lead_?|ml)?(i{1,3}|av[rlf]|v[1-6])|mcl\d?|cm5")
_PPG = re.compile(r"(ppg|pleth|bvp|green|blue|red|ir|infrared)(_?\d+|_.*)?")
_HINTS = {Kind.ECG: re.compile(r"ecg|ekg"), Kind.PPG: re.compile(r"ppg|pleth|bvp")}
# Toolkits save these beside a waveform, under its name.
_DERIVED = re.compile(
    r".*_(ts?|time(_?stamp)?s?|rate|hr|rr|quality|peaks|onsets|offsets|phase_.*|status.*)"
)
_ACC = re.compile(r"(acc|accel|acceleration|accelerometer)(_?[xyz])?")
_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]]|[_/ ](m?s|[uμn]s|sec|seconds|m?g|[muμ]?v))")
VOLTS = {"mv": "mV", "uv": "µV", "μv": "µV", "v": "V"}
_SCALE = {"uv": 1e-3, "μv": 1e-3, "v": 1e3, "g": 1.0, "mg": 1e-3}
_SCALE |= dict.fromkeys(("m/s2", "m/s^2"), 1 / 9.80665)
_SPELT = {"microvolt": "uv", "millivolt": "mv", "volt": "v", "millig": "mg", "milli-g": "mg"}
_SPELT |= {"uvolt": "uv", "mvolt": "mv", "msec": "ms"}
_MAX_LISTED = 24
# When some evenly spaced rows begin, whether after a gap, and those rows.
Block = tuple[float, bool, Floats]


@dataclass(frozen=True)
class Selection:
    """The user's choices. `like` is an enrolled sensor, whose channels are taken if present.

    `time` is a table's column of times, by name or by number, or `none`.
    """

    channel: str | None = None
    rate_hz: float | None = None
    like: Sensor | None = None
    signal: Kind | None = None
    time: str | None = None


@dataclass(frozen=True)
class Channel:
    """`name` may be shown and stored. `alias` may be anything, and is only ever matched."""

    name: str
    unit: str = ""
    alias: str = ""

    @classmethod
    def parse(cls, heading: str) -> "Channel":
        """Read a heading such as `ECG (mV)`, `acc_x` or `Time [ms]`."""
        text = unicodedata.normalize("NFKC", heading).strip(" \t'\"#%\ufeff\u200b").lower()
        name, unit = (text := text.replace("electrocardiogram", "ecg")), ""
        if match := _UNIT.fullmatch(text):
            name, unit = match[1], (match[2] or match[3] or "").strip()
        unit = re.sub(r"[()]", "", _SPELT.get(unit.removesuffix("s"), unit))
        return cls(re.sub(r"\W+", "_", name).strip("_"), unit)

    @property
    def kind(self) -> Kind | None:
        if _DERIVED.fullmatch(self.name):
            return None
        if _PPG.fullmatch(self.name):
            return Kind.PPG
        return Kind.ECG if _ECG.fullmatch(self.name) else None

    @property
    def hinted(self) -> Kind | None:
        """What a name such as `raw_ecg` or `ppgValue` says."""
        kinds = [kind for kind, hint in _HINTS.items() if hint.search(self.name)]
        return kinds[0] if len(kinds) == 1 and not _DERIVED.fullmatch(self.name) else None

    @property
    def is_motion(self) -> bool:
        return bool(_ACC.fullmatch(self.name))

    @property
    def is_rssi(self) -> bool:
        return self.name in ("rssi", "rssi_dbm")

    @property
    def has_known_unit(self) -> bool:
        return self.unit in _SCALE or self.unit in VOLTS

    @property
    def scale(self) -> float:
        """The factor that gives mV or g."""
        return 1.0 if self.kind is Kind.PPG else _SCALE.get(self.unit, 1.0)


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

    def events(self, table: Floats, times_s: Floats, rate_hz: float, gaps: Mask) -> Iterator[Event]:
        """Split rows into unbroken blocks. `gaps` marks each row that follows missing signal."""
        heart_count = len(self.sensor.channels)
        heart = table[:, :heart_count] * self.scales[:heart_count]
        after = heart_count + self.motion_count
        ambient = table[:, after] if len(self.columns) > after + self.has_rssi else None
        if self.has_rssi:
            yield _rssi(times_s, table[:, -1])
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
            start_s = float(times_s[first])
            if magnitude is not None:
                axes_g = None if axes is None else axes[first:last]
                yield Motion(start_s, rate_hz, magnitude[first:last], axes_g)
            light = None if ambient is None else ambient[first:last]
            yield Samples(start_s, rate_hz, heart[first:last], bool(first or gaps[0]), light)

    def evenly(self, blocks: Iterable[Block], rate_hz: float) -> Iterator[Event]:
        broken = False
        for start_s, after_gap, table in blocks:
            rows = np.arange(len(table))
            gaps = (rows == 0) & (after_gap or broken)
            yield from self.events(table, start_s + rows / rate_hz, rate_hz, gaps)
            broken = self.ends_in_gap(table)

    def ends_in_gap(self, table: Floats) -> bool:
        return not np.isfinite(table[-1, : len(self.sensor.channels)]).all()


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


def listing(channels: Sequence[Channel], columns: Collection[int]) -> str:
    """Columns count from 1."""
    shown = [f"{i + 1} ({c.name})" if c.name else f"{i + 1}" for i, c in enumerate(channels)]
    return ", ".join(shown[i] for i in sorted(columns)[:_MAX_LISTED]) + ", ..." * (
        len(columns) > _MAX_LISTED
    )


def find_column(channels: Sequence[Channel], text: str) -> int | None:
    """By its name, its number from 1, or a part of a signal's name that no other has."""
    name, numbered = Channel.parse(text).name, list(enumerate(channels))
    if exact := [i for i, c in numbered if name and name in (c.name, c.alias)]:
        return exact[0]
    if text.strip().isdecimal():
        return next((i for i, _ in numbered if str(i + 1) == text.strip()), None)
    signals = [(i, f"_{c.name}_") for i, c in numbered if c.kind or c.hinted]
    found = [i for i, whole in signals if whole.endswith(f"_{name}_")]
    found = found or [i for i, whole in signals if f"_{name}_" in whole]
    return found[0] if len(found) == 1 and name not in tuple(Kind) else None


def choose_layout(
    path: Path,
    channels: Sequence[Channel],
    selection: Selection,
    waveforms: Collection[int] | None = None,
) -> Layout:
    """`waveforms` are the columns whose values could be a signal. Without it, all could."""
    kind, heart = _Choice(path, channels, selection, waveforms).made()
    acc = {c.name[-1]: i for i, c in enumerate(channels) if c.is_motion and i not in heart}
    axes = [acc.pop(axis) for axis in "xyz" if axis in acc]
    motion = axes if len(axes) == 3 else list(acc.values())[:1]
    notes = ("no motion, since the acceleration lacks an axis",) * bool(axes and not motion)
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
    scales = [_SCALE.get(channels[i].unit, 1.0) if kind is Kind.ECG else 1.0 for i in heart]
    scales += [channels[i].scale for i in others]
    return Layout(sensor, (*heart, *others), tuple(scales), len(motion), False, bool(rssi), notes)


class _Choice:
    """Names decide where they can. Anything else that could be wrong is left to a flag."""

    def __init__(
        self,
        path: Path,
        channels: Sequence[Channel],
        selection: Selection,
        waveforms: Collection[int] | None,
    ) -> None:
        self._path, self._channels, self._selection = path, channels, selection
        self._names = [channel.name for channel in channels]
        self._kinds = [channel.kind for channel in channels]
        among_leads = waveforms is None or any(self._kinds)  # There, millivolts mean another.
        for i, c in enumerate(channels):
            hinted = c.hinted is Kind.ECG and c.unit in VOLTS
            if not c.kind and (hinted or (among_leads and c.unit == "mv" and not c.hinted)):
                self._kinds[i] = Kind.ECG
        self._unnamed = [
            i
            for i in (range(len(channels)) if waveforms is None else sorted(waveforms))
            if not (channels[i].is_motion or channels[i].is_rssi or self._kinds[i])
            and channels[i].name != "ambient"
        ]

    def made(self) -> tuple[Kind, list[int]]:
        signal, like, text = self._selection.signal, self._selection.like, self._selection.channel
        if text is not None:
            if (column := find_column(self._channels, text)) is not None:
                return self._kind_of(column), [column]
            name = Channel.parse(text).name
            if name not in self._kinds or signal not in (None, name):
                raise BadInput(f"{self._path} has no heart channel {text!r}", self._all())
            signal = Kind(name)
        elif like and signal in (None, like.kind) and set(like.channels) <= set(self._names):
            return like.kind, [self._names.index(name) for name in like.channels]
        for kind in (signal,) if signal else (like.kind if like else Kind.ECG, *Kind):
            if found := [i for i, other in enumerate(self._kinds) if other is kind]:
                return kind, found[:1] if kind is Kind.ECG else found
        column = self._only_candidate(signal)
        return self._kind_of(column), [column]

    def _kind_of(self, column: int) -> Kind:
        kind = self._selection.signal or self._kinds[column] or self._channels[column].hinted
        if kind is None:
            raise BadInput(
                f"{self._path} does not say what column {listing(self._channels, [column])} holds",
                "Give --signal ecg or --signal ppg.",
            )
        return kind

    def _only_candidate(self, signal: Kind | None) -> int:
        hints = {i: self._channels[i].hinted for i in self._unnamed}
        hinted = [i for i, hint in hints.items() if hint and signal in (None, hint)]
        candidates = hinted or [i for i, hint in hints.items() if not hint]
        if not candidates or (any(self._kinds) and not hinted):
            what = signal.name if signal else "ECG or PPG"
            raise BadInput(f"{self._path} has no {what} channel", self._all())
        if len(candidates) > 1:
            raise BadInput(
                f"{self._path} has several columns that could be the signal: "
                f"{listing(self._channels, candidates)}",
                "Choose one with --channel"
                + ("." if signal or hinted else ", and say what it holds with --signal."),
            )
        return candidates[0]

    def _all(self) -> str:
        everything = listing(self._channels, range(len(self._channels)))
        return f"It has: {everything}. --channel takes a name or a number."
