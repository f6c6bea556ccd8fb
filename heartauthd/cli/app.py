"""The `heartauth` program: its table of commands, and the one place that reports errors."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from heartauthd import __version__
from heartauthd.cli import (
    calibration,
    demo,
    devices,
    enrolment,
    manifest,
    moving,
    on_behalf,
    passkeys,
    removal,
    research,
    settings,
    system,
    terminal,
    verification,
    wear,
)
from heartauthd.common import extras
from heartauthd.common.errors import Exit, HeartauthError, describe

_GROUPS: dict[str, dict[str, Callable[..., None] | typer.Typer]] = {
    "Every day": {
        "status": wear.status,
        "pause": wear.pause,
        "resume": wear.resume,
        "desk": wear.desk,
        "log": wear.log,
        "monitor": wear.monitor,
        "guard": wear.guard,
        "notify": wear.notify,
    },
    "People": {
        "enroll": enrolment.enroll,
        "verify": verification.verify,
        "identify": verification.identify,
        "list": enrolment.list_enrolments,
        "remove": removal.remove,
        "passkeys": passkeys.app,
        "export": moving.export,
        "import": moving.import_,
    },
    "Setting up": {
        "start": system.start,
        "lock": settings.lock,
        "reload": settings.reload,
        "demo": demo.demo,
        "setup": system.setup,
        "pam": system.pam,
        "doctor": system.doctor,
        "repair": system.repair,
    },
    "Devices": {
        "scan": devices.scan,
        "test": devices.test,
        "record": devices.record,
        "profiles": devices.profiles,
    },
    "Research": {
        "manifest": manifest.manifest,
        "evaluate": research.evaluate,
        "background": calibration.background,
        "thesis": research.thesis,
        "methods": research.methods,
        "delineate": research.delineate,
    },
}
_COMMANDS = {name: command for group in _GROUPS.values() for name, command in group.items()}


class _Grouped(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, commands in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl(
                    [(n.ljust(width), self.commands[n].get_short_help_str(100)) for n in commands]
                )


def _show_version(asked: bool) -> None:
    if asked:
        print(f"heartauth {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Login and session lock by the heart signal of a Bluetooth wearable.

    Exit codes: 0 match or done, 1 no match, 2 bad input, 3 undecided, 4 not enrolled,
    5 unavailable, 6 refused.
    """


def _program(names: Collection[str]) -> typer.Typer:
    # Plain help: rich's takes longer to import than all the rest.
    program = typer.Typer(
        cls=_Grouped, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    program.callback()(_options)
    for name in names:
        command = _COMMANDS[name]
        if isinstance(command, typer.Typer):
            program.add_typer(command, name=name)
        else:
            program.command(name, short_help=command.__doc__)(on_behalf.in_errors(command))
    return program


app = _program(_COMMANDS)


def _fail(message: str, code: int) -> NoReturn:
    terminal.note(f"heartauth: {message}")
    sys.exit(code)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are tiny; threads only spin.
    gc.set_threshold(200_000)  # A tenth of a short command's time went on collecting in vain,
    atexit.register(gc.freeze)  # and as much again at its end.
    # A kill or a closed terminal ends a command as Ctrl-C does, so that devices are disconnected.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _interrupt)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Typer takes a while to read each command's options, so it gets only the one that is to run.
    named = [name for name in sys.argv[1:2] if name in _COMMANDS]
    program = _program(named) if named else app
    try:
        program(prog_name="heartauth")
    except HeartauthError as error:
        _fail(str(error), error.exit_code)
    except Exception as error:
        if missing := extras.missing_for(error):
            _fail(str(missing), missing.exit_code)
        if os.environ.get("HEARTAUTH_DEBUG"):
            raise
        cause = f"unexpected fault in {_place_of(error)}: {describe(error).removesuffix('.')}"
        _fail(f"{cause}. Please report it; HEARTAUTH_DEBUG=1 shows more.", Exit.UNAVAILABLE)


def _place_of(error: Exception) -> str:
    """The last line of ours that it passed through."""
    from traceback import extract_tb

    package = f"{Path(__file__).parents[1]}/"
    *_, last = (f for f in extract_tb(error.__traceback__) if f.filename.startswith(package))
    return f"{last.filename.removeprefix(package)}, line {last.lineno}"


def _interrupt(number: int, frame: object) -> None:
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, None)
