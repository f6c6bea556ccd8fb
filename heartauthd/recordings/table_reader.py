"""Opens a table as a recording, whatever program wrote it: as text, or as an Excel workbook."""

import csv
import io
import re
import zipfile
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import islice
from math import remainder
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings import binary
from heartauthd.recordings.channels import Channel, Layout, Selection, choose_layout
from heartauthd.recordings.series import Series
from heartauthd.recordings.table import Table, text_table
from heartauthd.recordings.text import Text
from heartauthd.recordings.track import Track, recording_of, vetted
from heartauthd.recordings.writer import SIMULATED_TITLE
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

# A sheet of notes has fewer rows or columns than this.
_MIN_SAMPLES = 100
_MAX_SHEET_ROWS = 2**20  # Excel's own limit.
# Polar Sensor Logger has its own names for columns, and saves motion in a sister file.
_POLAR_NAMES = {f"channel_{n}": f"ppg{n}" for n in range(3)} | {a: f"acc_{a}" for a in "xyz"}
# Streams of one session start within seconds of each other.
_MAX_APART_S, _MAX_SISTERS, _DAY_S = 60.0, 200, 86400


def open_text(path: Path, selection: Selection) -> Recording:
    recording = open_table(text_table(path, Text.of(path)), selection)
    with binary.opened(path) as file:
        if file.read(len(SIMULATED_TITLE)) != SIMULATED_TITLE.encode():
            return recording
    sensor = replace(recording.sensor, label=f"{path.name} (simulated)", simulated=True)
    return replace(recording, sensor=sensor)


def open_workbook(path: Path, selection: Selection) -> Recording:
    """Its first long sheet is read as the text that Excel would save."""
    import openpyxl

    with binary.damaged_unless_read(path, "an Excel workbook"), path.open("rb") as file:
        members = zipfile.ZipFile(file).infolist()
        if not any(member.filename.endswith("workbook.xml") for member in members):
            raise BadInput(f"{path} is a zip archive, but no Excel workbook", binary.EXPORT_IT)
        size = sum(member.file_size for member in members)
        limits.check_bytes(f"{path}, unpacked,", size, limits.MAX_ARRAY_BYTES)
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            lengths = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state them wrongly.
                top = list(islice(sheet.values, _MIN_SAMPLES))
                lengths.append(min(_MIN_SAMPLES, max([len(top), *map(len, top)])))
            number, saved = lengths.index(max(lengths)), io.StringIO()
            writer = csv.writer(saved, delimiter="\t")
            for row in islice(book.worksheets[number].values, _MAX_SHEET_ROWS):
                writer.writerow(map(_as_saved, row))
                limits.check_bytes(f"{path}, unpacked,", saved.tell(), limits.MAX_ARRAY_BYTES)
    data = saved.getvalue().encode("utf-8-sig")
    table = text_table(path, Text(str(path), lambda: io.BytesIO(data)))
    if len(lengths) > 1:
        table.remark = table.remark or f"from sheet {number + 1}"
    return open_table(table, selection)


def _as_saved(cell: object) -> object:
    if isinstance(cell, str):
        return " ".join(cell.split())  # A heading may have two lines.
    return cell.total_seconds() if isinstance(cell, timedelta) else cell


def open_table(table: Table, selection: Selection) -> Recording:
    layout = layout_of(table, selection)
    series = Series(table, list(layout.heart), selection.rate_hz)
    layout = vetted(layout, table.values(series.head, layout.columns))
    is_plain = _is_plain(table, layout, series)
    layout = replace(layout, is_plain=is_plain, notes=[table.remark, *layout.notes])
    heart, open_motion = series.track(layout.columns), None
    if _is_polars(table) and series.time is not None and not layout.motion:
        open_motion = partial(_polar_motion, table, series.time, heart)
    return recording_of(table.path, layout, heart, open_motion)


def layout_of(table: Table, selection: Selection) -> Layout:
    """What the lines above the table say goes for the columns that have no name of their own."""
    is_raw_polar = _is_polars(table) and not any(c.kind for c in table.channels)
    if is_raw_polar:
        _rename_polars(table)
    table.choose_time(selection.time)
    facts, channels = table.facts, table.channels
    named = [column for column, channel in enumerate(channels) if channel.kind]
    if is_raw_polar and not (named or selection.channel or selection.signal):
        raise BadInput(
            f"{table.path} holds no heart waveform",
            "Give the ECG or PPG file of Polar Sensor Logger.",
        )
    waveforms = [] if named and not selection.signal else table.waveforms()
    if not (named or waveforms or selection.channel):
        raise BadInput(f"{table.path} has no column of numbers, other than times")
    table.check_one_stream(named or waveforms)
    if facts.kind and not named and len(waveforms) == 1:
        name, old = facts.lead or facts.labels[0].name, channels[waveforms[0]]
        channels[waveforms[0]] = replace(old, name=name, alias=old.alias or old.name)
    elif not named:
        selection = replace(selection, signal=selection.signal or facts.kind)
    layout = choose_layout(table.path, channels, selection, waveforms)
    if clocks := [column for column in layout.heart if column in table.clocks]:
        raise BadInput(
            f"column {table.listing(clocks)} of {table.path} holds times",
            "Choose another with --channel, which counts from 1.",
        )
    if facts.unit:
        for column in layout.heart:
            channels[column] = replace(channels[column], unit=channels[column].unit or facts.unit)
        layout = choose_layout(table.path, channels, selection, waveforms)
    return replace(layout, subtract_ambient=is_raw_polar)


def _is_plain(table: Table, layout: Layout, series: Series) -> bool:
    """Whether it is laid out as `heartauth record` writes, so that nothing was inferred."""
    names = [channel.name for channel in table.channels]
    unread = 2 if {"acc", "acc_x"} <= set(names) else 1  # The magnitude stands beside the axes.
    return (
        series.time is not None
        and names[series.time] == "time"
        and series.clock.unit_s == 1
        and series.clock.is_even
        and len(names) == len(layout.columns) + unread
        and all(table.channels[column].kind for column in layout.heart)
        and not table.facts.unit
    )


def _is_polars(table: Table) -> bool:
    return any(c.name in ("phone_timestamp", "sensor_timestamp") for c in table.channels)


def _rename_polars(table: Table) -> None:
    for column, channel in enumerate(table.channels):
        if name := _POLAR_NAMES.get(channel.name):
            table.channels[column] = replace(channel, name=name, alias=channel.name)


def _polar_motion(table: Table, time: int, heart: Track) -> Track:
    """From the sister file of the same session."""
    twin = re.sub(r"(.*)(ecg|ppg)", r"\1acc", table.path.name.lower())
    files = (p for p in table.path.parent.iterdir() if p != table.path and p.is_file())
    # Streams that start a second apart have names a second apart.
    sisters = [path for path in files if _undated(path.name.lower()) == _undated(twin)]
    sisters.sort(key=lambda path: (path.name.lower() != twin, path))
    fault = BadInput("there is no ACC file of this session beside it")
    for path in sisters[:_MAX_SISTERS]:
        try:
            motion = _motion_in(path, table.channels[time])
        except BadInput as error:
            fault = error
            continue
        apart_s = motion.start_s - heart.start_s
        if table.stamps(time):  # Each file counts from its own first midnight.
            apart_s = remainder(apart_s, _DAY_S)
        if abs(apart_s) <= _MAX_APART_S:
            return replace(motion, start_s=heart.start_s + apart_s)
    raise fault


def _undated(name: str) -> str:
    return re.sub(r"\d{8}_\d{6}", "", name)


def _motion_in(path: Path, time: Channel) -> Track:
    sister = text_table(path, Text.of(path))
    _rename_polars(sister)
    axes = [column for column, channel in enumerate(sister.channels) if channel.is_motion]
    if len(axes) != 3 or time not in sister.channels:
        raise BadInput(f"{path.name} does not have three axes and the same column of times")
    sister.time = sister.channels.index(time)
    scales = [sister.channels[axis].scale for axis in axes]
    track = Series(sister, axes, None).track(axes)
    return replace(track, scales=scales, remark=lambda: f"motion from {path.name}")
