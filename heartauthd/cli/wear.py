"""status, monitor, log, pause, resume, guard and notify."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput
from heartauthd.common.locations import Home
from heartauthd.common.words import plainly

if TYPE_CHECKING:
    from heartauthd.common.events import Change
    from heartauthd.common.status import DeviceStatus, Status

_SIMULATED_WEAR_S = 600.0
_UNITS_S = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def status(
    user: options.User = None,
    json: options.Json = False,
    follow: Annotated[
        bool, Option("--follow", help="Print it again whenever it changes, for a status bar.")
    ] = False,
) -> None:
    """Show whether your wearable can unlock and lock, and if not, why."""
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
    if found.paused:
        until = terminal.end_of_pause(found.paused_until)
        terminal.say(f"PAUSED until {until}: the screen will NOT lock when you leave.")
    can = "can" if found.trusted else "cannot"
    terminal.say(f"{found.user}: {can} unlock: {plainly(found.reason)}")
    lock = "on" if found.guarded else "on, but not armed until the device is worn and trusted"
    lock = "off" if not found.lock else "paused" if found.paused else lock
    failures = f"; failed matches in a row: {found.failures}" * bool(found.failures)
    terminal.say(f"continuous lock: {lock}{failures}")
    if found.second_factor_failures:
        terminal.say(f"failed matches in a row at a second factor: {found.second_factor_failures}")
    for warning in found.warnings:
        terminal.say(f"warning: {warning}")
    if found.refused_because:
        terminal.say(f"the last unlock was refused: {plainly(found.refused_because)}")
    for device in found.devices:
        _show_device(device)


def _show_device(device: "DeviceStatus") -> None:
    facts = ["connected" if device.connected else "not connected"]
    facts += [
        ("paired" if device.bonded else "not paired") if device.can.proves_wear else "lock only"
    ]
    facts += [] if device.battery is None else [f"battery {device.battery} %"]
    facts += [f"{device.heart_rate_bpm:.0f} bpm"] if device.heart_rate_bpm else []
    facts += ["resting"] if device.connected and not device.streaming else []
    facts += [] if device.strength_dbm is None else [f"signal {device.strength_dbm:.0f} dBm"]
    facts += [] if device.desk_dbm is None else [f"at the desk {device.desk_dbm:.0f} dBm"]
    terminal.say(f"{device.model} {device.address}: {', '.join(facts)}")
    state = "armed" if device.state == "trusted" and not device.can.proves_wear else device.state
    terminal.say(f"  {state}: {plainly(device.reason)}")
    if days := device.days_learnt:
        terminal.say(
            f"  has learnt your heart on {days} day{'s' * (days > 1)}; it gets better with each "
            "day on which you type your password wearing it"
        )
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
    time: options.Time = None,
) -> None:
    """Print when the device is put on, trusted and gone. On a recording it is a dry run."""
    import asyncio

    from heartauthd.cli import opening

    def show(change: "Change") -> None:
        if json:
            terminal.say_json(change)
        else:
            terminal.say(f"{change.time:9.1f} s  {change.state:<7}  {plainly(change.reason)}")

    name, backend = opening.user_or_caller(user), opening.backend()
    choice = opening.SourceChoice(source, None, start, duration, channel, rate, signal, time=time)
    if choice.is_live:
        return asyncio.run(backend.monitor(name, choice.live(), show))
    if choice.is_simulated:
        terminal.note("This wearer is simulated.")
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


def pause(
    user: options.User = None,
    length: Annotated[
        str | None,
        Option("--for", metavar="TIME", help="End by itself, as after 1h, 30m or 1h30m."),
    ] = None,
) -> None:
    """Stop unlocking and locking, for a time or until `resume`."""
    ends = _set_paused(user, True, None if length is None else _seconds(length)).paused_until
    until = terminal.end_of_pause(ends)
    terminal.say(f"Paused: the wearable neither unlocks nor locks until {until}.")


def _seconds(text: str) -> float:
    part = r"(\d{1,9}(?:\.\d+)?) ?(d|h|m(?:in)?|s) ?"
    parts = re.findall(part, text.lower()) if re.fullmatch(f"(?:{part})+", text.lower()) else []
    seconds = sum(float(number) * _UNITS_S[unit[0]] for number, unit in parts)
    if not 0 < seconds <= 366 * _UNITS_S["d"]:
        raise BadInput(
            f"{text[:40]!r} is not a time of up to a year", "Write it as 1h, 30m or 90s."
        )
    return seconds


def resume(user: options.User = None) -> None:
    """Unlock and lock again, after `pause`."""
    _set_paused(user, False)
    terminal.say("Resumed.")


def _set_paused(user: str | None, paused: bool, for_s: float | None = None) -> "Status":
    import asyncio

    from heartauthd.cli import opening

    return asyncio.run(opening.daemon().pause(opening.user_or_caller(user), paused, for_s))


def guard(
    command: Annotated[
        list[str] | None,
        Argument(help="As in `heartauth guard -- swaylock -f`. Defaults to an installed locker."),
    ] = None,
) -> None:
    """Run a locker when you leave or take the device off, for desktops that ignore logind."""
    import asyncio

    from heartauthd.cli import opening
    from heartauthd.cli.guard import Guard
    from heartauthd.ipc.client import Client

    client = Client(Home.for_commands().socket)
    asyncio.run(Guard(client, opening.user_or_caller(None), command or (), terminal.note).run())


def notify() -> None:
    """Send desktop notifications, and lock the screen if the desktop failed to."""
    import asyncio

    from heartauthd.cli import notifications, opening

    asyncio.run(notifications.run(opening.user_or_caller(None)))
