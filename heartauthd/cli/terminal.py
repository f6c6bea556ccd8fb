"""What commands print and ask. Results go to stdout, and progress and questions to stderr."""

import asyncio
import json
import os
import re
import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import wraps
from typing import TYPE_CHECKING, Any

import msgspec

from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.results import Ask, Progress, Question
from heartauthd.common.text import columns, note, plain, say, spelt
from heartauthd.frontend import opening

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

_COMMAND_WITHOUT_USER = re.compile(
    r"`(sudo )?heartauth "
    r"(start|enroll|remove|pause|resume|status|doctor|desk|(lock|passkeys) (on|off))"
    r"(?=`| --(?!all))"
)
_MAX_SILENCE_S = 15.0
_bars: "list[Bar]" = []


def say_json(value: object) -> None:
    print(json.dumps(msgspec.json.decode(msgspec.json.encode(value))), flush=True)


def table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for line in columns(headings, rows):
        say(line)


def date(unix_s: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_s))


def end_of_pause(until: float | None) -> str:
    return date(until) if until else "`heartauth resume`"


def naming(user: str | None, advice: str) -> str:
    """The advice, with the user's name in each command that lacks it, unless they are the caller.

    A command with no name acts on its caller, so an administrator who copied `sudo heartauth enroll
    --add` from another's status would bind that person's device to themselves.
    """
    if not user or not _COMMAND_WITHOUT_USER.search(advice):
        return advice
    with suppress(BadInput):  # In a container, the caller may have no name.
        if user == opening.user_or_caller(None):
            return advice
    named = _COMMAND_WITHOUT_USER.sub(lambda found: f"{found[0]} {shlex.quote(user)}", advice)
    if "wear it" in advice.lower():
        named += f" It is {user} who must wear it."
    return named


def naming_user_in_errors(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with its USER argument named in the remedy of any error."""

    @wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
        except HeartauthError as error:
            error.remedy = naming(arguments.get("user"), error.remedy)
            raise

    return run


# It is given a stage, the text, how much of the stage is done, and of how much.
_Show = Callable[[str, str, float, float | None], None]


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
        self._latest: tuple[str, str] | None = None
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
        self._latest = (stage, text)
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
                stage, text = self._latest
                self._say(f"{text}, {spelt(now - self._began[stage])} so far")

    def _say(self, line: str) -> None:
        self._said_at = time.monotonic()
        note(line)


@contextmanager
def signal_progress() -> Iterator[Callable[[Progress], None]]:
    with _bar() if sys.stderr.isatty() else _Lines(every_s=10) as show:

        def update(progress: Progress) -> None:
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
    with _bar() if sys.stderr.isatty() else _Lines(every_s=5) as show:
        yield lambda stage, done, total: show(stage, f"{stage}: {done} of {total}", done, total)


def can_judge(yes: bool) -> bool:
    """Whether anyone can be asked about a stranger's signal. --yes means not to be asked."""
    return sys.stdin.isatty() and not yes


def asker(yes: bool = False) -> Ask:
    """Answers an enrolment's questions. `yes` gives consent, and nothing more."""

    async def ask(question: Question) -> str:
        for bar in _bars:  # It would be drawn over the question and its answer.
            bar.stop()
        if question.kind == "passkey":  # It is always read from stdin, which may be a pipe.
            note(question.text)
            answer = await _read_line() or ""
        else:
            answer = "yes" if await _agrees(question, yes) else "no"
        for bar in _bars:
            bar.start()
        return answer

    return ask


async def _agrees(question: Question, yes: bool) -> bool:
    is_consent = question.kind == "consent"
    if not can_judge(yes):
        agreed = question.kind == "offer" or (yes and is_consent)  # An offer is harmless.
        note(f"{question.text} {'yes' if agreed else 'no'}")
        return agreed
    note(f"{question.text} {'[Y/n]' if is_consent else '[y/N]'}")
    line = await _read_line()
    if line is None:
        return False
    return line.lower() in ("y", "yes") if line else is_consent


async def _read_line() -> str | None:
    """None at the end of input. It blocks no thread, so that a timeout or Ctrl-C can end it."""
    loop = asyncio.get_running_loop()
    stdin = sys.stdin.fileno()
    line = b""
    while not line.endswith(b"\n"):
        readable = asyncio.Event()
        with suppress(PermissionError):  # A file or /dev/null cannot be waited for.
            loop.add_reader(stdin, readable.set)
            try:
                await readable.wait()
            finally:
                loop.remove_reader(stdin)
        if not (byte := os.read(stdin, 1)):
            return line.decode(errors="replace").strip() or None
        line += byte
    return line.decode(errors="replace").strip()
