"""status, monitor, log, pause, resume, guard and notify."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.cli import options, terminal

if TYPE_CHECKING:
    from heartauthd.common.events import Change
    from heartauthd.common.results import Status

_SIMULATED_WEAR_S = 600.0


def status(
    user: options.User = None,
    json: options.Json = False,
    follow: Annotated[
        bool, Option("--follow", help="Print it again whenever it changes, for a status bar.")
    ] = False,
) -> None:
    """Show each device, its battery and its wear, and whether it can unlock."""
    import asyncio

    from heartauthd.cli import following, opening

    name, show = opening.user_or_caller(user), terminal.say_json if json else _show_status

    async def keep_showing() -> None:
        async for found in following.statuses(name):
            show(found)

    if follow:
        return asyncio.run(keep_showing())
    show(asyncio.run(opening.daemon().status(name)))


def _show_status(found: "Status") -> None:
    terminal.say(f"{found.user}: {'can' if found.trusted else 'cannot'} unlock: {found.reason}")
    lock = "off" if not found.lock else "paused" if found.paused else "on"
    terminal.say(f"continuous lock: {lock}; failed matches in a row: {found.failures}")
    for device in found.devices:
        facts = [
            "connected" if device.connected else "not connected",
            "bonded" if device.bonded else "not bonded",
        ]
        facts += [] if device.battery is None else [f"battery {device.battery} %"]
        facts += [f"{device.heart_rate_bpm:.0f} bpm"] if device.heart_rate_bpm else []
        facts += ["resting"] if device.connected and not device.streaming else []
        facts += [] if device.strength_dbm is None else [f"signal {device.strength_dbm:.0f} dBm"]
        facts += [] if device.desk_dbm is None else [f"at the desk {device.desk_dbm:.0f} dBm"]
        terminal.say(f"{device.model} {device.address}: {', '.join(facts)}")
        terminal.say(f"  {device.state}: {device.reason}")
        if device.away:
            terminal.say(f"  away: {device.away}")
        if device.warning:
            terminal.say(f"  warning: {device.warning}")


def monitor(
    user: options.User = None,
    source: options.Source = "ble",
    start: options.Start = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    json: options.Json = False,
    signal: options.Signal = None,
) -> None:
    """Print each change of a wear's state. On a recording it is a dry run."""
    import asyncio

    from heartauthd.cli import opening

    def show(change: "Change") -> None:
        if json:
            terminal.say_json(change)
        else:
            terminal.say(f"{change.time:9.1f} s  {change.state:<7}  {change.reason}")

    name, backend = opening.user_or_caller(user), opening.backend()
    choice = opening.SourceChoice(source, None, start, duration, channel, rate, signal)
    if choice.is_live:
        return asyncio.run(backend.monitor(name, choice.live(), show))
    if choice.is_simulated:
        terminal.note("This wear is simulated.")
        choice = replace(choice, duration_s=duration or _SIMULATED_WEAR_S)
    asyncio.run(backend.rehearse(name, choice.recorded(asyncio.run(backend.summaries(name))), show))


def log(
    user: Annotated[str | None, Argument(help="Defaults to everyone whom you may see.")] = None,
    count: Annotated[
        int, Option("--count", "-n", min=1, max=10_000, help="How many entries.")
    ] = 50,
    json: options.Json = False,
) -> None:
    """Show the audit trail of the daemon's decisions."""
    import asyncio

    from heartauthd.cli import opening

    entries = asyncio.run(opening.backend().trail(user and opening.user_or_caller(user), count))
    if json:
        terminal.say_json(entries)
    elif entries:
        rows = [(terminal.date(e.time), e.user, e.event, e.detail) for e in entries]
        terminal.table(("TIME", "USER", "EVENT", "DETAIL"), rows)
    else:
        terminal.note("The audit trail is empty.")


def pause(user: options.User = None) -> None:
    """Stop unlocking and locking, until `resume`."""
    _set_paused(user, True)
    terminal.say("Paused: the wearable neither unlocks nor locks until `heartauth resume`.")


def resume(user: options.User = None) -> None:
    """Unlock and lock again, after `pause`."""
    _set_paused(user, False)
    terminal.say("Resumed.")


def _set_paused(user: str | None, paused: bool) -> None:
    import asyncio

    from heartauthd.cli import opening

    asyncio.run(opening.daemon().pause(opening.user_or_caller(user), paused))


def guard(
    command: Annotated[
        list[str], Argument(help="The locker, as in `heartauth guard -- swaylock -f`.")
    ],
) -> None:
    """Run a lock command when you leave or your wear ends, for desktops that ignore logind."""
    import asyncio

    from heartauthd.cli import opening
    from heartauthd.cli.guard import Guard
    from heartauthd.common.locations import Home
    from heartauthd.ipc.client import Client

    client = Client(Home.for_commands().socket)
    asyncio.run(Guard(client, opening.user_or_caller(None), command, terminal.note).run())


def notify() -> None:
    """Send desktop notifications: a low battery, why it locked, why the password is needed."""
    import asyncio

    from heartauthd.cli import notifications, opening

    asyncio.run(notifications.run(opening.user_or_caller(None)))
