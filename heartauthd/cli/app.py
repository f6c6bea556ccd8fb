"""The `heartauth` program: its table of commands, and the one place that reports errors."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from heartauthd import __version__
from heartauthd.common import extras
from heartauthd.common.errors import Exit, HeartauthError, describe
from heartauthd.common.text import note

# These are here, and not in docstrings, so that `heartauth --help` need import no command.
_SUMMARIES = {
    "Every day": {
        "status": "Show whether your wearable can unlock and lock, and if not, why.",
        "pause": "Stop unlocking and locking, and free the device for a phone.",
        "resume": "Reconnect, unlock and lock again, after `pause`.",
        "desk": "Say that you wear the device at this machine, after the desk has changed. "
        "It needs sudo.",
        "log": "Show what was unlocked, refused and locked, and why.",
        "monitor": "Print when the device is put on, trusted and gone. "
        "On a recording it is a dry run.",
        "guard": "Run a locker when you leave or take the device off, "
        "for desktops that ignore logind.",
        "notify": "Send desktop notifications, and lock the screen if the desktop failed to.",
    },
    "People": {
        "enroll": "Learn a person's heart signal, and bind the device to them.",
        "verify": "Check that a heart signal is this person's.",
        "identify": 'Name the enrolled person in a recording, or say "unknown".',
        "list": "List the enrolled people and their devices.",
        "remove": "Erase all that is kept about a person, or one device. "
        "Removing a trusted device locks.",
        "passkeys": "Sign in to websites, SSH and git with the wearable.",
        "export": "Write a person's enrolments and passkeys to one file, sealed with a passphrase.",
        "import": "Read a person's enrolments and passkeys from an export, "
        "so that they need not enrol again.",
    },
    "Setting up": {
        "start": "Set everything up, step by step. "
        "It asks before each change, and can be run again.",
        "lock": "Turn the continuous lock on or off: the session locks when you leave.",
        "reload": "Have the daemon read its settings again. "
        "No wear ends, and a bad file changes nothing.",
        "demo": "Tell the whole story on simulated people, in a scratch store.",
        "setup": "Install or renew the service: "
        "its units, its user, its rules and its own PAM lines.",
        "pam": "Add heartauth to a PAM service, or take it out.",
        "doctor": "Check adapter, daemon, store, device, PAM and locker, and name each fix.",
        "repair": "Install again for the system's Python, after an upgrade of that.",
    },
    "Devices": {
        "scan": "List the wearables in range.",
        "test": "Draw the live waveform with heart rate, motion, quality, steps "
        "and signal strength.",
        "record": "Save a live stream as a CSV recording, until Ctrl-C or --duration.",
        "profiles": "List and check the device profiles.",
    },
    "Research": {
        "manifest": "Write the manifest that lists a folder's recordings.",
        "evaluate": "Measure error rates on recordings, with the product's own code.",
        "background": "Fit a background model for your own sensor.",
        "thesis": "Print the tables of Santos's thesis beside ours, "
        "by record length and coefficients.",
        "methods": "List the methods, each with its signal and its measured equal error rates.",
        "delineate": "Find the 11 points of each ECG beat.",
    },
}
_SUMMARY_OF = {name: text for group in _SUMMARIES.values() for name, text in group.items()}
# Each module has a function, or a `Typer` of subcommands, with the name of each of its commands.
_MODULES = {
    "status": ("status",),
    "wear": ("pause", "resume", "desk", "monitor"),
    "trail": ("log",),
    "guard": ("guard",),
    "notifications": ("notify",),
    "enrolment": ("enroll", "list"),
    "verification": ("verify", "identify"),
    "removal": ("remove",),
    "passkeys": ("passkeys",),
    "moving": ("export", "import"),
    "settings": ("lock", "reload"),
    "system": ("start", "demo", "setup", "pam", "doctor", "repair"),
    "devices": ("scan", "test", "record", "profiles"),
    "manifest": ("manifest",),
    "calibration": ("background",),
    "research": ("evaluate", "thesis", "methods"),
    "delineation": ("delineate",),
}
_MODULE_OF = {name: module for module, names in _MODULES.items() for name in names}
_RESERVED_BY_PYTHON = {"import": "import_", "list": "list_"}


class _Commands(Mapping[str, Any]):
    """Imports a command when it is looked up, so that none waits for the others' libraries."""

    def __getitem__(self, name: str) -> Any:
        from heartauthd.cli.terminal import naming_user_in_errors

        module = import_module(f"heartauthd.cli.{_MODULE_OF[name]}")
        command = getattr(module, _RESERVED_BY_PYTHON.get(name, name))
        summary = _SUMMARY_OF[name]
        parent = typer.Typer(rich_markup_mode=None)
        if isinstance(command, typer.Typer):
            parent.add_typer(command, name=name, help=summary)
        else:
            parent.command(name, help=summary, short_help=summary)(naming_user_in_errors(command))
        return typer.main.get_group(parent).commands[name]

    def __iter__(self) -> Iterator[str]:
        return iter(_SUMMARY_OF)

    def __len__(self) -> int:
        return len(_SUMMARY_OF)


class _Program(TyperGroup):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.commands = _Commands()  # type: ignore[assignment]

    def shell_complete(self, ctx: Any, incomplete: str) -> list[Any]:
        """Completing a command's name takes only the names and summaries."""
        self.commands = {
            name: TyperCommand(name, short_help=text) for name, text in _SUMMARY_OF.items()
        }
        return super().shell_complete(ctx, incomplete)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, summaries in _SUMMARIES.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), text) for name, text in summaries.items()])


# Plain help: rich's takes longer to import than all the rest.
app = typer.Typer(
    cls=_Program, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)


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
    note(f"heartauth: {message}")
    sys.exit(code)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are tiny; threads only spin.
    gc.set_threshold(200_000)  # A tenth of a short command's time went on collecting in vain,
    atexit.register(gc.freeze)  # and as much again at its end.
    # A kill or a closed terminal ends a command as Ctrl-C does, so that devices are disconnected.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, _interrupt)
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # Whoever started the command has closed it.
            setattr(sys, name, Path(os.devnull).open(mode))  # noqa: SIM115
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="heartauth")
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
