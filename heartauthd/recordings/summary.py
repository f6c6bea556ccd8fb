"""The one line that says what was read."""

from collections.abc import Sequence
from pathlib import Path

from heartauthd.recordings.channels import VOLTS, Channel, Layout, listing


def summary(
    path: Path,
    channels: Sequence[Channel],
    layout: Layout,
    rate_hz: float,
    length_s: float,
    *remarks: str,
) -> str:
    heart = layout.heart_columns
    parts = [
        f"column{'s' * (len(heart) > 1)} {listing(channels, heart)} as {layout.sensor.kind.name}",
        f"{rate_hz:.5g} Hz",
        VOLTS.get(channels[heart[0]].unit, "no stated unit"),
        f"{length_s:.0f} s",
    ]
    remarks += layout.notes
    return "; ".join([f"Read {path.name}: {', '.join(parts)}", *filter(None, remarks)]) + "."
