"""Opens a table as a recording, whatever program wrote it: as text, or as an Excel workbook."""

import csv
import io
import zipfile
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from math import remainder
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings import binary
from heartauthd.recordings.channels import Channel, Selection, listing
from heartauthd.recordings.layout import Layout, choose_layout
from heartauthd.recordings.series import Series
from heartauthd.recordings.table import Table
from heartauthd.recordings.text import Text
from heartauthd.recordings.track import Track, recording_of, scaled
from heartauthd.recordings.writer import SIMULATED_TITLE
from heartauthd.sources import limits
from heartauthd.sources.source import Recording

# Streams of one session start within seconds of each other.
_MAX_APART_S, _MAX_SISTERS = 60.0, 200
_DAY_S = 86400
# A sheet of notes has fewer rows or columns than this.
_MIN_SAMPLES = 100
_MAX_SHEET_ROWS = 2**20  # Excel's own limit.


def open_text(path: Path, selection: Selection) -> Recording:
    recording = open_table(_text_table(path), selection)
    with binary.opened(path) as file:
        if file.read(len(SIMULATED_TITLE)) != SIMULATED_TITLE.encode():
            return recording
    sensor = replace(recording.sensor, label=f"{path.name} (simulated)", simulated=True)
    return replace(recording, sensor=sensor)


def _text_table(path: Path) -> Table:
    binary.check_size(path)
    return Table.of_text(path, Text(str(path), lambda: binary.opened(path)))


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
    remark = f"from sheet {number + 1}" if len(lengths) > 1 else ""
    text = Text(str(path), lambda: io.BytesIO(data))
    return open_table(Table.of_text(path, text, remark), selection)


def _as_saved(cell: object) -> object:
    if isinstance(cell, str):
        return " ".join(cell.split())  # A heading may have two lines.
    return cell.total_seconds() if isinstance(cell, timedelta) else cell


def open_table(table: Table, selection: Selection) -> Recording:
    layout = layout_of(table, selection)
    series = Series(table, list(layout.heart), selection.rate_hz)
    layout = layout.vetted(table.values(series.head, layout.columns))
    heart = series.track(layout.columns)
    sister, sister_remark = (None, "") if layout.motion else _find_sister(table, series, heart)
    is_plain = _is_plain(table, layout, series)

    def remark() -> str:
        repairs = heart.remark()
        if is_plain and not (repairs or table.remark):
            return ""
        return "; ".join(filter(None, (table.remark, series.remark, sister_remark, repairs)))

    layout, motion = replace(layout, is_plain=is_plain), (lambda: sister) if sister else None
    return recording_of(table.path, layout, replace(heart, remark=remark), motion)


def layout_of(table: Table, selection: Selection) -> Layout:
    """What the lines above the table say goes for the columns that have no name of their own."""
    table.choose_time(selection.time)
    facts, channels = table.facts, table.channels
    named = [column for column, channel in enumerate(channels) if channel.kind]
    if table.export.streams and not (named or selection.channel or selection.signal):
        raise BadInput(
            f"{table.path} holds no heart waveform",
            f"Give the {' or '.join(table.export.streams)} file of {table.export.title}.",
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
            f"column {listing(channels, clocks)} of {table.path} holds times",
            "Choose another with --channel, which counts from 1.",
        )
    if facts.unit:
        for column in layout.heart:
            channels[column] = replace(channels[column], unit=channels[column].unit or facts.unit)
        layout = choose_layout(table.path, channels, selection, waveforms)
    return replace(layout, subtract_ambient=table.export.subtract_ambient)


def _is_plain(table: Table, layout: Layout, series: Series) -> bool:
    """Whether it is laid out as `heartauth record` writes, so that nothing was inferred."""
    names = [channel.name for channel in table.headings]
    unread = 2 if {"acc", "acc_x"} <= set(names) else 1  # The magnitude stands beside the axes.
    return (
        series.time is not None
        and names[series.time] == "time"
        and series.clock.timing.unit_s == 1
        and series.clock.timing.is_even
        and len(names) == len(layout.columns) + unread
        and all(table.headings[column].kind for column in layout.heart)
        and not table.facts.unit
    )


def _find_sister(table: Table, series: Series, heart: Track) -> tuple[Track | None, str]:
    """The motion that a logger saved in another file, or else a remark on why there is none."""
    if not table.export.motion or series.time is None:
        return None, ""
    remark = f"no {table.export.motion} file of this session beside it"
    for path in table.export.sisters(table.path)[:_MAX_SISTERS]:
        try:
            motion = _motion_in(_text_table(path), table.channels[series.time])
        except BadInput as error:
            remark = f"no motion, since {error.cause}"
            continue
        apart_s = motion.start_s - heart.start_s
        if table.stamps(series.time):  # Each file counts from its own first midnight.
            apart_s = remainder(apart_s, _DAY_S)
        if abs(apart_s) <= _MAX_APART_S:
            return replace(motion, start_s=heart.start_s + apart_s), ""
    return None, remark


def _motion_in(sister: Table, time: Channel) -> Track:
    name = sister.path.name
    axes = [column for column, channel in enumerate(sister.channels) if channel.is_motion]
    if len(axes) != 3 or time not in sister.channels:
        raise BadInput(f"{name} does not have three axes and the same column of times")
    sister.time = sister.channels.index(time)
    track = replace(Series(sister, axes, None).track(axes), remark=lambda: f"motion from {name}")
    return scaled(track, [sister.channels[axis].scale for axis in axes])
