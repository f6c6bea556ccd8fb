"""The output of `heartauth delineate`, printed beat by beat."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.common.text import note, say
from heartauthd.common.vocabulary import Kind
from heartauthd.frontend import plots
from heartauthd.frontend.opening import SourceChoice
from heartauthd.lab.delineation import POINTS, R_PEAK, beats_of
from heartauthd.signals.samples import Event, Floats, Samples

_PLOTTED_S = 10.0
_BEATS_PER_NOTE = 5000


def show(choice: SourceChoice, plot: Path | None, as_json: bool) -> None:
    if choice.is_simulated:
        choice = replace(choice, channel=Kind.ECG, duration_s=choice.duration_s or _PLOTTED_S)
    recording = choice.recording()
    if recording.sensor.kind is not Kind.ECG:
        raise BadInput(f"delineation needs ECG, and {recording.sensor.label} gives PPG")
    beats = _reported(beats_of(choice.events(recording)))
    count = _print_json(beats, recording.sensor.simulated) if as_json else _print_table(beats)
    note(f"{count} beats in {recording.sensor.label}")
    if plot:
        shown = replace(choice, duration_s=min(_PLOTTED_S, choice.duration_s or _PLOTTED_S))
        _draw(plot, list(shown.events(recording)), recording.sensor.label)


def _reported(beats: Iterable[Floats]) -> Iterator[list[float | None]]:
    """Each beat's times as they are printed. A long recording says how far it has come."""
    for count, beat in enumerate(beats, 1):
        if count % _BEATS_PER_NOTE == 0:
            note(f"{count} beats so far, in {beat[R_PEAK] / 3600:.1f} hours")
        yield [None if np.isnan(time_s) else round(float(time_s), 4) for time_s in beat]


def _print_json(beats: Iterable[list[float | None]], simulated: bool) -> int:
    """Nothing is printed before the first beat, since the recording may yet prove unreadable."""
    before, count = f'{{"simulated": {json.dumps(simulated)}, "beats": [', 0
    for times_s in beats:
        print(before, json.dumps(dict(zip(POINTS, times_s, strict=True))), sep="\n", end="")
        before = ","
        count += 1
    print("" if count else before, "]}", sep="\n")
    return count


def _print_table(beats: Iterable[list[float | None]]) -> int:
    count = 0
    for times_s in beats:
        if not count:
            say(" ".join(f"{name:>9}" for name in POINTS))
        say(" ".join(f"{'-':>9}" if t is None else f"{t:9.3f}" for t in times_s))
        count += 1
    return count


def _draw(path: Path, events: list[Event], label: str) -> None:
    blocks = [event for event in events if isinstance(event, Samples)]
    if not blocks:
        raise BadInput(f"{label} has no signal to draw")
    at_s = np.concatenate([b.start_s + np.arange(len(b.values)) / b.rate_hz for b in blocks])
    values = np.concatenate([block.values[:, 0] for block in blocks])
    columns = np.reshape(list(beats_of(blocks)), (-1, len(POINTS))).T
    plots.points(path, at_s, values, dict(zip(POINTS, columns, strict=True)), label)
