"""Turns a user's continuous lock on or off in config.toml, and leaves the rest of it as it is."""

from dataclasses import replace
from pathlib import Path

import tomlkit

from heartauthd.common.config import config_files, load_config, load_file
from heartauthd.common.edits import Content, Edit, content_of, edits_towards
from heartauthd.common.groups import is_group, membership
from heartauthd.common.tomlfile import decoded


def switching(path: Path, user: str, on: bool) -> list[Edit]:
    """No drop-in is ever edited, so the lock may stay on. `reasons_to_lock` tells."""
    config = load_config(path)
    if config.is_among(config.lock.users, user) if on else user not in load_file(path).lock.users:
        return []
    path = path.resolve()  # A link to it stays a link.
    content = content_of(path) or Content("")
    document = tomlkit.parse(decoded(content.text.encode(errors="surrogateescape")))
    if "lock" not in document:
        document["lock"] = tomlkit.table()
    users = document["lock"].setdefault("users", tomlkit.array())
    if on:
        users.append(user)
    while not on and user in users:
        users.remove(user)
    return edits_towards({path: replace(content, text=document.as_string())})


def reasons_to_lock(path: Path, user: str) -> list[str]:
    """Each entry of `[lock] users` that holds for the user, in words that name its file."""
    found = []
    for file in config_files(path):
        names = load_file(file).lock.users
        known = membership(user, groups := [n for n in names if is_group(n) and n != user])
        found += [f"{file} names them"] * (user in names)
        for group in groups:
            if known.get(group, True):
                which = "which they are in" if group in known else "which cannot be looked up"
                found.append(f"{file} names the group {group}, {which}")
    return found
