"""What a channel's name and unit say, and which channels hold the heart signal."""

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


def listing(channels: Sequence[Channel], columns: Collection[int]) -> str:
    """Columns count from 1."""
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


class HeartChoice:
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
            is_lead = among_leads and c.unit == "mv" and not (c.hinted or _NOT_A_LEAD.match(c.name))
            if not c.kind and (hinted or is_lead):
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
