"""Programs whose tables need more than their headings say. Each is only a description."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from heartauthd.recordings.channels import Channel


@dataclass(frozen=True)
class Export:
    """It is known by having one of the `marks` among its headings.

    `names` maps its headings to ours. `sequence` is a column that counts samples. `streams` is
    how a file's name ends, and `motion` how that of its sister ends.
    `others` are headings that only look like a signal's. `unit` is that of its samples.
    """

    title: str = ""
    marks: frozenset[str] = frozenset()
    names: Mapping[str, str] = field(default_factory=dict)
    subtract_ambient: bool = False
    sequence: str | None = None
    streams: tuple[str, ...] = ()
    motion: str = ""
    others: frozenset[str] = frozenset()
    unit: str = ""

    def renamed(self, channels: Sequence[Channel]) -> list[Channel]:
        names = {**self.names, **dict.fromkeys(self.others, "offset")}
        return [
            replace(c, name=names[c.name], alias=c.name) if c.name in names else c for c in channels
        ]

    def sisters(self, path: Path) -> list[Path]:
        """The likeliest first. Streams that start a second apart have names a second apart."""
        match = re.fullmatch(rf"(.*)({'|'.join(self.streams)})(.*)", path.name, re.IGNORECASE)
        if not (self.streams and match):
            return []
        twin = f"{match[1]}{self.motion}{match[3]}".lower()
        found = (p for p in path.parent.iterdir() if _undated(p.name.lower()) == _undated(twin))
        return sorted((p for p in found if p.is_file()), key=lambda p: (p.name.lower() != twin, p))


def _undated(name: str) -> str:
    return re.sub(r"\d{8}_\d{6}", "", name)


_EXPORTS = (
    Export(
        "Polar Sensor Logger",
        marks=frozenset({"phone_timestamp", "sensor_timestamp"}),
        names={f"channel_{n}": f"ppg{n}" for n in range(3)} | {a: f"acc_{a}" for a in "xyz"},
        subtract_ambient=True,
        streams=("ECG", "PPG"),
        motion="ACC",
    ),
    Export("OpenSignals", marks=frozenset({"nseq"}), sequence="nseq"),
    Export("Bangle.js", marks=frozenset({"hrm_r"}), others=frozenset({"ppg_o"})),
    Export("Withings", marks=frozenset({"wearposition"}), unit="uv"),
)


def recognise(channels: Sequence[Channel]) -> Export:
    names = {channel.name for channel in channels}
    export = next((export for export in _EXPORTS if export.marks & names), Export())
    if any(channel.kind for channel in channels):  # It names its signals as we do.
        return replace(export, names={}, subtract_ambient=False)
    return export
