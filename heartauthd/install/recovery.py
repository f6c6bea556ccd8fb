"""What `heartauth` still does once the Python that scripts/install used is gone.

The libraries were built for the old Python, so this imports only the standard library. Uninstalling
uses it for the same reason.
"""

import argparse
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import NoReturn

from heartauthd.common.edits import apply
from heartauthd.common.errors import BadInput, HeartauthError, Refused, Unavailable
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
            edits = service.removal(root)
        case ["pam", "disable"] if given.all:
            edits = pam_files.disabling_all(root)
        case ["pam", "disable", name] if not given.all:
            edits = pam_files.disabling(root, name)
        case _:
            raise BadInput("name one service, or give --all")
    print("\n".join(line for edit in edits for line in edit.shown()) or "Nothing to change.")
    if given.dry_run or not edits:
        return
    if not given.yes and sys.stdin.isatty() and input("Make these changes? [y/N]: ")[:1] != "y":
        raise BadInput("nothing was changed")
    if given.command == ["setup"]:
        service.remove(root, edits)
    else:
        apply(edits)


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
    except (KeyboardInterrupt, EOFError):
        return 130
    return 0


if __name__ == "__main__":
    if sys.argv[1:2] == ["holds-unexported-passkeys"]:
        sys.exit(0 if holds_unexported_passkeys(Path(sys.argv[2])) else 1)
    sys.exit(main(sys.prefix, sys.argv[1:]))
