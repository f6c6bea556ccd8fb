"""The step of `heartauth start` that has a compositor run the guard."""

import pwd
import time
from collections.abc import Callable
from pathlib import Path

from heartauthd.cli.terminal import say
from heartauthd.common import edits
from heartauthd.common.errors import HeartauthError
from heartauthd.install import autostart, lockers

_GUARD_S = 10.0


def set_up(user: str, root: Path, program: Path, ask: Callable[[str], bool]) -> None:
    for entry in autostart.autostarts(user, root, program):
        if _is_added(entry, ask):
            _start(entry)
        else:
            _tell_to_add(entry.compositor.name, str(entry.config.path), entry.line)
    for name, place, line in autostart.by_hand(user, program):
        if not autostart.guard_runs(pwd.getpwnam(user).pw_uid):
            _tell_to_add(name, place, line)


def _is_added(entry: autostart.Autostart, ask: Callable[[str], bool]) -> bool:
    question = f"{entry.compositor.name} does not lock by itself. Have it start heartauth's guard?"
    try:
        planned = entry.edits()
        edits.show(planned)
        if planned and not ask(question):
            return False
        entry.apply(planned)
    except HeartauthError as error:
        say(f"The guard was not set up: {error.cause}. {error.remedy}".rstrip())
        return False
    return True


def _tell_to_add(name: str, place: str, line: str) -> None:
    say(f"For {name} to lock the screen, put this line in {place}, and log in again:")
    say(f"    {line}")


def _start(entry: autostart.Autostart) -> None:
    compositor = entry.compositor
    doubt = entry.config.doubt
    uid = compositor.account.pw_uid
    if autostart.guard_runs(uid):
        say("The guard runs.")
    elif not lockers.is_installed(compositor.wayland, compositor.search_path):
        choice = "swaylock or hyprlock" if compositor.wayland else "i3lock"
        say(f"The guard cannot run without a screen locker. Install {choice}, and log in again.")
    elif entry.start_guard():
        deadline = time.monotonic() + _GUARD_S
        while not (runs := autostart.guard_runs(uid)) and time.monotonic() < deadline:
            time.sleep(0.2)
        failed = "The guard did not start. To see why, run `heartauth guard` in a terminal."
        say("The guard runs." if runs else failed)
    elif not doubt:
        say("The guard starts with your next login. Until then, run `heartauth guard` yourself.")
    if doubt:
        say(f"{doubt}. After your next login, check with `heartauth doctor` that the guard runs.")
