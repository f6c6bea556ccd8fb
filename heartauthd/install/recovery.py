"""What `heartauth` still does once the Python that scripts/install used is gone.

The libraries were built for the old Python, so this imports only the standard library. Uninstalling
uses it for the same reason, and the ordinary commands share its ways out.
"""

import argparse
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import NoReturn

from heartauthd.common import edits
from heartauthd.common.errors import BadInput, HeartauthError, Refused, Unavailable
from heartauthd.common.text import say
from heartauthd.install import service
from heartauthd.install.installation import INSTALLER
from heartauthd.pam import files as pam_files

_PYTHON_MISMATCH = Unavailable(
    "the system's Python was upgraded, so heartauth neither unlocks nor locks",
    "It mends itself once the machine is online, or when you run `sudo heartauth repair`.",
)


def repair(prefix: Path) -> NoReturn:
    """Becomes the installer, of which the installation keeps a copy."""
    script = prefix / INSTALLER
    if not script.exists():
        remedy = "Install it again as you did before, with apt or pip."
        raise BadInput("only what scripts/install made can be repaired", remedy)
    if os.geteuid():
        raise Refused("repairing needs root", "Run `sudo heartauth repair`.")
    os.execv(script, [str(script), "--root", str(prefix.parents[1])])


def holds_unexported_passkeys(data: Path) -> bool:
    """Purging such a store would cost someone their accounts."""
    uri = f"{(data / 'heartauth.db').absolute().as_uri()}?mode=rw"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            return bool(database.execute("SELECT 1 FROM passkeys WHERE NOT backed_up").fetchone())
    except sqlite3.DatabaseError as error:  # Unless it is busy, it has no passkeys to be had.
        return error.sqlite_errorcode == sqlite3.SQLITE_BUSY


def undo_setup(root: Path, dry_run: bool, yes: bool) -> None:
    planned = service.removal(root)
    if edits.agreed(planned, dry_run, yes):
        service.remove(root, planned)
        say("Removed the service. Its user and /var/lib/heartauth are kept.")


def disable_pam(root: Path, name: str | None, everywhere: bool, dry_run: bool, yes: bool) -> None:
    if everywhere == (name is not None):
        raise BadInput("name one service, or give --all")
    planned = pam_files.disabling_all(root) if name is None else pam_files.disabling(root, name)
    if edits.agreed(planned, dry_run, yes):
        edits.apply(planned)
        say("Disabled.")


def _change(words: list[str]) -> None:
    parser = argparse.ArgumentParser("heartauth")
    parser.add_argument("command", nargs="+")
    parser.add_argument("--root", type=Path, default=Path("/"))
    for flags in (["--all"], ["--undo"], ["--dry-run"], ["--yes", "-y"]):
        parser.add_argument(*flags, action="store_true")
    given = parser.parse_intermixed_args(words)
    root = given.root.resolve()
    match given.command:
        case ["setup"]:
            undo_setup(root, given.dry_run, given.yes)
        case ["pam", "disable"]:
            disable_pam(root, None, given.all, given.dry_run, given.yes)
        case ["pam", "disable", name]:
            disable_pam(root, name, given.all, given.dry_run, given.yes)
        case _:
            parser.error("too many arguments")


def _notify() -> int:
    """Its unit runs it again until a notification server has taken this."""
    name = "org.freedesktop.Notifications"
    notice = ["heartauth", "0", "dialog-password", "heartauth is off", str(_PYTHON_MISMATCH)]
    notice += ["0", "0", "0"]  # No actions, no hints, and no time limit.
    method = [name, "/org/freedesktop/Notifications", name, "Notify", "susssasa{sv}i"]
    return subprocess.call(["busctl", "--user", "--quiet", "call", *method, *notice])


def main(prefix: str, words: list[str]) -> int:
    try:
        if words == ["repair"]:
            repair(Path(prefix))
        if words == ["notify"]:
            return _notify()
        if words[:2] not in (["pam", "disable"], ["setup", "--undo"]):
            raise _PYTHON_MISMATCH
        _change(words)
    except HeartauthError as error:
        print(f"heartauth: {error}", file=sys.stderr)
        return error.exit_code
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    if sys.argv[1:2] == ["holds-unexported-passkeys"]:
        sys.exit(0 if holds_unexported_passkeys(Path(sys.argv[2])) else 1)
    sys.exit(main(sys.prefix, sys.argv[1:]))
