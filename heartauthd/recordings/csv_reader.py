"""Opens a text table as a recording, whatever program wrote it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.recordings import limits, unpacking
from heartauthd.recordings.channels import Layout, Selection, choose_layout, listing
from heartauthd.recordings.series import Series
from heartauthd.recordings.sides import SeparateMotion, vetted
from heartauthd.recordings.sister import find_sister
from heartauthd.recordings.summary import summary
from heartauthd.recordings.table import Table
from heartauthd.recordings.writer import SIMULATED_TITLE
from heartauthd.signals.samples import Event, Samples
from heartauthd.sources.source import Recording


def open_csv(path: Path, selection: Selection) -> Recording:
    recording = open_table(Table(path, selection.time), selection)
    with unpacking.opened(path) as binary:
        if binary.read(len(SIMULATED_TITLE)) != SIMULATED_TITLE.encode():
            return recording
    sensor = replace(recording.sensor, label=f"{path.name} (simulated)", simulated=True)
    return replace(recording, sensor=sensor)


def open_table(table: Table, selection: Selection) -> Recording:
    path, found = table.path, layout_of(table, selection)
    series = Series(table, found.columns, len(found.heart_columns), selection.rate_hz)
    limits.check_rate(path, series.timing.rate_hz, found.sensor.kind)
    if (layout := vetted(found, series.values)).columns != found.columns:
        series = Series(table, layout.columns, len(layout.heart_columns), selection.rate_hz)
    length_s = cache(series.length_s)
    moves, remark = (None, "") if layout.motion_count else find_sister(table, series)
    sister = SeparateMotion(lambda _: moves(), length_s()) if moves else None

    def heart() -> Iterator[Event]:
        for rows, rate_hz in series.blocks():
            yield from layout.events(rows.values, rows.times, rate_hz, rows.gaps)

    def read(_start_s: float) -> Iterator[Event]:
        if sister is None:
            return heart()
        return sister.joined(event for event in heart() if isinstance(event, Samples))

    def describe() -> str:
        if not (repairs := series.repairs()) and _is_plain(table, layout, series):
            return ""
        timing = series.timing
        clock = series.remark
        if series.clock is not None:
            clock = f"times from column {listing(table.channels, [series.clock])}"
        clock += ", evened out" * (timing.arrivals is not None or timing.polled)
        remarks = (table.remark, clock, (sister and sister.note) or remark, repairs)
        return summary(path, table.channels, layout, timing.rate_hz, length_s(), *remarks)

    has_motion = layout.sensor.has_motion or bool(sister and sister.usable)
    return Recording(replace(layout.sensor, has_motion=has_motion), read, describe)


def layout_of(table: Table, selection: Selection) -> Layout:
    """What the lines above the table say goes for the columns that have no name of their own."""
    facts, channels = table.facts, table.channels
    named = any(channel.kind for channel in channels)
    if table.export.streams and not named and not (selection.channel or selection.signal):
        raise BadInput(
            f"{table.path} holds no heart waveform",
            f"Give the {' or '.join(table.export.streams)} file of {table.export.title}.",
        )
    waveforms = [] if named and not selection.signal else table.waveforms()
    if not (named or waveforms or selection.channel):
        raise BadInput(f"{table.path} has no column of numbers, other than times")
    table.check_one_stream([at for at, c in enumerate(channels) if c.kind] or waveforms)
    if facts.kind and not named and len(waveforms) == 1:
        name = facts.lead or facts.labels[0].name
        old = channels[waveforms[0]]
        channels[waveforms[0]] = replace(old, name=name, alias=old.alias or old.name)
    elif not named:
        selection = replace(selection, signal=selection.signal or facts.kind)
    layout = choose_layout(table.path, channels, selection, waveforms)
    if clocks := [c for c in layout.heart_columns if c in table.clocks]:
        raise BadInput(
            f"column {listing(channels, clocks)} of {table.path} holds times",
            "Choose another with --channel, which counts from 1.",
        )
    for column in layout.heart_columns:
        channels[column] = replace(channels[column], unit=channels[column].unit or facts.unit)
    layout = choose_layout(table.path, channels, selection, waveforms) if facts.unit else layout
    return replace(layout, subtract_ambient=table.export.subtract_ambient)


def _is_plain(table: Table, layout: Layout, series: Series) -> bool:
    """Whether it is laid out as `heartauth record` writes, so that nothing was inferred."""
    names = [channel.name for channel in table.header.channels]
    repeats_motion = {"acc", "acc_x"} <= set(names)  # The magnitude stands beside the axes.
    return (
        series.clock is not None
        and names[series.clock] == "time"
        and series.timing.unit_s == 1
        and not (series.timing.arrivals or series.timing.polled)
        and len(names) == 1 + len(layout.columns) + repeats_motion
        and all(table.header.channels[column].kind for column in layout.heart_columns)
        and not table.facts.unit
    )
