"""The SELinux module, without which the greeters and `login` cannot reach the daemon."""

import os
from contextlib import suppress
from pathlib import Path

from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import SYSTEM_SOCKET, shipped
from heartauthd.install.installation import Installation

_LABEL = b":heartauth_runtime_t:"


def is_on(root: Path) -> bool:
    """Permissive counts: it may enforce from the next boot."""
    return (root / "sys/fs/selinux/enforce").exists()


def loading() -> list[tuple[str, ...]]:
    """The commands that load it, and label what is there already."""
    return [
        ("semodule", "--install", str(shipped("systemd") / "heartauth.cil")),
        ("restorecon", "-RFi", str(SYSTEM_SOCKET.parent), str(Installation.running().helper)),
    ]


def unloading() -> tuple[str, ...]:
    return ("semodule", "--remove", "heartauth")


def is_missing(root: Path, socket: Path) -> bool:
    """Only root may list modules, but anyone can see what this one does to the socket."""
    with suppress(OSError):
        if _LABEL in os.getxattr(socket, "security.selinux"):
            return False
    return is_on(root)


def check(root: Path, socket: Path) -> None:
    if is_missing(root, socket):
        raise Unavailable(
            "heartauth's SELinux module is not loaded, so no login screen can reach the daemon",
            "Run `sudo heartauth setup`.",
        )
