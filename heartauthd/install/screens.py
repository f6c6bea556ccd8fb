"""Finds the programs that are running, and the PAM services of the greeter and the lockers."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from heartauthd.pam.files import exists
from heartauthd.trust.desktops import CONSOLE, GREETERS

# A display manager's unit or program, and its PAM service where that has another name.
_GREETERS = {name: name for name in GREETERS} | dict.fromkeys(("gdm", "gdm3"), "gdm-password")
_WAYLAND = ("swaylock", "gtklock")
# A desktop's program, and the lockers that go with it, the likeliest first.
_DESKTOPS = {
    "gnome-shell": ("gdm-password",),
    **dict.fromkeys(("kwin_wayland", "kwin_x11", "ksmserver"), ("kde",)),
    **dict.fromkeys(("Hyprland", "hypridle"), ("hyprlock", *_WAYLAND)),
    **dict.fromkeys(("sway", "swayidle", "niri", "river", "labwc", "wayfire"), _WAYLAND),
    **dict.fromkeys(("i3", "xss-lock"), ("i3lock",)),
    "light-locker": ("lightdm",),
    **{f"{name}-screensaver": (f"{name}-screensaver",) for name in ("mate", "xfce4")},
    **dict.fromkeys(("cinnamon", "cinnamon-screensaver"), ("cinnamon", "cinnamon-screensaver")),
    "cosmic-session": ("cosmic-greeter",),
}
_INSTALLED_LOCKERS = ("kde", "hyprlock", *_WAYLAND, "i3lock")


def services_in_use(root: Path, programs: Iterable[str]) -> dict[str, str]:
    """Each with what it is. With no desktop running, the lockers that are installed count."""
    running = set(programs)
    named = [_GREETERS[name] for name in (*_display_manager(root), *running) if name in _GREETERS]
    found = dict.fromkeys(_first(root, [*named, CONSOLE]), "where you log in")
    lockers = [
        locker
        for program, choices in _DESKTOPS.items()
        if program in running
        for locker in _first(root, choices)
    ]
    for locker in lockers or [name for name in _INSTALLED_LOCKERS if exists(root, name)]:
        found[locker] = "where you log in and unlock" if locker in named else "your lock screen"
    return found


def _first(root: Path, services: Iterable[str]) -> list[str]:
    return [service for service in services if exists(root, service)][:1]


def _display_manager(root: Path) -> list[str]:
    with suppress(OSError):
        return [(root / "etc/systemd/system/display-manager.service").readlink().stem]
    return []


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
