"""The step of `heartauth start` that has a compositor run the guard."""

import pwd
import time
from collections.abc import Callable
from pathlib import Path

from heartauthd.cli import terminal
from heartauthd.cli.terminal import note, say
from heartauthd.common.errors import HeartauthError
from heartauthd.install import autostart, lockers

_GUARD_S = 10.0


def set_up(user: str, root: Path, program: Path, ask: Callable[[str], bool]) -> None:
    for compositor in autostart.compositors(user, root, program):
        _offer(compositor, user, ask)


def _offer(compositor: autostart.Compositor, user: str, ask: Callable[[str], bool]) -> None:
    by_hand = f"Nothing may lock the screen until its configuration has: {compositor.line}"
    try:
        planned = compositor.edits()
        terminal.show_edits(planned or ())
        question = f"{compositor.name} does not lock by itself. Have it start heartauth's guard?"
        if planned is None or (planned and not ask(question)):
            return say(by_hand)
        compositor.apply(planned)
    except HeartauthError as error:
        return note(f"{error.cause}. {by_hand}")
    uid, deadline = pwd.getpwnam(user).pw_uid, time.monotonic() + _GUARD_S
    if not lockers.any_is_installed():
        say("No screen locker is installed. Install swaylock, hyprlock or i3lock.")
    elif not autostart.guard_runs(uid) and compositor.start_guard():
        while not autostart.guard_runs(uid) and time.monotonic() < deadline:
            time.sleep(0.2)
    runs = autostart.guard_runs(uid)
    say("The guard runs." if runs else "The guard starts with your next login.")
