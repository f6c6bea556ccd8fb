"""The screen lockers of the user who runs this: whether one is up, and running one."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from heartauthd.common.errors import Unavailable
from heartauthd.daemon.sessions.logind import sessions_now
from heartauthd.install.screens import programs_of

# Each runs only while the screen is locked.
_WAYLAND = (("hyprlock",), ("swaylock", "-f"), ("gtklock", "-d"), ("waylock",))
_X11 = (("i3lock",), ("xsecurelock",), ("slock",))
_NAMES = frozenset(name for name, *_ in (*_WAYLAND, *_X11))
# Each asks a desktop's own locker, which then tells logind.
_DESKTOPS = {
    "gnome-shell": ("org.gnome.ScreenSaver", "/org/gnome/ScreenSaver"),
    "kwin_wayland": ("org.freedesktop.ScreenSaver", "/ScreenSaver"),
    "kwin_x11": ("org.freedesktop.ScreenSaver", "/ScreenSaver"),
    "cinnamon": ("org.cinnamon.ScreenSaver", "/org/cinnamon/ScreenSaver"),
    "mate-screensaver": ("org.mate.ScreenSaver", "/org/mate/ScreenSaver"),
}
_SETTLED_S = 2.0
_LOOK_EVERY_S = 0.25


def display() -> dict[str, str]:
    """How to reach the screen. A user's service is not always told."""
    told = {key: os.environ[key] for key in ("WAYLAND_DISPLAY", "DISPLAY") if key in os.environ}
    if told:
        return told
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    sockets = sorted(p for p in Path(runtime).glob("wayland-*") if p.is_socket()) if runtime else []
    return {"WAYLAND_DISPLAY": sockets[0].name} if sockets else {}


def candidates() -> list[Sequence[str]]:
    """The commands that are installed and might lock this screen, the likeliest first."""
    running = programs_of(os.getuid())
    calls = [
        ("busctl", "--user", "call", *place, place[0], "Lock")
        for program, place in _DESKTOPS.items()
        if program in running
    ]
    wayland = _WAYLAND if "Hyprland" in running else (*_WAYLAND[1:], _WAYLAND[0])
    programs = wayland if "WAYLAND_DISPLAY" in display() else _X11  # i3lock cannot cover Wayland.
    return [command for command in (*calls, *programs) if shutil.which(command[0])]


def is_installed(wayland: bool, search_path: str) -> bool:
    """One that can cover this kind of screen."""
    return any(shutil.which(name, path=search_path) for name, *_ in (_WAYLAND if wayland else _X11))


async def is_locked(user: str, uid: int | None = None) -> bool:
    if _NAMES & programs_of(os.getuid() if uid is None else uid):
        return True
    with suppress(Unavailable):
        screens = [session for session in await sessions_now(user) if session.has_a_screen]
        return bool(screens) and all(session.locked for session in screens)
    return False


async def lock(user: str) -> str | None:
    """Try one after another. Returns the one that held, or None."""
    for command in candidates():
        with suppress(OSError):
            locker = subprocess.Popen(  # noqa: ASYNC220 (it must outlast this process)
                command,
                env=os.environ | display(),
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
            # One that cannot lock runs for a moment too.
            for _ in range(round(_SETTLED_S / _LOOK_EVERY_S)):
                await asyncio.sleep(_LOOK_EVERY_S)
                if locker.poll():
                    break
            asks = command[0] == "busctl"
            if await is_locked(user) or (locker.poll() == 0 and not asks):
                return "the desktop's locker" if asks else command[0]
    return None
