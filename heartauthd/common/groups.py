"""Which groups a user is in, by the system's name service (NSS). A look-up can take any time."""

import grp
import os
import pwd
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

NSSWITCH = Path("/etc/nsswitch.conf")
_LOCAL_SOURCES = {"files", "systemd", "altfiles"}
# For each `@group`, whether the user is in it. One of which that cannot be told is left out.
Membership = dict[str, bool]


def is_group(name: str) -> bool:
    return name.startswith("@")


def membership(user: str, groups: Collection[str]) -> Membership:
    """Primary and supplementary groups count.

    NSS reports a directory that is down as if it held nobody. So where the machine uses one, a
    user or a group that is not found says nothing of who is a member.
    """
    gids = None
    with suppress(KeyError, ValueError, OSError):
        gids = os.getgrouplist(user, pwd.getpwnam(user).pw_gid) if groups else None
    found: Membership = {}
    for group in groups:
        entry = None
        with suppress(KeyError, ValueError, OSError):
            entry = grp.getgrnam(group[1:])
        if entry and gids is not None:
            found[group] = entry.gr_gid in gids or user in entry.gr_mem
        elif not _uses_a_directory():
            found[group] = False
    return found


def _uses_a_directory() -> bool:
    try:
        text = NSSWITCH.read_text(errors="replace")
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    lines = re.findall(r"^\s*(?:passwd|group|initgroups)\s*:([^#\n]*)", text, re.MULTILINE)
    return not _LOCAL_SOURCES.issuperset(re.sub(r"\[.*?\]", " ", " ".join(lines)).split())
