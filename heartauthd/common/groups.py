"""Users and their groups, by the system's name service (NSS). A look-up can take any time."""

import grp
import os
import pwd
from collections.abc import Collection

from heartauthd.common.errors import BadInput

# For each `@group`, whether the user is in it. One of which that cannot be told is left out.
Membership = dict[str, bool]
_NOT_FOUND = (KeyError, ValueError, OSError)


def is_group(name: str) -> bool:
    return name.startswith("@")


def exists(name: str) -> bool:
    """Whether this machine knows the user or the `@group`."""
    try:
        if is_group(name):
            grp.getgrnam(name[1:])
        else:
            pwd.getpwnam(name)
    except _NOT_FOUND:
        return False
    return True


def check_exists(name: str) -> None:
    """Work for a misspelt name would look done, and do nothing for whoever was meant."""
    if not exists(name):
        raise BadInput(
            f"this machine has no {'group' if is_group(name) else 'user'} {name!r}",
            "Nothing was changed. Check the name, and the directory service if you use one.",
        )


def membership(user: str, groups: Collection[str]) -> Membership:
    """Primary and supplementary groups count.

    A name that is not found says nothing of who is a member. It may be misspelt, and NSS reports
    a directory that is down as if it held nobody.
    """
    found: Membership = {}
    if not groups:
        return found
    try:
        gids = os.getgrouplist(user, pwd.getpwnam(user).pw_gid)
    except _NOT_FOUND:
        return found
    for group in groups:
        try:
            entry = grp.getgrnam(group[1:])
        except _NOT_FOUND:
            continue
        found[group] = entry.gr_gid in gids or user in entry.gr_mem
    return found
