"""What runs on a user's desktop: its greeter, its screen lockers and heartauth's guard."""

import asyncio
import os
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from heartauthd.common.errors import Unavailable
from heartauthd.daemon.sessions.logind import sessions_now
from heartauthd.pam.files import exists
from heartauthd.trust.desktops import CONSOLE, GREETERS

# A display manager's unit or program, and its PAM service where that has another name.
_GREETERS = {name: name for name in GREETERS} | dict.fromkeys(("gdm", "gdm3"), "gdm-password")
_WAYLAND_SERVICES = ("swaylock", "gtklock")
# A desktop's program, and the PAM services of the lockers that go with it, the likeliest first.
_LOCKER_SERVICES = {
    "gnome-shell": ("gdm-password",),
    **dict.fromkeys(("kwin_wayland", "kwin_x11", "ksmserver"), ("kde",)),
    **dict.fromkeys(("Hyprland", "hypridle"), ("hyprlock", *_WAYLAND_SERVICES)),
    **dict.fromkeys(("sway", "swayidle", "niri", "river", "labwc", "wayfire"), _WAYLAND_SERVICES),
    **dict.fromkeys(("i3", "xss-lock"), ("i3lock",)),
    "light-locker": ("lightdm",),
    **{f"{name}-screensaver": (f"{name}-screensaver",) for name in ("mate", "xfce4")},
    **dict.fromkeys(("cinnamon", "cinnamon-screensaver"), ("cinnamon", "cinnamon-screensaver")),
    "cosmic-session": ("cosmic-greeter",),
}
_COMMON_SERVICES = ("kde", "hyprlock", *_WAYLAND_SERVICES, "i3lock")
# Each runs only while the screen is locked.
_WAYLAND_LOCKERS = (("hyprlock",), ("swaylock", "-f"), ("gtklock", "-d"), ("waylock",))
_X11_LOCKERS = (("i3lock",), ("xsecurelock",), ("slock",))
_LOCKER_NAMES = frozenset(name for name, *_ in (*_WAYLAND_LOCKERS, *_X11_LOCKERS))
# A desktop's program, and the bus name and path of its own locker, which then tells logind.
_SCREEN_SAVERS = {
    "gnome-shell": ("org.gnome.ScreenSaver", "/org/gnome/ScreenSaver"),
    "kwin_wayland": ("org.freedesktop.ScreenSaver", "/ScreenSaver"),
    "kwin_x11": ("org.freedesktop.ScreenSaver", "/ScreenSaver"),
    "cinnamon": ("org.cinnamon.ScreenSaver", "/org/cinnamon/ScreenSaver"),
    "mate-screensaver": ("org.mate.ScreenSaver", "/org/mate/ScreenSaver"),
}
# Programs that lock the screen when logind asks.
OBEY_LOGIND = {
    "gnome-shell",
    "ksmserver",
    "kwin_wayland",
    "cinnamon-screensaver",
    "mate-screensaver",
    "xfce4-screensaver",
    "light-locker",
    "xss-lock",
    "swayidle",
    "hypridle",
    "budgie-screensaver",
}
_SETTLED_S = 2.0
_POLL_S = 0.25


class Process(NamedTuple):
    pid: int
    uid: int
    command: list[str]

    @property
    def name(self) -> str:
        name = Path(self.command[0]).name
        return "Hyprland" if name == "hyprland" else name  # It is installed under both names.

    def environment(self) -> dict[str, str]:
        """The one that it was started with, if we may see it."""
        with suppress(OSError):
            entries = os.fsdecode(Path(f"/proc/{self.pid}/environ").read_bytes()).split("\0")
            return dict(entry.partition("=")[::2] for entry in entries)
        return {}

    def folder(self) -> Path:
        """Where it works."""
        with suppress(OSError):
            return Path(f"/proc/{self.pid}/cwd").readlink()
        return Path("/")


def processes() -> list[Process]:
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # It has just ended.
            command = (folder / "cmdline").read_text(errors="replace").split("\0")
            # The real uid: a locker may be setuid, and /proc shows those as root's.
            uid = (folder / "status").read_text(errors="replace").rpartition("\nUid:")[2].split()[0]
            found.append(Process(int(folder.name), int(uid), command))
    return found


def programs_of(uid: int) -> set[str]:
    return {process.name for process in processes() if process.uid == uid}


def guard_runs(uid: int) -> bool:
    """A guard that follows the daemon of another HEARTAUTH_HOME does not count."""
    return any(
        p.uid == uid
        and "guard" in p.command
        and "heartauth" in " ".join(p.command[:3])
        and p.environment().get("HEARTAUTH_HOME") in (None, os.environ.get("HEARTAUTH_HOME"))
        for p in processes()
    )


def services_in_use(root: Path, programs: Iterable[str]) -> dict[str, str]:
    """PAM services, each with its role. With no desktop running, any installed locker counts."""
    running = set(programs)
    named = [_GREETERS[name] for name in (*_display_manager(root), *running) if name in _GREETERS]
    found = dict.fromkeys(_first(root, [*named, CONSOLE]), "where you log in")
    lockers = [
        locker
        for program, choices in _LOCKER_SERVICES.items()
        if program in running
        for locker in _first(root, choices)
    ]
    installed = [name for name in _COMMON_SERVICES if exists(root, name)]
    for locker in lockers or installed:
        found[locker] = "where you log in and unlock" if locker in named else "your lock screen"
    return found


def _first(root: Path, services: Iterable[str]) -> list[str]:
    return [service for service in services if exists(root, service)][:1]


def _display_manager(root: Path) -> list[str]:
    with suppress(OSError):
        return [(root / "etc/systemd/system/display-manager.service").readlink().stem]
    return []


def display() -> dict[str, str]:
    """How to reach the screen. A user's service is not always told."""
    told = {key: os.environ[key] for key in ("WAYLAND_DISPLAY", "DISPLAY") if key in os.environ}
    if told:
        return told
    runtime = os.environ.get("XDG_RUNTIME_DIR")
    sockets = sorted(p for p in Path(runtime).glob("wayland-*") if p.is_socket()) if runtime else []
    return {"WAYLAND_DISPLAY": sockets[0].name} if sockets else {}


def lock_commands() -> list[Sequence[str]]:
    """The commands that are installed and might lock this screen, the likeliest first."""
    running = programs_of(os.getuid())
    calls = [
        ("busctl", "--user", "call", *place, place[0], "Lock")
        for program, place in _SCREEN_SAVERS.items()
        if program in running
    ]
    programs = list(_WAYLAND_LOCKERS if "WAYLAND_DISPLAY" in display() else _X11_LOCKERS)
    if "Hyprland" not in running:
        programs.sort(key=lambda command: command[0] == "hyprlock")  # It goes last.
    return [command for command in (*calls, *programs) if shutil.which(command[0])]


def has_locker(wayland: bool, search_path: str) -> bool:
    """Whether one is installed that can cover this kind of screen. i3lock cannot cover Wayland."""
    commands = _WAYLAND_LOCKERS if wayland else _X11_LOCKERS
    return any(shutil.which(command[0], path=search_path) for command in commands)


async def is_locked(user: str, uid: int | None = None) -> bool:
    if _LOCKER_NAMES & programs_of(os.getuid() if uid is None else uid):
        return True
    with suppress(Unavailable):
        screens = [session for session in await sessions_now(user) if session.has_a_screen]
        return bool(screens) and all(session.locked for session in screens)
    return False


async def lock(user: str) -> str | None:
    """Try one after another. Returns the one that held, or None."""
    for command in lock_commands():
        with suppress(OSError):
            locker = subprocess.Popen(  # noqa: ASYNC220 (it must outlast this process)
                command,
                env=os.environ | display(),
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
            # One that cannot lock runs for a moment too.
            for _ in range(round(_SETTLED_S / _POLL_S)):
                await asyncio.sleep(_POLL_S)
                if locker.poll():
                    break
            asks = command[0] == "busctl"
            if await is_locked(user) or (locker.poll() == 0 and not asks):
                return "the desktop's locker" if asks else command[0]
    return None
