"""The SELinux module, which lets login screens reach the daemon, and streams pass the bus."""

import errno
import os
from contextlib import suppress
from pathlib import Path

from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import SYSTEM_SOCKET, shipped
from heartauthd.install.installation import Installation

_LABEL = b":heartauth_runtime_t:"
# Another name for that type, which only this release's module declares.
EDITION = b":heartauth_edition_2_t:"
UNLOADING = ("semodule", "--remove", "heartauth")
_SET_UP = "Run `sudo heartauth setup`."


def is_on(root: Path) -> bool:
    """Permissive counts: it may enforce from the next boot."""
    return (root / "sys/fs/selinux/enforce").exists()


def loading() -> list[tuple[str, ...]]:
    """The commands that load it, and label what is there already."""
    return [
        ("semodule", "--install", str(shipped("systemd") / "heartauth.cil")),
        ("restorecon", "-RFi", str(SYSTEM_SOCKET.parent), str(Installation.running().helper)),
    ]


def is_missing(root: Path, socket: Path) -> bool:
    """An earlier release's module does not count. It stays loaded through an upgrade by pip."""
    label = _label(socket)
    return is_on(root) and (label is None or _is_unknown(root, label.replace(_LABEL, EDITION)))


def check(root: Path, socket: Path) -> None:
    """That login screens can reach the daemon, for which any edition of the module will do."""
    if is_on(root) and _label(socket) is None:
        raise Unavailable(
            "heartauth's SELinux module is not loaded, so no login screen can reach the daemon",
            _SET_UP,
        )


def check_edition(root: Path, socket: Path) -> None:
    check(root, socket)
    if is_missing(root, socket):
        raise Unavailable("the SELinux module that is loaded is from another release", _SET_UP)


def _label(socket: Path) -> bytes | None:
    """Only root may list modules, but anyone can see what this one does to the socket."""
    with suppress(OSError):
        if _LABEL in (label := os.getxattr(socket, "security.selinux")):
            return label
    return None


def _is_unknown(root: Path, context: bytes) -> bool:
    """To the policy that is loaded. A user who may not ask is told nothing."""
    try:
        with (root / "sys/fs/selinux/context").open("r+b", buffering=0) as kernel:
            kernel.write(context)
    except OSError as error:
        return error.errno == errno.EINVAL
    return False
