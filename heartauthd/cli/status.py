"""`status`: first what works, then what to do next, then each device. `--all` makes a table."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Annotated, NamedTuple

from msgspec.structs import replace
from typer import Option

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput, HeartauthError, NotEnrolled, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.common.text import counted, note, say
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT, SET_UP, START, State
from heartauthd.frontend import opening
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Client

_RECENT_S = 3600.0
_AGAIN_S = 1.0
_IF_NOT_ENROLLED_S = 10.0
_PRESENCE_CODES = ("away-weak", "far", "moving", "strength-unknown", "weaker")
_HEADINGS = ("USER", "UNLOCKS", "LOCK", "DEVICE", "MODEL", "STATE", "BATTERY", "NOTE")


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
    if everyone and user is not None:
        raise BadInput("--all shows every user, so it takes no USER", "Leave one of them out.")
    if everyone and follow:
        remedy = "To keep all in view, run `watch heartauth status --all`."
        raise BadInput("--follow follows one user, so it cannot go with --all", remedy)
    if everyone:
        return show_table(_everyones(opening.daemon()), json)
    name = opening.user_or_caller(user)
    show = terminal.say_json if json else _show

    async def keep_showing() -> None:
        async for found in statuses(name):
            show(found)
            if not json:
                say("-" * 40)

    if follow:
        return asyncio.run(keep_showing())
    show(opening.daemon().run(protocol.Status(name)))


async def statuses(user: str) -> AsyncIterator[Status]:
    """A user's status each time that it changes, through restarts of the daemon. While there is no
    daemon or no enrolment, that is the reason, and there are no devices."""
    client = Client(Home.for_commands().socket)
    before = None
    while True:
        try:
            async for status in client.news(protocol.Follow(user)):
                if status != before:
                    before = status
                    yield status
        except (Unavailable, NotEnrolled) as error:
            is_enrolled = not isinstance(error, NotEnrolled)
            code = "no-daemon" if is_enrolled else "not-enrolled"
            status = replace(Status.without_account(user, error.cause, code), advice=error.remedy)
            if status != before:
                before = status
                yield status
            await asyncio.sleep(_AGAIN_S if is_enrolled else _IF_NOT_ENROLLED_S)


def _everyones(daemon: Client) -> list[Status]:
    """A user whose status cannot be had is listed with the `fault`."""
    found = []
    for user in daemon.run(protocol.Hello()).users:
        try:
            found.append(daemon.run(protocol.Status(user)))
        except NotEnrolled:  # They were removed a moment ago.
            continue
        except HeartauthError as error:
            daemon.run(protocol.Hello())  # This raises if the fault is the daemon's own.
            empty = Status.without_account(user, error.cause)
            found.append(replace(empty, fault=error.cause, remedy=error.remedy or None))
    return found


def _show(status: Status) -> None:
    for line in lines(status):
        say(terminal.naming(status.user, line))


def lines(status: Status) -> Iterator[str]:
    headline, obstacle = _assess(status)
    yield f"{status.user}: {headline}"
    if obstacle.next_step:
        yield f"Next: {obstacle.next_step}"
    if status.devices and not status.paused and not _only_locks(status):
        yield _lock(status)
    yield from _notes(status)
    for device in status.devices:
        yield ""
        yield f"{device.model} {device.address}: {', '.join(_facts(device, status.paused))}"
        if device.fault and device is not obstacle.device:
            yield f"  It cannot work: {device.fault}. {device.remedy or ''}".rstrip()
        yield from (f"  {line}" for line in _about(device, status))


class _Obstacle(NamedTuple):
    """The one thing that most keeps the user's devices from doing their job, if anything does."""

    cause: str = ""
    next_step: str | None = None
    device: DeviceStatus | None = None  # The cause is its fault, which is then not told again.

    @classmethod
    def fault_of(cls, device: DeviceStatus) -> "_Obstacle":
        return cls(device.fault or "", device.remedy, device)


def _assess(status: Status) -> tuple[str, _Obstacle]:
    """The headline, and what is in the way."""
    if status.paused:
        until = terminal.end_of_pause(status.paused_until)
        return (
            f"PAUSED until {until}. Nothing unlocks, and the screen will NOT lock when you leave.",
            _Obstacle(f"paused until {until}", "Run `heartauth resume` to end the pause."),
        )
    if status.fault:
        obstacle = _Obstacle(status.fault, status.remedy)
        return f"your enrolment cannot be used: {status.fault}.", obstacle
    if status.reason_code == "no-device":
        headline = "no wearable is enrolled, only a recording, which can neither unlock nor lock."
        return headline, _Obstacle(status.reason, SET_UP)
    if not status.devices:
        step = SET_UP if status.reason_code == "not-enrolled" else status.advice
        return f"{status.reason}.", _Obstacle(status.reason, step)
    if status.trusted:
        return "your wearable can unlock.", _Obstacle()
    if not _only_locks(status):
        obstacle = _obstacle_to_unlocking(status)
        why = f"you seem to be {obstacle.cause}" if _is_away(status) else obstacle.cause
        return f"your wearable cannot unlock now: {why}.", obstacle
    if not (status.lock and status.guarded):
        obstacle = _obstacle_to_locking(status)
        return f"the screen will not lock when you leave: {obstacle.cause}.", obstacle
    outcome = "so the screen locks when you leave"
    if all(device.away for device in status.devices if device.state is State.TRUSTED):
        outcome = "and you seem to be away from the machine"
    return f"the continuous lock is armed, {outcome}.", _Obstacle()


def _obstacle_to_unlocking(status: Status) -> _Obstacle:
    for device in status.devices:
        if device.fault and (device.fault == status.reason or status.reason_code == "unpaired"):
            return _Obstacle.fault_of(device)
    cause = status.reason
    if status.reason_code == "not-connected":
        cause = "the device is not connected"
    elif status.reason_code == "not-vouched":  # Unless the password is needed, a match is to come.
        cause = status.password_needed or "the heart has not been checked yet"
    elif _is_away(status):
        cause = "away from the machine"
    return _Obstacle(cause, status.advice)


def _obstacle_to_locking(status: Status) -> _Obstacle:
    if not status.lock:
        step = "Run `sudo heartauth start`, which offers to turn the continuous lock on."
        return _Obstacle("the continuous lock is off", step)
    if all(device.fault for device in status.devices):
        return _Obstacle.fault_of(status.devices[0])
    if not any(device.connected for device in status.devices):
        step = "Wear the device near this machine, and have it broadcast its heart rate."
        return _Obstacle("the device is not connected", step)
    advice = status.advice if status.password_needed else "Put the device on, snugly."
    if any(device.state is State.WORN for device in status.devices):
        return _Obstacle("your password is needed once after you put the device on", advice)
    return _Obstacle("the device is not being worn", advice)


def _only_locks(status: Status) -> bool:
    return bool(status.devices) and all(device.lock_only for device in status.devices)


def _is_away(status: Status) -> bool:
    return status.reason_code == "far" or (status.away and status.reason_code in _PRESENCE_CODES)


def _lock(status: Status) -> str:
    if not status.lock:
        return "The continuous lock is off, so the screen does not lock when you leave."
    if status.guarded:
        return "The continuous lock is armed, so the screen locks when you leave."
    return "The continuous lock is on, but locks nothing until your device is worn and trusted."


def _notes(status: Status) -> Iterator[str]:
    # A match counts as failed from its start until it has succeeded.
    failures = status.failures - 1 if status.reason_code == "matching" else status.failures
    if failures > 0 and status.reason_code != "too-many-failures":
        yield f"Heart matches that failed in a row: {failures}. Your password resets that."
    if failures := status.second_factor_failures:
        yield f"Second-factor matches that failed in a row: {failures}."
    why = status.refused_because
    then = status.refused_time
    if why and why != status.reason and then and time.time() - then < _RECENT_S:
        when = time.strftime("%H:%M", time.localtime(then))
        yield f"At {when} the last unlock was refused: {why}."
    if status.notice and time.time() - status.notice.time < _RECENT_S:
        when = time.strftime("%H:%M", time.localtime(status.notice.time))
        yield f"At {when}: {status.notice.title}. {status.notice.body}"
    for warning in status.warnings:
        yield f"Warning: {warning}."


def _condition(device: DeviceStatus, paused: bool) -> str:
    """In a word or two."""
    if paused:
        return "still connected" if device.connected else "disconnected"
    if not device.connected:
        return "not connected"
    if device.state in (State.ABSENT, State.LOCKED):
        return "not worn"
    if device.away:
        return "away"
    return "ready" if device.state is State.TRUSTED and device.lock_only else device.state


def _has_low_battery(device: DeviceStatus) -> bool:
    return device.battery is not None and device.battery <= LOW_BATTERY_PERCENT


def _facts(device: DeviceStatus, paused: bool) -> Iterator[str]:
    is_live = device.connected and not paused
    yield "connected" if is_live else _condition(device, paused)
    if device.lock_only:
        yield "lock only"
    elif not (device.bind_again or device.can.keeps_wear):  # Such a watch needs no pairing.
        yield "paired" if device.bonded else "not paired"
    if device.battery is not None and not _has_low_battery(device):
        when = "" if device.connected else " when last seen"
        yield f"battery {device.battery} %{when}"
    if is_live and device.heart_rate_bpm and device.state in (State.WORN, State.TRUSTED):
        yield f"pulse {device.heart_rate_bpm:.0f} bpm"


def _about(device: DeviceStatus, status: Status) -> Iterator[str]:
    if status.paused:
        yield "It " + ("is about to be" if device.connected else "is") + " free for a phone."
    elif status.reason_code == "logged-out":
        yield "It is free for a phone or another machine."
    elif not device.fault:
        yield from _wear(device)
    if _has_low_battery(device):
        yield f"The battery is low ({device.battery} %). Charge or replace it soon."
    if device.lock_only:
        yield "It can lock the screen, and you always unlock with your password."
    if device.connected and not status.paused and device.strength_dbm is not None:
        usual = "" if device.desk_dbm is None else f" (at your desk, {device.desk_dbm:.0f} dBm)"
        yield f"Its radio signal is {device.strength_dbm:.0f} dBm{usual}."
    if days := device.days_learnt:
        yield (
            f"It has learnt your heart on {counted(days, 'day')}, and learns more on each day "
            "that you type your password wearing it."
        )


def _wear(device: DeviceStatus) -> Iterator[str]:
    reason = device.reason
    is_on = device.state in (State.WORN, State.TRUSTED)
    if not device.connected:
        if is_on:
            yield "The connection has just dropped, and heartauth is trying to get it back."
        elif device.can.keeps_wear and not device.can_beckon:
            yield "If a phone has it, open heartauth in its launcher: this adapter cannot call it."
        elif device.can.keeps_wear:
            yield "It is out of range, or has yet to come over from your phone."
        else:
            yield "It is out of range, switched off, or in use by a phone."
    elif not is_on:
        yield f"It does not count as worn: {reason}."
        if not (device.streaming or device.can.keeps_wear):  # A watch never rests.
            yield "Its sensor is off to save the battery, and starts when you put it on."
    elif device.state is State.WORN:
        lacks = "needs your password once" if device.lock_only else "is not trusted yet"
        yield f"It is being worn, but {lacks}."
    elif device.lock_only:
        yield f"It is ready, because {reason}."
    else:
        yield f"It is trusted, because {reason}."
    if device.connected and device.away:
        yield f"You count as away: {device.away}."


def show_table(found: Sequence[Status], as_json: bool) -> None:
    if as_json:
        terminal.say_json(found)
    elif found:
        terminal.table(_HEADINGS, [row for status in found for row in _rows(status)])
        for warning in dict.fromkeys(warning for status in found for warning in status.warnings):
            say(f"Warning: {warning}.")
    if not found:
        note(f"Nobody whom you may see is enrolled. {START}")
    if os.geteuid() and len(found) < 2:
        note("Other users are shown only to root: run `sudo heartauth status --all`.")


def _rows(status: Status) -> Iterator[tuple[str, ...]]:
    unlocks = "yes" if status.trusted else "no"
    user = (status.user, "never" if _only_locks(status) else unlocks, _lock_in_a_word(status))
    _, obstacle = _assess(status)
    why = terminal.naming(status.user, obstacle.cause)
    if not status.devices:
        yield (*user, "-", "-", "-", "-", why)
    for device in status.devices:
        # What is said of the user stands on their first line.
        notes = [why] if why and device is status.devices[0] and not obstacle.device else []
        if device.fault:
            notes.append(device.fault)
        if _has_low_battery(device):
            notes.append("the battery is low")
        state = _condition(device, status.paused)
        battery = "-" if device.battery is None else f"{device.battery} %"
        yield (*user, device.address, device.model, state, battery, "; ".join(notes))


def _lock_in_a_word(status: Status) -> str:
    if not status.lock:
        return "-" if status.fault else "off"
    if status.paused:
        return "paused"
    return "armed" if status.guarded else "not armed"
