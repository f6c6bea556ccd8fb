"""lock and reload."""

from enum import StrEnum
from typing import Annotated

from typer import Argument

from heartauthd.cli import options, terminal
from heartauthd.common.locations import Home


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


def lock(
    switch: Annotated[Switch, Argument(metavar="on|off", case_sensitive=False)],
    user: options.User = None,
) -> None:
    """Turn the continuous lock on or off: the session locks when you leave."""
    import asyncio
    import grp
    import pwd

    from heartauthd.common import edits
    from heartauthd.common.errors import Refused
    from heartauthd.common.groups import is_group
    from heartauthd.frontend import opening
    from heartauthd.install.lock_setting import reasons_to_lock, switching
    from heartauthd.ipc import protocol
    from heartauthd.ipc.client import Client, daemon_runs

    name, home = opening.user_or_caller(user), Home.for_daemon()
    edits.apply(planned := switching(home.config, name, switch is Switch.ON))
    reasons = reasons_to_lock(home.config, name)
    if daemon_runs(home.socket):
        client = Client(home.socket)
        if planned or (name in asyncio.run(client.ask(protocol.Hello())).lock_users) != bool(
            reasons
        ):
            asyncio.run(client.ask(protocol.Reload()))
    else:
        terminal.note("No daemon is running. It will take this when it starts.")
    if reasons and switch is Switch.OFF:
        raise Refused(
            f"the continuous lock stays on for {name}: {'; '.join(reasons)}",
            "Change that, and run `sudo heartauth reload`.",
        )
    why = f": {'; '.join(reasons)}" * bool(reasons and not planned)
    terminal.say(f"The continuous lock is {'' if planned else 'already '}{switch} for {name}{why}.")
    try:
        grp.getgrnam(name[1:]) if is_group(name) else pwd.getpwnam(name)
    except KeyError:
        kind = "group" if is_group(name) else "user"
        terminal.note(f"warning: this machine has no {kind} {name!r}")


def reload() -> None:
    """Have the daemon read its settings again. No wear ends, and a bad file changes nothing."""
    import asyncio

    from heartauthd.frontend import opening
    from heartauthd.ipc import protocol

    asyncio.run(opening.daemon().ask(protocol.Reload()))
    terminal.say("The daemon has taken the settings.")
