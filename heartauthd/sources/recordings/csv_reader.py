"""Opens a text table as a recording, whatever program wrote it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.signals.samples import Event, Samples
from heartauthd.sources import limits
from heartauthd.sources.recordings import unpacking
from heartauthd.sources.recordings.channels import Layout, Selection, choose_layout, listing
from heartauthd.sources.recordings.motion import with_motion
from heartauthd.sources.recordings.series import Series
from heartauthd.sources.recordings.sister import find_sister
from heartauthd.sources.recordings.summary import summary
from heartauthd.sources.recordings.table import Table
from heartauthd.sources.recordings.writer import SIMULATED_TITLE
from heartauthd.sources.source import Recording


def open_csv(path: Path, selection: Selection) -> Recording:
    table = Table(path)
    layout = _layout(table, selection)
    series = Series(table, layout.columns, len(layout.heart_columns), selection.rate_hz)
    limits.check_rate(path, series.timing.rate_hz, layout.sensor.kind)
    sensor = replace(layout.sensor, has_motion=_has_motion(table, layout, series))
    if layout.has_rssi:
        _check_rssi(table, layout, series)
    sister, remark = (None, "") if sensor.has_motion else find_sister(table, series)
    with unpacking.opened(path) as binary:
        simulated = binary.read(len(SIMULATED_TITLE)) == SIMULATED_TITLE.encode()

    def heart() -> Iterator[Event]:
        for rows, rate_hz in series.blocks():
            yield from layout.events(rows.values, rows.times, rate_hz, rows.gaps)

    def read(_start_s: float) -> Iterator[Event]:
        if sister is None:
            return heart()
        return with_motion((e for e in heart() if isinstance(e, Samples)), sister())

    length_s = cache(series.length_s)

    def describe() -> str:
        if not (repairs := series.repairs()) and _is_plain(table, layout, series):
            return ""
        timing = series.timing
        clock = ""
        if series.clock is not None:
            clock = f"times from column {listing(table.channels, [series.clock])}"
        clock += ", evened out" * (timing.arrivals is not None or timing.polled)
        return summary(
            path, table.channels, layout, timing.rate_hz, length_s(), clock, remark, repairs
        )

    label = path.name + " (simulated)" * simulated
    has_motion = sensor.has_motion or sister is not None
    sensor = replace(sensor, label=label, simulated=simulated, has_motion=has_motion)
    return Recording(sensor, read, describe)


def _layout(table: Table, selection: Selection) -> Layout:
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
    if facts.kind and not named and len(waveforms) == 1:
        name = facts.lead or facts.labels[0].name
        old = channels[waveforms[0]]
        channels[waveforms[0]] = replace(old, name=name, alias=old.alias or old.name)
    elif not named:
        selection = replace(selection, signal=selection.signal or facts.kind)
    layout = choose_layout(table.path, channels, selection, waveforms)
    if clocks := [c for c in layout.heart_columns if selection.channel and c in table.clocks]:
        raise BadInput(
            f"column {listing(channels, clocks)} of {table.path} holds times",
            "Choose another with --channel, which counts from 1.",
        )
    for column in layout.heart_columns:
        channels[column] = replace(channels[column], unit=channels[column].unit or facts.unit)
    layout = choose_layout(table.path, channels, selection, waveforms) if facts.unit else layout
    return replace(layout, subtract_ambient=table.export.subtract_ambient)


def _has_motion(table: Table, layout: Layout, series: Series) -> bool:
    magnitude = layout.magnitude(series.values)
    if not layout.motion_count or not len(known := magnitude[np.isfinite(magnitude)]):
        return False  # An empty column is no column.
    if (usual := float(np.median(known))) > 8:
        raise BadInput(
            f"{table.path}, line {table.head.lines[0]}: acceleration of {usual:.4g} is not in g",
            "Convert it, or name its unit in the heading, as in `acc (m/s2)` or `acc (mg)`.",
        )
    return True


def _check_rssi(table: Table, layout: Layout, series: Series) -> None:
    read = series.values[:, -1][~np.isin(series.values[:, -1], (0, 127))]
    if np.sum(read > 0) > np.sum(read < 0):
        raise BadInput(
            f"column {listing(table.channels, layout.columns[-1:])} of {table.path} is not in dBm",
            "A link's strength is negative, such as -60. Convert it, or rename the column.",
        )


def _is_plain(table: Table, layout: Layout, series: Series) -> bool:
    """Whether it is laid out as `heartauth record` writes, so that nothing was inferred."""
    names = [channel.name for channel in table.header.channels]
    return (
        series.clock is not None
        and names[series.clock] == "time"
        and series.timing.unit_s == 1
        and not (series.timing.arrivals or series.timing.polled)
        and len(names) == 1 + len(layout.columns)
        and all(table.header.channels[column].kind for column in layout.heart_columns)
        and not table.facts.unit
    )
