"""delineate: prints the points of an ECG, beat by beat."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from json import dumps
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.cli import options
from heartauthd.common.errors import BadInput
from heartauthd.common.text import note, say
from heartauthd.common.vocabulary import Kind
from heartauthd.frontend import plots
from heartauthd.frontend.opening import SourceChoice

if TYPE_CHECKING:
    from heartauthd.signals.samples import Event

_PLOTTED_S = 10.0
_BEATS_PER_NOTE = 5000
# Each point's time, by its name. None where its wave is absent.
Beat = dict[str, float | None]


def delineate(
    recording: Annotated[str, Argument(help="An ECG recording.")],
    channel: options.Channel = None,
    start: options.Start = None,
    duration: options.Duration = None,
    rate: options.Rate = None,
    plot: Annotated[
        Path | None, Option(help="Draw the first 10 s into this .png, .svg or .pdf file.")
    ] = None,
    json: options.Json = False,
    signal: options.Signal = None,
    time: options.Time = None,
) -> None:
    plots.check(plot)
    choice = SourceChoice(recording, None, start, duration, channel, rate, signal, time=time)
    if choice.is_simulated:
        choice = replace(choice, channel=Kind.ECG, duration_s=duration or _PLOTTED_S)
    opened = choice.recording()
    sensor = opened.sensor
    if sensor.kind is not Kind.ECG:
        raise BadInput(f"delineation needs ECG, and {sensor.label} gives PPG")
    beats = _beats_in(choice.events(opened))
    count = _print_json(beats, sensor.simulated) if json else _print_table(beats)
    note(f"{count} beats in {sensor.label}")
    if plot:
        shown = replace(choice, duration_s=min(_PLOTTED_S, duration or _PLOTTED_S))
        plots.points(plot, shown.events(opened), sensor.label)


def _beats_in(events: "Iterable[Event]") -> Iterator[Beat]:
    """A long recording says how far it has come."""
    from heartauthd.lab.delineation import POINTS, R_PEAK, beats_of

    for count, beat in enumerate(beats_of(events), 1):
        if count % _BEATS_PER_NOTE == 0:
            note(f"{count} beats so far, in {beat[R_PEAK] / 3600:.1f} hours")
        times_s = [None if isnan(time_s) else round(time_s, 4) for time_s in beat.tolist()]
        yield dict(zip(POINTS, times_s, strict=True))


def _print_json(beats: Iterable[Beat], simulated: bool) -> int:
    """Nothing is printed before the first beat, since the recording may yet prove unreadable."""
    before, count = f'{{"simulated": {dumps(simulated)}, "beats": [', 0
    for beat in beats:
        print(before, dumps(beat), sep="\n", end="")
        before = ","
        count += 1
    print("" if count else before, "]}", sep="\n")
    return count


def _print_table(beats: Iterable[Beat]) -> int:
    count = 0
    for beat in beats:
        if not count:
            say(" ".join(f"{name:>9}" for name in beat))
        say(" ".join(f"{'-':>9}" if t is None else f"{t:9.3f}" for t in beat.values()))
        count += 1
    return count
