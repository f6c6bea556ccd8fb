"""Opens a table as a recording, whatever program wrote it: as text, or as an Excel workbook."""

import csv
import io
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import binary, limits
from heartauthd.recordings.channels import Selection, listing
from heartauthd.recordings.layout import Layout, choose_layout, summary, vetted
from heartauthd.recordings.motion import SeparateMotion, timed_motions
from heartauthd.recordings.series import Series
from heartauthd.recordings.table import Table
from heartauthd.recordings.text import Text
from heartauthd.recordings.writer import SIMULATED_TITLE
from heartauthd.signals.samples import Event, Motion, Samples
from heartauthd.sources.source import Recording

Moves = Callable[[float], Iterator[Motion]]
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
    size = binary.checked_size(path)
    return Table.of_text(path, Text(str(path), lambda: binary.opened(path)), size)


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
    return open_table(Table.of_text(path, text, len(data), remark), selection)


def _as_saved(cell: object) -> object:
    if isinstance(cell, str):
        return " ".join(cell.split())  # A heading may have two lines.
    return cell.total_seconds() if isinstance(cell, timedelta) else cell


def open_table(table: Table, selection: Selection) -> Recording:
    path, found = table.path, layout_of(table, selection)
    series = Series(table, found.columns, len(found.heart_columns), selection.rate_hz)
    timing = series.timing
    limits.check_rate(path, timing.rate_hz, found.sensor.kind)
    layout = vetted(found, series.values)
    if layout.columns != found.columns:
        series = Series(table, layout.columns, len(layout.heart_columns), selection.rate_hz)
    moves, motion_remark = (None, "") if layout.motion_count else _find_sister(table, series)
    sister = SeparateMotion(moves, series.length_s if moves else 0)

    def read(_start_s: float) -> Iterator[Event]:
        blocks = series.timeline.blocks(0.0 if series.clock is None else None)
        events = layout.timed(blocks)
        return sister.joined(e for e in events if isinstance(e, Samples)) if moves else events

    def describe() -> str:
        repairs, clock = series.timeline.repairs(), series.remark
        if not (repairs or table.remark) and _is_plain(table, layout, series):
            return ""
        if series.clock is not None:
            clock = f"times from column {listing(table.channels, [series.clock])}"
            clock += "" if timing.is_even else ", evened out"
        remarks = (table.remark, clock, sister.note or motion_remark, repairs)
        return summary(path, table.channels, layout, timing.rate_hz, series.length_s, *remarks)

    has_motion = layout.sensor.has_motion or sister.usable
    return Recording(replace(layout.sensor, has_motion=has_motion), read, describe)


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
    if clocks := [column for column in layout.heart_columns if column in table.clocks]:
        raise BadInput(
            f"column {listing(channels, clocks)} of {table.path} holds times",
            "Choose another with --channel, which counts from 1.",
        )
    if facts.unit:
        for column in layout.heart_columns:
            channels[column] = replace(channels[column], unit=channels[column].unit or facts.unit)
        layout = choose_layout(table.path, channels, selection, waveforms)
    return replace(layout, subtract_ambient=table.export.subtract_ambient)


def _is_plain(table: Table, layout: Layout, series: Series) -> bool:
    """Whether it is laid out as `heartauth record` writes, so that nothing was inferred."""
    names = [channel.name for channel in table.headings]
    unread = 2 if {"acc", "acc_x"} <= set(names) else 1  # The magnitude stands beside the axes.
    return (
        series.clock is not None
        and names[series.clock] == "time"
        and series.timing.unit_s == 1
        and series.timing.is_even
        and len(names) == len(layout.columns) + unread
        and all(table.headings[column].kind for column in layout.heart_columns)
        and not table.facts.unit
    )


def _find_sister(table: Table, heart: Series) -> tuple[Moves | None, str]:
    """The motion that a logger saved in another file, and a remark on where that comes from."""
    if not table.export.motion or heart.clock is None:
        return None, ""
    remark = f"no {table.export.motion} file of this session beside it"
    for path in table.export.sisters(table.path)[:_MAX_SISTERS]:
        try:
            if moves := _moves(_text_table(path), table, heart):
                return moves, f"motion from {path.name}"
        except BadInput as error:
            remark = f"no motion, since {error.cause}"
    return None, remark


def _moves(sister: Table, table: Table, heart: Series) -> Moves | None:
    """On the heart signal's clock. None if the sister is of another session."""
    assert heart.clock is not None
    axes = [column for column, channel in enumerate(sister.channels) if channel.is_motion]
    if len(axes) != 3:
        raise BadInput(f"{sister.path.name} does not have three axes")
    clock = table.channels[heart.clock]
    sister.time = next((c for c in sister.clocks if sister.channels[c] == clock), None)
    if sister.time is None:
        raise BadInput(f"{sister.path.name} does not have the same column of times")
    series, origin = Series(sister, axes, needed=3, given_hz=None), heart.timeline.first_time()
    apart_s = (series.timeline.first_time() - origin) * series.timing.unit_s
    if table.stamps(heart.clock):  # Each file counts from its own first midnight.
        days_s = np.rint(apart_s / _DAY_S) * _DAY_S
        origin, apart_s = origin + days_s, apart_s - days_s
    if not abs(apart_s) <= _MAX_APART_S:
        return None
    in_g = [sister.channels[axis].scale for axis in axes]
    return lambda _start_s: timed_motions(series.timeline.blocks(origin), in_g)
