"""Results go to stdout, progress to stderr: a bar in a terminal, a few lines in a pipe."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from heartauthd.common.text import columns
from heartauthd.common.text import note as note
from heartauthd.common.text import plain as plain

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

    from heartauthd.common.edits import Edit
    from heartauthd.common.results import Progress

_bars: "list[Bar]" = []


def say(text: object = "") -> None:
    print(plain(text), flush=True)


def say_json(value: object) -> None:
    import json

    import msgspec

    print(json.dumps(msgspec.json.decode(msgspec.json.encode(value))), flush=True)


def table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for line in columns(headings, rows):
        say(line)


def records(found: Sequence[Mapping[str, object]], as_json: bool) -> None:
    if as_json:
        say_json(found)
    elif found:
        table([key.upper() for key in found[0]], [[v or "-" for v in r.values()] for r in found])


def show_edits(edits: Sequence["Edit"]) -> None:
    for edit in edits:
        for line in edit.shown():
            say(line.expandtabs())


def date(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_s))


@contextmanager
def _meter() -> Iterator[Callable[[str, str, float, float | None], None]]:
    """It is given a stage, the text, and how far it is. A pipe hears of each stage once."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        parts = (BarColumn(24), TextColumn("{task.description}", markup=False))
        console = Console(stderr=True)
        with Progress(*parts, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("starting", total=None)
            _bars.append(bar)
            try:
                yield lambda _stage, text, done, total: bar.update(
                    task, description=plain(text), completed=done, total=total
                )
            finally:
                _bars.remove(bar)
        return
    stages = set()

    def line(stage: str, text: str, _done: float, _total: float | None) -> None:
        if stage not in stages:
            stages.add(stage)
            note(text)

    yield line


@contextmanager
def undisturbed() -> Iterator[None]:
    """No bar is drawn over a question and its answer."""
    for bar in _bars:
        bar.stop()
    yield
    for bar in _bars:
        bar.start()


@contextmanager
def signal_progress() -> Iterator[Callable[["Progress"], None]]:
    with _meter() as show:

        def update(progress: "Progress") -> None:
            needed = f" of {progress.needed_s:.0f}" if progress.needed_s else ""
            parts = [f"{progress.usable_s:.0f}{needed} s usable"]
            parts += [f"{progress.heart_rate_bpm:.0f} bpm"] if progress.heart_rate_bpm else []
            show(
                progress.hint,
                ", ".join(filter(None, [*parts, progress.hint])),
                progress.usable_s,
                progress.needed_s,
            )

        yield update


@contextmanager
def job_progress() -> Iterator[Callable[[str, int, int], None]]:
    with _meter() as show:
        yield lambda stage, done, total: show(stage, f"{stage}: {done} of {total}", done, total)


def end_of_pause(until: float | None) -> str:
    return date(until) if until else "`heartauth resume`"
