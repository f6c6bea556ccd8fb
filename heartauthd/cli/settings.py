"""lock and reload."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from heartauthd.cli import options, terminal
from heartauthd.common import groups
from heartauthd.common.errors import Refused
from heartauthd.common.locations import Home

if TYPE_CHECKING:
    from heartauthd.install.lock_setting import Switched


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


def lock(
    switch: Annotated[Switch, Argument(metavar="on|off", case_sensitive=False)],
    user: options.User = None,
) -> None:
    """Turn the continuous lock on or off: the session locks when you leave."""
    from heartauthd.frontend import opening

    name = opening.user_or_caller(user)
    changed, reasons = set_for(name, "lock", on=switch is Switch.ON)
    if changed:
        terminal.say(f"The continuous lock is {switch} for {name}.")
    else:
        why = f": {reasons}" if reasons else ""
        terminal.say(f"The continuous lock is already {switch} for {name}{why}.")


def set_for(name: str, table: "Switched", on: bool) -> tuple[bool, str]:
    """Returns whether config.toml was changed, and why the setting is on for them now, if it is."""
    from heartauthd.install import lock_setting
    from heartauthd.ipc import protocol
    from heartauthd.ipc.client import running_daemon

    home = Home.for_daemon()
    changed = lock_setting.switch(home.config, name, on, table)
    if not groups.exists(name):  # Its account may be yet to come.
        kind = "group" if groups.is_group(name) else "user"
        terminal.note(f"warning: this machine has no {kind} {name!r}")
    reasons = "; ".join(lock_setting.reasons_on(home.config, name, table))
    if daemon := running_daemon(home):
        # Only root may reload, and anyone may be told that their lock is as they want it.
        is_locking = name in daemon.run(protocol.Hello()).lock_users
        if changed or table != "lock" or is_locking != bool(reasons):
            daemon.run(protocol.Reload())
    else:
        terminal.note("No daemon is running. It will take this when it starts.")
    if reasons and not on:
        stays = "the continuous lock stays" if table == "lock" else "passkeys stay"
        remedy = "Change that, and run `sudo heartauth reload`."
        raise Refused(f"{stays} on for {name}: {reasons}", remedy)
    return changed, reasons


def reload() -> None:
    """Have the daemon read its settings again. No wear ends, and a bad file changes nothing."""
    from heartauthd.common.config import load_config
    from heartauthd.frontend import opening
    from heartauthd.ipc import protocol

    opening.daemon().run(protocol.Reload())
    terminal.say("The daemon has taken the settings.")
    for name in load_config(Home.for_daemon().config).unknown_names():
        if groups.is_group(name):
            terminal.note(
                f"warning: this machine has no group {name!r}. Until it has, the settings that "
                "name it take their safe side for everyone."
            )
        else:
            terminal.note(f"warning: this machine has no user {name!r}")
