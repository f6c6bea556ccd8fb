"""Puts a user on a list of config.toml or takes them off it, and leaves the rest as it is."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Literal

import tomlkit

from heartauthd.common import edits
from heartauthd.common.config import config_files, load_config, load_file
from heartauthd.common.edits import Content, Edit
from heartauthd.common.groups import check_exists, is_group, membership
from heartauthd.common.tomlfile import decoded

# The tables whose `users` a command switches.
Switched = Literal["lock", "passkeys"]


def switch(path: Path, user: str, on: bool, table: Switched = "lock") -> bool:
    """Returns whether the file was changed. No drop-in is ever edited, so the setting may stay
    on: `reasons_on` tells. Any number of commands may do this at once."""
    if on and is_group(user):  # An unknown group would turn the lock on for everyone.
        check_exists(user)
    if not switching(path, user, on, table):
        return False
    with _turn_at(path.resolve()):
        planned = switching(path, user, on, table)
        edits.apply(planned)
    return bool(planned)


def switching(path: Path, user: str, on: bool, table: Switched = "lock") -> list[Edit]:
    """What `switch` would do now."""
    config = load_config(path)
    if on and config.is_among(getattr(config, table).users, user):
        return []
    if not on and user not in getattr(load_file(path), table).users:
        return []
    path = path.resolve()  # A link to it stays a link.
    before = edits.content_of(path)
    content = before or Content("")
    document = tomlkit.parse(decoded(content.text.encode(errors="surrogateescape")))
    if table not in document:
        document[table] = tomlkit.table()
    users = document[table].setdefault("users", tomlkit.array())
    if on:
        users.append(user)
    else:
        while user in users:
            users.remove(user)
    return [Edit(path, before, replace(content, text=document.as_string()))]


def reasons_on(path: Path, user: str, table: Switched = "lock") -> list[str]:
    """Each entry of the table's `users` that holds for the user, in words that name its file."""
    found = []
    for file in config_files(path):
        names = getattr(load_file(file), table).users
        if user in names:
            found.append(f"{file} names them")
        groups = [name for name in names if is_group(name) and not is_group(user)]
        known = membership(user, groups)
        for group in groups:
            if group not in known:
                found.append(f"{file} names the group {group}, which cannot be looked up")
            elif known[group]:
                found.append(f"{file} names the group {group}, which they are in")
    return found


@contextmanager
def _turn_at(path: Path) -> Iterator[None]:
    """The lock is on a private file, because any user could hold one on config.toml itself."""
    lock = path.with_name(f".{path.name}.lock")
    try:
        if not path.parent.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.parent.chmod(0o755)  # Whatever the umask, the daemon must be able to read it.
        while True:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            if os.fstat(descriptor).st_nlink:
                break
            os.close(descriptor)  # The command before this one has removed the file.
    except OSError as error:
        raise edits.failure_at(path, error) from error
    try:
        yield
    finally:
        lock.unlink(missing_ok=True)
        os.close(descriptor)
