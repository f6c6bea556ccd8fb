"""monitor, pause, resume and desk."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from heartauthd.cli import options, terminal, times
from heartauthd.common.status import Change
from heartauthd.common.text import note, say
from heartauthd.common.vocabulary import SET_UP
from heartauthd.frontend import opening
from heartauthd.ipc.protocol import Desk, List, Monitor, Pause, Rehearse, Status

_SIMULATED_WEAR_S = 600.0
_MONITORING = (
    "Each change appears below, until you press Ctrl-C. `locked` means that the screen locks, "
    "if the continuous lock is on and not paused."
)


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

    def show(change: Change) -> None:
        if json:
            return terminal.say_json(change)
        which = f"{change.device}: " if change.device and len(devices) > 1 else ""
        why = f"away: {change.reason}" if change.away else change.reason
        say(f"{change.time:9.1f} s  {change.state:<7}  {which}{why}")

    name = opening.user_or_caller(user)
    backend = opening.backend()
    choice = opening.SourceChoice(source, None, start, duration, channel, rate, signal, time)
    enrolled = backend.run(List(name))
    devices = [each for each in enrolled if each.address]
    if choice.is_live:
        live = choice.live()
        if enrolled and not devices:
            note(f"Only a recording is enrolled, so no device is followed. {SET_UP}")
        elif enrolled and not json:
            note(_MONITORING)
        return backend.run(Monitor(name, live), on_news=show)
    if choice.is_simulated:
        note("This wearer is simulated.")
        choice = replace(choice, duration_s=duration or _SIMULATED_WEAR_S)
    backend.run(Rehearse(name), choice.recorded(enrolled), show)


def pause(
    user: options.User = None,
    length: Annotated[
        str | None,
        Option("--for", metavar="TIME", help="End by itself, as after 1h, 30m or 1h30m."),
    ] = None,
) -> None:

    from heartauthd.pam.files import enabled_services  # `resume` need not wait for it.

    for_s = None if length is None else times.pause_s(length)
    name = opening.user_or_caller(user)
    found = opening.daemon().run(Pause(name, True, for_s))
    until = terminal.naming(name, terminal.end_of_pause(found.paused_until))
    say(f"Paused: the wearable neither unlocks nor locks until {until}.")
    if found.devices:
        say("heartauth disconnects from it and reads no signal, so it is free for a phone.")
    enabled = enabled_services(Path("/"))
    required = [service for service, words in enabled.items() if "require" in words]
    if required and name != "root":  # PAM's lines exempt root.
        note(
            f"warning: the wearable is a second factor for {', '.join(required)}, so even the "
            f"right password is refused there until {until}."
        )


def resume(user: options.User = None) -> None:

    daemon = opening.daemon()
    name = opening.user_or_caller(user)
    was_paused = daemon.run(Status(name)).paused
    found = daemon.run(Pause(name, False))
    say("Resumed." if was_paused else "There was no pause to end.")
    if was_paused and found.devices:
        say("heartauth is reconnecting to the wearable.")
        hint = "`heartauth status` shows when it is ready, or if your password is needed."
        say(terminal.naming(name, hint))


def desk(user: options.User = None) -> None:

    for label in opening.daemon().run(Desk(opening.user_or_caller(user))):
        say(f"heartauth is learning how strong the signal of {label} is here.")
    say("Stay for ten seconds. Then lock the screen, and unlock it with your password.")
