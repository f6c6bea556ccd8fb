"""The arguments of status, monitor, log, pause, resume, desk, guard and notify."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.cli import on_behalf, options, terminal
from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import SET_UP

if TYPE_CHECKING:
    from heartauthd.common.events import Change

_SIMULATED_WEAR_S = 600.0
_MONITORING = (
    "Each change appears below, until you press Ctrl-C. `locked` means that the screen locks, "
    "if the continuous lock is on and not paused."
)


def status(
    user: options.User = None,
    json: options.Json = False,
    follow: Annotated[
        bool, Option("--follow", help="Print it again whenever it changes, for a status bar.")
    ] = False,
    everyone: Annotated[
        bool, Option("--all", help="List every enrolled user whom you may see. Root sees all.")
    ] = False,
) -> None:
    """Show whether your wearable can unlock and lock, and if not, why."""
    import asyncio

    from heartauthd.cli import overview, status_text
    from heartauthd.frontend import opening
    from heartauthd.ipc.protocol import Status

    if everyone:
        if user is not None:
            raise BadInput("--all shows every user, so it takes no USER", "Leave one of them out.")
        if follow:
            remedy = "To keep all in view, run `watch heartauth status --all`."
            raise BadInput("--follow follows one user, so it cannot go with --all", remedy)
        return overview.show(overview.statuses(opening.daemon()), json)
    name = opening.user_or_caller(user)
    show = terminal.say_json if json else status_text.show

    async def keep_showing() -> None:
        async for found in status_text.statuses(name):
            show(found)
            if not json:
                terminal.say("-" * 40)

    if follow:
        return asyncio.run(keep_showing())
    show(opening.daemon().run(Status(name)))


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
    from heartauthd.frontend import opening
    from heartauthd.ipc.protocol import List, Monitor, Rehearse

    def show(change: "Change") -> None:
        if json:
            return terminal.say_json(change)
        which = f"{change.device}: " if change.device and len(devices) > 1 else ""
        why = f"away: {change.reason}" if change.away else change.reason
        terminal.say(f"{change.time:9.1f} s  {change.state:<7}  {which}{why}")

    name = opening.user_or_caller(user)
    backend = opening.backend()
    choice = opening.SourceChoice(source, None, start, duration, channel, rate, signal, time)
    enrolled = backend.run(List(name))
    devices = [each for each in enrolled if each.address]
    if choice.is_live:
        live = choice.live()
        if enrolled and not devices:
            terminal.note(f"Only a recording is enrolled, so no device is followed. {SET_UP}")
        elif enrolled and not json:
            terminal.note(_MONITORING)
        return backend.run(Monitor(name, live), on_news=show)
    if choice.is_simulated:
        terminal.note("This wearer is simulated.")
        choice = replace(choice, duration_s=duration or _SIMULATED_WEAR_S)
    backend.run(Rehearse(name), choice.recorded(enrolled), show)


def log(
    user: options.UserOrAll = None,
    count: Annotated[
        int | None,
        Option(
            "--count",
            "-n",
            min=1,
            max=10_000,
            help="Only so many of the latest entries. Defaults to 50, and with --since to all.",
        ),
    ] = None,
    json: options.Json = False,
    since: Annotated[
        str | None,
        Option(metavar="TIME", help="From this time on: 2h, 7d, today, 2026-03-01 or an ISO time."),
    ] = None,
    event: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Only this event, such as unlock-refused. May be repeated."),
    ] = None,
) -> None:
    """Show what was unlocked, refused and locked, and why."""
    from heartauthd.cli import trail

    trail.show(user, count, since, event or (), json)


def pause(
    user: options.User = None,
    length: Annotated[
        str | None,
        Option("--for", metavar="TIME", help="End by itself, as after 1h, 30m or 1h30m."),
    ] = None,
) -> None:
    """Stop unlocking and locking, and free the device for a phone."""
    from heartauthd.cli import times
    from heartauthd.frontend import opening
    from heartauthd.ipc.protocol import Pause

    for_s = None if length is None else times.pause_s(length)
    name = opening.user_or_caller(user)
    found = opening.daemon().run(Pause(name, True, for_s))
    until = on_behalf.naming(name, terminal.end_of_pause(found.paused_until))
    terminal.say(f"Paused: the wearable neither unlocks nor locks until {until}.")
    if found.devices:
        terminal.say(
            "heartauth disconnects from it and reads no signal, so it is free for a phone."
        )
    if name != "root":  # PAM's lines exempt root.
        _warn_of_second_factor(until)


def _warn_of_second_factor(until: str) -> None:
    from heartauthd.pam.files import enabled_services

    enabled = enabled_services(Path("/"))
    if services := [service for service, words in enabled.items() if "require" in words]:
        terminal.note(
            f"warning: the wearable is a second factor for {', '.join(services)}, so even the "
            f"right password is refused there until {until}."
        )


def resume(user: options.User = None) -> None:
    """Reconnect, unlock and lock again, after `pause`."""
    from heartauthd.frontend import opening
    from heartauthd.ipc.protocol import Pause, Status

    daemon = opening.daemon()
    name = opening.user_or_caller(user)
    was_paused = daemon.run(Status(name)).paused
    found = daemon.run(Pause(name, False))
    terminal.say("Resumed." if was_paused else "There was no pause to end.")
    if was_paused and found.devices:
        terminal.say("heartauth is reconnecting to the wearable.")
        hint = "`heartauth status` shows when it is ready, or if your password is needed."
        terminal.say(on_behalf.naming(name, hint))


def desk(user: options.User = None) -> None:
    """Say that you wear the device at this machine, after the desk has changed. It needs sudo."""
    from heartauthd.frontend import opening
    from heartauthd.ipc.protocol import Desk

    for label in opening.daemon().run(Desk(opening.user_or_caller(user))):
        terminal.say(f"heartauth is learning how strong the signal of {label} is here.")
    terminal.say("Stay for ten seconds. Then lock the screen, and unlock it with your password.")


def guard(
    command: Annotated[
        list[str] | None,
        Argument(help="As in `heartauth guard -- swaylock -f`. Defaults to an installed locker."),
    ] = None,
) -> None:
    """Run a locker when you leave or take the device off, for desktops that ignore logind."""
    import asyncio

    from heartauthd.cli.guard import Guard
    from heartauthd.frontend import opening

    asyncio.run(Guard(opening.user_or_caller(None), command or ()).run())


def notify() -> None:
    """Send desktop notifications, and lock the screen if the desktop failed to."""
    import asyncio

    from heartauthd.cli import notifications
    from heartauthd.frontend import opening

    asyncio.run(notifications.run(opening.user_or_caller(None)))
