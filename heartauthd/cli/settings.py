"""lock and reload."""

from enum import StrEnum
from typing import Annotated

from typer import Argument

from heartauthd.cli import options
from heartauthd.common import groups
from heartauthd.common.config import load_config
from heartauthd.common.errors import Refused
from heartauthd.common.locations import Home
from heartauthd.common.text import note, say
from heartauthd.frontend import opening
from heartauthd.install import lock_setting
from heartauthd.ipc import protocol
from heartauthd.ipc.client import running_daemon


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


def lock(
    switch: Annotated[Switch, Argument(metavar="on|off", case_sensitive=False)],
    user: options.User = None,
) -> None:

    name = opening.user_or_caller(user)
    changed, reasons = set_for(name, "lock", on=switch is Switch.ON)
    if changed:
        say(f"The continuous lock is {switch} for {name}.")
    else:
        why = f": {reasons}" if reasons else ""
        say(f"The continuous lock is already {switch} for {name}{why}.")


def set_for(name: str, table: lock_setting.Switched, on: bool) -> tuple[bool, str]:
    """Returns whether config.toml was changed, and why the setting is on for them now, if it is."""

    home = Home.for_daemon()
    changed = lock_setting.switch(home.config, name, on, table)
    if not groups.exists(name):  # Its account may be yet to come.
        kind = "group" if groups.is_group(name) else "user"
        note(f"warning: this machine has no {kind} {name!r}")
    reasons = "; ".join(lock_setting.reasons_on(home.config, name, table))
    if daemon := running_daemon(home):
        # Only root may reload, and anyone may be told that their lock is as they want it.
        is_locking = name in daemon.run(protocol.Hello()).lock_users
        if changed or table != "lock" or is_locking != bool(reasons):
            daemon.run(protocol.Reload())
    else:
        note("No daemon is running. It will take this when it starts.")
    if reasons and not on:
        stays = "the continuous lock stays" if table == "lock" else "passkeys stay"
        remedy = "Change that, and run `sudo heartauth reload`."
        raise Refused(f"{stays} on for {name}: {reasons}", remedy)
    return changed, reasons


def reload() -> None:

    opening.daemon().run(protocol.Reload())
    say("The daemon has taken the settings.")
    for name in load_config(Home.for_daemon().config).unknown_names():
        if groups.is_group(name):
            note(
                f"warning: this machine has no group {name!r}. Until it has, the settings that "
                "name it take their safe side for everyone."
            )
        else:
            note(f"warning: this machine has no user {name!r}")
