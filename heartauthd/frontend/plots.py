"""The pictures behind `--plot`."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.common.files import check_output, write_output
from heartauthd.common.results import Drawing
from heartauthd.common.text import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from heartauthd.signals.samples import Event

_FORMATS = (".png", ".svg", ".pdf")
_MARKS = {"on": ">", "peak": "o", "off": "<"}
_COLOURS = {"p": "tab:green", "q": "tab:orange", "r": "tab:red", "s": "tab:purple", "t": "tab:blue"}


def check(path: Path | None) -> None:
    if path:
        if path.suffix.lower() not in _FORMATS:
            raise BadInput(
                f"cannot draw into {path}", f"Its name must end in {', '.join(_FORMATS)}."
            )
        check_output(path)
        extras.require("matplotlib")


@contextmanager
def _axes(path: Path, title: str, width: float) -> Iterator["Axes"]:
    from matplotlib.figure import Figure

    figure = Figure((width, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.set_title(plain(title), parse_math=False)
    yield axes
    figure.legend(loc="outside right upper")
    save(path, figure)


def save(path: Path, figure: "Figure", mode: int = 0o600) -> None:
    picture = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # The font may lack a name's letters.
        figure.savefig(picture, format=path.suffix[1:].lower())
    write_output(path, picture.getvalue(), mode)


def beats(path: Path, drawing: Drawing, title: str) -> None:
    with _axes(path, title, 8) as axes:
        for index, beat in enumerate(drawing.beats):
            label = None if index else "beats"
            axes.plot(drawing.times_s, beat, color="tab:blue", alpha=0.35, lw=1, label=label)
        axes.plot(drawing.times_s, drawing.template, color="black", lw=2, label="template")
        axes.set(xlabel="seconds from the beat", ylabel="normalised signal")


def points(path: Path, events: "Iterable[Event]", title: str) -> None:
    """An ECG, with the points of each beat."""
    import numpy as np

    from heartauthd.lab.delineation import POINTS, beats_of
    from heartauthd.signals.samples import Samples

    if not (blocks := [event for event in events if isinstance(event, Samples)]):
        raise BadInput(f"{title} has no signal to draw")
    times_s = np.concatenate([b.start_s + np.arange(len(b.values)) / b.rate_hz for b in blocks])
    values = np.concatenate([block.values[:, 0] for block in blocks])
    found = np.reshape(list(beats_of(blocks)), (-1, len(POINTS))).T
    with _axes(path, title, 14) as axes:
        axes.plot(times_s, values, color="0.3", lw=0.8)
        for name, at_s in zip(POINTS, found, strict=True):
            wave, part = name.split("_")
            shown = at_s[at_s <= times_s[-1]]
            heights = np.interp(shown, times_s, values)
            axes.plot(shown, heights, _MARKS[part], color=_COLOURS[wave], ms=5, label=name)
        axes.set(xlabel="seconds", ylabel="mV")
