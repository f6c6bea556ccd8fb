"""What a source emits. Every time is in seconds on the source's own clock."""

from dataclasses import dataclass, field
from enum import StrEnum, auto
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from heartauthd.common.vocabulary import Abilities, Kind

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class GateBounds:
    """Limits of the motion gate, in g. The first two are the thesis's 15000 and 18000 counts."""

    low_g: float = 15000 / 16384
    high_g: float = 18000 / 16384
    margin_g: float = 1500 / 16384
    spread_g: float = 0.03


@dataclass(frozen=True)
class Device:
    """A Bluetooth wearable, as enrolment binds it to a user. `bond` is a digest of its keys."""

    address: str
    profile: str
    bonded: bool = False
    bond: str | None = None
    # What a key-holding watch shares with this machine. It leaves the process only sealed.
    secret: bytes | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Sensor:
    """What is known of a source before its first sample."""

    label: str
    kind: Kind
    channels: tuple[str, ...]
    has_motion: bool
    gate: GateBounds = GateBounds()
    device: Device | None = None
    simulated: bool = False
    keeps_wear: bool = False
    # The device profile that was named for a recording. A live device's is in `device`.
    profile: str | None = None

    @property
    def can(self) -> Abilities:
        return Abilities.of(bool(self.channels), self.has_motion, self.keeps_wear)


@dataclass(frozen=True)
class Samples:
    """Evenly spaced heart signal, one column per channel. `after_gap`: samples were lost before."""

    start_s: float
    rate_hz: float
    values: Floats
    after_gap: bool = False
    ambient: Floats | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.values) / self.rate_hz


@dataclass(frozen=True)
class Motion:
    """Evenly spaced acceleration. `axes_g` has three columns, if the device gives them."""

    start_s: float
    rate_hz: float
    magnitude_g: Floats
    axes_g: Floats | None = None

    @classmethod
    def of_axes(cls, start_s: float, rate_hz: float, axes_g: Floats) -> "Motion":
        """One column is taken for the magnitude."""
        magnitude_g = np.linalg.norm(axes_g, axis=1)
        return cls(start_s, rate_hz, magnitude_g, axes_g if axes_g.shape[1] == 3 else None)

    def part(self, first: int, last: int) -> "Motion":
        start_s = self.start_s + first / self.rate_hz
        axes_g = None if self.axes_g is None else self.axes_g[first:last]
        return Motion(start_s, self.rate_hz, self.magnitude_g[first:last], axes_g)

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.magnitude_g) / self.rate_hz

    @cached_property
    def filled_g(self) -> Floats:
        """At rest, where it is not known."""
        return np.where(np.isfinite(self.magnitude_g), self.magnitude_g, 1.0)


@dataclass(frozen=True)
class Rssi:
    """A recording's readings of the link's strength, as rows of time and dBm. It may have none."""

    readings: Floats


@dataclass(frozen=True)
class Contact:
    """The device's own report of whether it touches skin."""

    touching: bool


@dataclass(frozen=True)
class Battery:
    percent: int


class Obtained(StrEnum):
    """How a heart rate is known. Some watches notify only when it changes."""

    NOTIFIED = auto()
    # Notified, by a device that has shown on this link that it does not wait for a change.
    REGULARLY = auto()
    # The device answers, and has notified nothing since it gave this rate.
    HELD = auto()
    # The device answers, and has given no rate on this link.
    UNKNOWN = auto()


@dataclass(frozen=True)
class HeartRate:
    """The device's own figure: 0 with no pulse. `touching` is None if it does not say."""

    bpm: int
    touching: bool | None = None
    intervals_s: tuple[float, ...] = ()
    obtained: Obtained = Obtained.NOTIFIED


Event = Samples | Motion | Rssi | Contact | Battery | HeartRate


@dataclass(frozen=True)
class Window:
    """Unbroken, still heart signal. Beats before `fresh_s` were part of an earlier window."""

    kind: Kind
    start_s: float
    rate_hz: float
    values: Floats
    fresh_s: float

    @property
    def length_s(self) -> float:
        return len(self.values) / self.rate_hz

    @property
    def end_s(self) -> float:
        return self.start_s + self.length_s

    @property
    def new_s(self) -> float:
        """How much of it no earlier window has had."""
        return self.end_s - self.fresh_s
