"""The `heartauth` program: its table of commands, and the one place that reports errors."""

import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

from heartauthd import __version__
from heartauthd.cli import demo, devices, enrolment, research, system, terminal, verification, wear
from heartauthd.errors import Exit, HeartauthError

_COMMANDS: dict[str, Callable[..., None]] = {
    "enroll": enrolment.enroll,
    "verify": verification.verify,
    "identify": verification.identify,
    "list": enrolment.list_enrolments,
    "remove": enrolment.remove,
    "demo": demo.demo,
    "status": wear.status,
    "monitor": wear.monitor,
    "log": wear.log,
    "pause": wear.pause,
    "resume": wear.resume,
    "guard": wear.guard,
    "scan": devices.scan,
    "test": devices.test,
    "record": devices.record,
    "profiles": devices.profiles,
    "setup": system.setup,
    "doctor": system.doctor,
    "evaluate": research.evaluate,
    "methods": research.methods,
    "delineate": research.delineate,
}

# Plain help: rich's takes longer to import than all the rest.
app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for name, command in _COMMANDS.items():
    app.command(name, short_help=command.__doc__)(command)
app.add_typer(system.pam, name="pam")
app.add_typer(research.background, name="background")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"heartauth {__version__}")
        raise typer.Exit


@app.callback()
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


def _fail(message: str, code: int) -> NoReturn:
    terminal.note(f"heartauth: {message}")
    sys.exit(code)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are tiny; threads only spin.
    # A kill or a closed terminal ends a command as Ctrl-C does, so that devices are disconnected.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _interrupt)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="heartauth")
    except HeartauthError as error:
        _fail(str(error), error.exit_code)
    except Exception as error:
        if os.environ.get("HEARTAUTH_DEBUG"):
            raise
        _fail(f"unexpected fault: {error!r}. HEARTAUTH_DEBUG=1 shows where.", Exit.UNAVAILABLE)


def _interrupt(number: int, frame: object) -> None:
    handler = signal.getsignal(signal.SIGINT)
    (handler if callable(handler) else signal.default_int_handler)(signal.SIGINT, None)
