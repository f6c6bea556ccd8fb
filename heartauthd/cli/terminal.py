"""Results go to stdout, progress to stderr: a bar in a terminal, a few lines in a pipe."""

import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from heartauthd.common.text import columns, spelt
from heartauthd.common.text import note as note
from heartauthd.common.text import plain as plain
from heartauthd.common.text import say as say

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

    from heartauthd.common.results import Progress

_MAX_SILENCE_S = 15.0
_bars: "list[Bar]" = []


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


def date(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_s))


# It is given a stage, the text, how much of the stage is done, and of how much.
_Show = Callable[[str, str, float, float | None], None]


def _meter(every_s: float) -> AbstractContextManager[_Show]:
    return _bar() if sys.stderr.isatty() else _Lines(every_s)


@contextmanager
def _bar() -> Iterator[_Show]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.BarColumn(24),
        progress.TextColumn("{task.description}", markup=False),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("starting", total=None, stage=None)

    def show(stage: str, text: str, done: float, total: float | None) -> None:
        if stage != bar.tasks[0].fields["stage"] and not done:
            bar.reset(task, stage=stage)
        bar.update(task, description=plain(text), completed=done, total=total, stage=stage)

    with bar:
        _bars.append(bar)
        try:
            yield show
        finally:
            _bars.remove(bar)


class _Lines:
    """For a pipe: a line when a stage first starts, and then one every `every_s` while it lasts."""

    def __init__(self, every_s: float) -> None:
        self._every_s = every_s
        self._began: dict[str, float] = {}
        self._latest: tuple[str, str, float, float | None] | None = None
        self._said_at = 0.0
        self._ended = threading.Event()

    def __enter__(self) -> _Show:
        threading.Thread(target=self._break_silence, daemon=True).start()
        return self._show

    def __exit__(self, *_: object) -> None:
        self._ended.set()

    def _show(self, stage: str, text: str, done: float, total: float | None) -> None:
        now = time.monotonic()
        self._began.setdefault(stage, now)
        self._latest = (stage, text, done, total)
        elapsed_s = now - self._began[stage]
        if not elapsed_s:
            self._say(text)
        elif now - self._said_at >= self._every_s:
            if done and total and done < total:
                text += f", about {spelt(elapsed_s * (total - done) / done)} left"
            self._say(text)

    def _break_silence(self) -> None:
        while not self._ended.wait(1):
            now = time.monotonic()
            if self._latest and now - self._said_at >= _MAX_SILENCE_S:
                stage, text, *_ = self._latest
                self._say(f"{text}, {spelt(now - self._began[stage])} so far")

    def _say(self, line: str) -> None:
        self._said_at = time.monotonic()
        note(line)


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
    with _meter(every_s=10) as show:

        def update(progress: "Progress") -> None:
            needed = f" of {progress.needed_s:.0f}" if progress.needed_s else ""
            parts = [f"{progress.usable_s:.0f}{needed} s usable"]
            if progress.heart_rate_bpm:
                parts.append(f"{progress.heart_rate_bpm:.0f} bpm")
            if progress.hint:
                parts.append(progress.hint)
            show(progress.hint, ", ".join(parts), progress.usable_s, progress.needed_s)

        yield update


@contextmanager
def job_progress() -> Iterator[Callable[[str, int, int], None]]:
    with _meter(every_s=5) as show:
        yield lambda stage, done, total: show(stage, f"{stage}: {done} of {total}", done, total)


def end_of_pause(until: float | None) -> str:
    return date(until) if until else "`heartauth resume`"
