"""Device profiles: validated TOML files, shipped or dropped in by an administrator."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from heartauthd.common.errors import BadInput
from heartauthd.common.locations import shipped
from heartauthd.common.settings import Table
from heartauthd.common.tomlfile import read_toml
from heartauthd.common.vocabulary import Abilities, Kind
from heartauthd.signals.samples import GateBounds

LOCK_ONLY = "heart-rate"  # The shipped profile that any device with that service fits.
_KEY_HOLDING_PROTOCOLS = ("bangle",)
_PROTOCOLS = ("angel", "bangle", "heart-rate", "polar")  # link.py starts each.
Uuid = Annotated[str, Meta(pattern=r"^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}\Z")]
Name = Annotated[str, Meta(pattern=r"^[ -~]{2,60}\Z")]
ChannelName = Annotated[str, Meta(pattern=r"^(ecg|ppg|green|blue|red|ir)\d?\Z")]
Gs = Annotated[float, Meta(gt=0, le=16)]


class Gatt(Table, frozen=True):
    service: Uuid
    data: Uuid
    control: Uuid | None = None
    motion: Uuid | None = None
    features: Uuid | None = None


class Waveform(Table, frozen=True):
    kind: Kind
    channels: Annotated[tuple[ChannelName, ...], Meta(min_length=1, max_length=8)]
    rate_hz: Annotated[float, Meta(ge=25, le=2000)]
    sample_bytes: Annotated[int, Meta(ge=1, le=4)] = 3
    settle_s: Annotated[float, Meta(ge=0, le=30)] = 0.0
    counts_per_mv: Annotated[float, Meta(gt=0, le=1e9)] = 1000.0


class Movement(Table, frozen=True):
    rate_hz: Annotated[float, Meta(ge=10, le=2000)]
    counts_per_g: Annotated[float, Meta(gt=0, le=1e9)] = 1000.0


class Gate(Table, frozen=True):
    low_g: Gs = GateBounds.low_g
    high_g: Gs = GateBounds.high_g
    margin_g: Gs = GateBounds.margin_g
    spread_g: Gs = GateBounds.spread_g

    def __post_init__(self) -> None:
        if self.low_g >= self.high_g:
            raise ValueError("low_g must be below high_g")

    def bounds(self) -> GateBounds:
        return GateBounds(self.low_g, self.high_g, self.margin_g, self.spread_g)


class Quirks(Table, frozen=True):
    contact_reliable: bool = True
    stall_s: Annotated[float, Meta(ge=1, le=10)] = 4.0
    first_data_s: Annotated[float, Meta(ge=1, le=60)] = 10.0


class Profile(Table, frozen=True):
    model: Name
    protocol: str
    name_prefixes: tuple[Name, ...]
    pairing: bool
    gatt: Gatt
    heart: Waveform = Waveform(Kind.PPG, (), rate_hz=1)
    motion: Movement | None = None
    gate: Gate = Gate()
    quirks: Quirks = Quirks()

    @property
    def can(self) -> Abilities:
        return Abilities.of(
            waveform=self.protocol != "heart-rate",
            motion=self.motion is not None,
            keeps_wear=self.protocol in _KEY_HOLDING_PROTOCOLS,
        )

    def label(self, address: str) -> str:
        return f"{self.model} {address}"

    def __post_init__(self) -> None:
        channels = self.heart.channels
        if self.protocol not in _PROTOCOLS:
            raise ValueError(f"protocol must be one of {', '.join(_PROTOCOLS)}")
        if not self.can.gives_waveform and (channels or self.motion):
            raise ValueError("the heart-rate protocol has no [heart] and no [motion]")
        if self.can.gives_waveform and not (channels and self.name_prefixes):
            raise ValueError(f"the {self.protocol} protocol needs [heart] and name_prefixes")
        if any(name.startswith("ecg") != (self.heart.kind is Kind.ECG) for name in channels):
            raise ValueError("heart.channels must be named for heart.kind")
        if len(set(channels)) < len(channels):
            raise ValueError("heart.channels names a channel twice")
        if self.protocol == "angel" and bool(self.motion) != bool(self.gatt.motion):
            raise ValueError("the angel protocol needs both gatt.motion and [motion], or neither")
        if (self.protocol == "polar" or self.can.keeps_wear) and not self.gatt.control:
            raise ValueError(f"the {self.protocol} protocol needs gatt.control")
        if self.can.keeps_wear and not (channels == ("ppg",) and self.motion):
            raise ValueError(f'the {self.protocol} protocol needs [motion], and the channel "ppg"')
        if self.protocol == "polar" and len(channels) != (1 if self.heart.kind is Kind.ECG else 3):
            raise ValueError("the polar protocol carries one ECG channel or three PPG channels")


@dataclass(frozen=True)
class Catalogue:
    """Profiles by name. A site's come first, and replace shipped ones of the same name."""

    profiles: dict[str, Profile]
    paths: dict[str, Path]
    faults: dict[str, BadInput]

    @classmethod
    def load(cls, site: Path | None = None) -> "Catalogue":
        """A faulty file is an error only for whoever needs it, so other devices keep working."""
        folders = [folder for folder in (site, shipped("firmware_profiles")) if folder]
        return cls.of(path for folder in folders for path in sorted(folder.glob("*.toml")))

    @classmethod
    def of(cls, paths: Iterable[Path]) -> "Catalogue":
        catalogue = cls({}, {}, {})
        for path in paths:
            if catalogue.paths.setdefault(path.stem, path) == path:
                try:
                    catalogue.profiles[path.stem] = read_toml(path, Profile)
                except BadInput as fault:
                    catalogue.faults[path.stem] = fault
        return catalogue

    def get(self, name: str) -> Profile:
        if name in self.faults:
            raise self.faults[name]
        if name not in self.profiles:
            raise BadInput(f"there is no profile {name!r}", f"Known: {', '.join(self.profiles)}.")
        return self.profiles[name]

    def recognise(self, advertised_name: str, services: Collection[str] = ()) -> str | None:
        """The profile with the longest prefix of this name, or else a lock-only one that fits."""
        fits = [
            (len(prefix), name)
            for name, profile in self.profiles.items()
            for prefix in profile.name_prefixes
            if advertised_name.startswith(prefix)
        ]
        fits += [
            (0, name)
            for name, profile in self.profiles.items()
            if not profile.name_prefixes and profile.gatt.service.lower() in services
        ]
        return max(fits, key=lambda fit: fit[0])[1] if fits else None
