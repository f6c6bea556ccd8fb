"""Turns a user's continuous lock on or off in config.toml, and leaves the rest of it as it is."""

from dataclasses import replace
from pathlib import Path

import tomlkit

from heartauthd.common.config import load_config
from heartauthd.common.edits import Content, Edit, content_of, edits_towards
from heartauthd.common.tomlfile import decoded


def switching(path: Path, user: str, on: bool) -> list[Edit]:
    path = path.resolve()  # A link to it stays a link.
    if (user in load_config(path).lock.users) == on:
        return []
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
