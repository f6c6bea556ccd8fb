"""The output of `heartauth delineate`, printed beat by beat."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from heartauthd.cli import terminal
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.frontend import plots
from heartauthd.frontend.opening import SourceChoice
from heartauthd.lab.delineation import POINTS, beats_of
from heartauthd.signals.samples import Samples

_PLOTTED_S = 10.0


def show(choice: SourceChoice, plot: Path | None, as_json: bool) -> None:
    if choice.is_simulated:
        choice = replace(choice, channel=Kind.ECG, duration_s=choice.duration_s or _PLOTTED_S)
    recording = choice.recording()
    if recording.sensor.kind is not Kind.ECG:
        raise BadInput(f"delineation needs ECG, and {recording.sensor.label} gives PPG")
    first, count = [], 0
    opening = f'{{"simulated": {json.dumps(recording.sensor.simulated)}, "beats": ['
    for beat in beats_of(choice.events(recording)):
        times_s = [None if np.isnan(time_s) else round(float(time_s), 4) for time_s in beat]
        if as_json:
            print(
                "," if count else opening,
                json.dumps(dict(zip(POINTS, times_s, strict=True))),
                sep="\n",
                end="",
            )
        else:
            if not count:
                terminal.say(" ".join(f"{name:>9}" for name in POINTS))
            terminal.say(" ".join(f"{'-':>9}" if t is None else f"{t:9.3f}" for t in times_s))
        count += 1
        if count < 60:
            first.append(beat)
    if as_json:
        print("" if count else opening, "]}", sep="\n")
    terminal.note(f"{count} beats in {recording.sensor.label}")
    if plot:
        shown = replace(choice, duration_s=min(_PLOTTED_S, choice.duration_s or _PLOTTED_S))
        if not (
            blocks := [event for event in shown.events(recording) if isinstance(event, Samples)]
        ):
            raise BadInput(f"{recording.sensor.label} has no signal to draw")
        at_s = np.concatenate([b.start_s + np.arange(len(b.values)) / b.rate_hz for b in blocks])
        values = np.concatenate([block.values[:, 0] for block in blocks])
        found = dict(zip(POINTS, np.reshape(first, (-1, len(POINTS))).T, strict=True))
        plots.points(plot, at_s, values, found, recording.sensor.label)
