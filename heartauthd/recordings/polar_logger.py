"""Polar Sensor Logger, which has its own names for columns and saves motion in a sister file."""

import re
from dataclasses import replace
from math import remainder

from heartauthd.common.errors import BadInput
from heartauthd.recordings.channels import Channel
from heartauthd.recordings.series import Series
from heartauthd.recordings.table import Table, text_table
from heartauthd.recordings.track import Track, scaled

_NAMES = {f"channel_{n}": f"ppg{n}" for n in range(3)} | {axis: f"acc_{axis}" for axis in "xyz"}
# Streams of one session start within seconds of each other.
_MAX_APART_S, _MAX_SISTERS = 60.0, 200
_DAY_S = 86400


def wrote(table: Table) -> bool:
    return any(c.name in ("phone_timestamp", "sensor_timestamp") for c in table.channels)


def rename(table: Table) -> None:
    for column, channel in enumerate(table.channels):
        if channel.name in _NAMES:
            table.channels[column] = replace(channel, name=_NAMES[channel.name], alias=channel.name)


def find_motion(table: Table, time: int, heart: Track) -> tuple[Track | None, str]:
    """That of the same session, or else a remark on why there is none."""
    twin = re.sub(r"(.*)(ecg|ppg)", r"\1acc", table.path.name.lower())
    files = (p for p in table.path.parent.iterdir() if p != table.path and p.is_file())
    # Streams that start a second apart have names a second apart.
    sisters = [path for path in files if _undated(path.name.lower()) == _undated(twin)]
    sisters.sort(key=lambda path: (path.name.lower() != twin, path))
    remark = "no ACC file of this session beside it"
    for path in sisters[:_MAX_SISTERS]:
        try:
            motion = _motion_in(text_table(path), table.channels[time])
        except BadInput as error:
            remark = f"no motion, since {error.cause}"
            continue
        apart_s = motion.start_s - heart.start_s
        if table.stamps(time):  # Each file counts from its own first midnight.
            apart_s = remainder(apart_s, _DAY_S)
        if abs(apart_s) <= _MAX_APART_S:
            return replace(motion, start_s=heart.start_s + apart_s), ""
    return None, remark


def _undated(name: str) -> str:
    return re.sub(r"\d{8}_\d{6}", "", name)


def _motion_in(sister: Table, time: Channel) -> Track:
    rename(sister)
    name = sister.path.name
    axes = [column for column, channel in enumerate(sister.channels) if channel.is_motion]
    if len(axes) != 3 or time not in sister.channels:
        raise BadInput(f"{name} does not have three axes and the same column of times")
    sister.time = sister.channels.index(time)
    track = replace(Series(sister, axes, None).track(axes), remark=lambda: f"motion from {name}")
    return scaled(track, [sister.channels[axis].scale for axis in axes])
