"""What a channel's name and unit say, and which of a file's channels are read."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Sensor

_ECG = re.compile(r"(ecg|ekg)(_?\d+|_.*)?|(lead_?|ml)?(i{1,3}|av[rlf]|v[1-6])|mcl\d?|cm5")
_PPG = re.compile(r"(ppg|pleth|bvp|green|blue|red|ir|infrared)(_?\d+|_.*)?")
_HINTS = {Kind.ECG: re.compile(r"ecg|ekg"), Kind.PPG: re.compile(r"ppg|pleth|bvp")}
# Toolkits save these beside a waveform, under its name. `ppg_o` is a Bangle.js's offset.
_DERIVED = re.compile(
    r".*_(ts?|time(_?stamp)?s?|rate|hr|rr|quality|peaks|onsets|offsets|phase_.*|status.*)|ppg_o"
)
_NOT_A_LEAD = re.compile(r"e[emo]g|eda|gsr|resp")
_ACC = re.compile(r"(acc|accel|acceleration|accelerometer)(_?[xyz])?")
_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]]|[_/ ](m?s|[uμn]s|sec|seconds|m?g|[muμ]?v))")
# Windows' own µ is no UTF-8, and so is read as the replacement character.
LOST_MICRO = r"\ufffd(?=[vs]\b)"
VOLTS = {"mv": "mV", "uv": "µV", "μv": "µV", "v": "V"}
_SCALES = {"uv": 1e-3, "μv": 1e-3, "v": 1e3, "g": 1.0, "mg": 1e-3}
_SCALES |= dict.fromkeys(("m/s2", "m/s^2"), 1 / 9.80665)
_SPELT = {"microvolt": "uv", "millivolt": "mv", "volt": "v", "millig": "mg", "milli-g": "mg"}
_SPELT |= {"uvolt": "uv", "mvolt": "mv", "msec": "ms"}
_MAX_LISTED = 24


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
        text = re.sub(LOST_MICRO, "μ", text)
        name, unit = text.replace("electrocardiogram", "ecg"), ""
        if match := _UNIT.fullmatch(name):
            name, unit = match[1], (match[2] or match[3] or "").strip()
        unit = re.sub(r"[()]", "", _SPELT.get(unit.removesuffix("s"), unit))
        return cls(re.sub(r"\W+", "_", name).strip("_"), unit)

    def with_unit(self, text: str) -> "Channel":
        unit = text.strip(" ()[]'")
        return replace(self, unit=Channel.parse(f"x ({unit})").unit)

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
        return self.unit in _SCALES or self.unit in VOLTS

    @property
    def scale(self) -> float:
        """The factor that gives mV or g."""
        return _SCALES.get(self.unit, 1.0)


@dataclass(frozen=True)
class Layout:
    """Which of a file's `channels` hold what. `heart` has the names that an enrolment keeps.

    `notes` say what was dropped, and why. Of a plain layout, nothing was inferred.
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

    def scales(self, columns: Collection[int]) -> list[float]:
        return [self.channels[column].scale for column in columns]

    def heart_among(self, columns: Collection[int]) -> "Layout":
        """With nothing but those of the heart's columns, for a file that stores others apart."""
        heart = {column: name for column, name in self.heart.items() if column in columns}
        return replace(self, heart=heart, motion=(), ambient=(), rssi=())


def listing(channels: Sequence[Channel], columns: Collection[int] | None = None) -> str:
    """Of these columns, or else of all. They count from 1."""
    columns = range(len(channels)) if columns is None else columns
    shown = [f"{i + 1} ({c.name})" if c.name else f"{i + 1}" for i, c in enumerate(channels)]
    listed = ", ".join(shown[i] for i in sorted(columns)[:_MAX_LISTED])
    return f"{listed}, ..." if len(columns) > _MAX_LISTED else listed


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
    kind, columns = _choose_heart(path, channels, selection, waveforms)
    if kind is None:
        cause = f"{path} does not say what column {listing(channels, columns)} holds"
        raise BadInput(cause, "Give --signal ecg or --signal ppg.")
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


def _choose_heart(
    path: Path, channels: Sequence[Channel], selection: Selection, waveforms: Collection[int] | None
) -> tuple[Kind | None, list[int]]:
    """Names decide where they can. Anything else that could be wrong is left to a flag."""
    signal, like, text = selection.signal, selection.like, selection.channel
    among_leads = waveforms is None or any(channel.kind for channel in channels)
    kinds = [_kind_of(channel, among_leads) for channel in channels]
    names = [channel.name for channel in channels]
    choices = f"It has: {listing(channels)}. --channel takes a name or a number."
    if text is not None:
        if (column := find_column(channels, text)) is not None:
            return signal or kinds[column] or channels[column].hinted, [column]
        name = Channel.parse(text).name
        if name not in kinds or signal not in (None, name):
            raise BadInput(f"{path} has no heart channel {text!r}", choices)
        signal = Kind(name)
    elif like and signal in (None, like.kind) and set(like.channels) <= set(names):
        return like.kind, [names.index(name) for name in like.channels]
    for kind in (signal,) if signal else (like.kind if like else Kind.ECG, *Kind):
        if found := [i for i, other in enumerate(kinds) if other is kind]:
            return kind, found[:1] if kind is Kind.ECG else found

    hints = {
        i: channel.hinted
        for i, channel in enumerate(channels)
        if (waveforms is None or i in waveforms)
        and not (kinds[i] or channel.is_motion or channel.is_rssi or channel.name == "ambient")
    }
    hinted = [i for i, hint in hints.items() if hint and signal in (None, hint)]
    candidates = hinted or [i for i, hint in hints.items() if not hint]
    if not candidates or (any(kinds) and not hinted):
        raise BadInput(f"{path} has no {signal.name if signal else 'ECG or PPG'} channel", choices)
    if len(candidates) > 1:
        and_signal = "" if signal or hinted else ", and say what it holds with --signal"
        raise BadInput(
            f"{path} has several columns that could be the signal: {listing(channels, candidates)}",
            f"Choose one with --channel{and_signal}.",
        )
    return signal or hints[candidates[0]], candidates


def _kind_of(channel: Channel, among_leads: bool) -> Kind | None:
    """By its name, or else by its unit. Among leads, millivolts mean another."""
    is_hinted = channel.hinted is Kind.ECG and channel.unit in VOLTS
    is_other = channel.hinted or _NOT_A_LEAD.match(channel.name)
    is_lead = among_leads and channel.unit == "mv" and not is_other
    return channel.kind or (Kind.ECG if is_hinted or is_lead else None)
