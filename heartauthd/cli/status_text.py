"""A user's status as sentences: first what works, then what to do next, then each device."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator

from msgspec.structs import replace

from heartauthd.cli import on_behalf, terminal
from heartauthd.common.errors import NotEnrolled, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.common.text import counted
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT, SET_UP, State
from heartauthd.ipc.client import Client
from heartauthd.ipc.protocol import Follow

_RECENT_S = 3600.0
_AGAIN_S = 1.0
_IF_NOT_ENROLLED_S = 10.0
_TURN_LOCK_ON = "Run `sudo heartauth start`, which offers to turn the continuous lock on."
_BROADCAST = "Wear the device near this machine, and have it broadcast its heart rate."
_OF_PRESENCE = ("away-weak", "far", "moving", "strength-unknown", "weaker")


async def statuses(user: str) -> AsyncIterator[Status]:
    """A user's status each time that it changes, through restarts of the daemon. While there is no
    daemon or no enrolment, that is the reason, and there are no devices."""
    client = Client(Home.for_commands().socket)
    before = None
    while True:
        try:
            async for status in client.news(Follow(user)):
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


def show(status: Status) -> None:
    for line in lines(status):
        terminal.say(on_behalf.naming(status.user, line))


def lines(status: Status) -> Iterator[str]:
    yield f"{status.user}: {_headline(status)}"
    if step := _next_step(status):
        yield f"Next: {step}"
    if status.devices and not status.paused and not only_locks(status):
        yield _lock(status)
    yield from _notes(status)
    for device in status.devices:
        yield ""
        yield from _device(device, status)


def only_locks(status: Status) -> bool:
    return bool(status.devices) and all(device.lock_only for device in status.devices)


def is_armed(status: Status) -> bool:
    """`guarded` says only that the lock would act if it were on."""
    return status.lock and status.guarded


def _is_away(status: Status) -> bool:
    return status.reason_code == "far" or (status.away and status.reason_code in _OF_PRESENCE)


def why_not(status: Status) -> str:
    """The one thing that most keeps the user's devices from doing their job. Empty if none does."""
    if status.paused:
        return f"paused until {terminal.end_of_pause(status.paused_until)}"
    if status.fault:
        return status.fault
    if status.trusted or (only_locks(status) and is_armed(status)):
        return ""
    if only_locks(status) and not status.lock:
        return "the continuous lock is off"
    if faulty := _blocking(status):
        return faulty.fault or ""
    if only_locks(status):
        worn = any(device.state is State.WORN for device in status.devices)
        linked = any(device.connected for device in status.devices)
        if worn and linked:
            return "your password is needed once after you put the device on"
        return "the device is not being worn" if linked else "the device is not connected"
    if status.reason_code == "not-connected":
        return "the device is not connected"
    if status.reason_code == "not-vouched":  # Unless the password is needed, a match is to come.
        return status.password_needed or "the heart has not been checked yet"
    return "away from the machine" if _is_away(status) else status.reason


def _blocking(status: Status) -> DeviceStatus | None:
    """The device whose fault is the reason, and so is told at the top and nowhere else."""
    faulty = [device for device in status.devices if device.fault]
    if status.paused or status.trusted or status.fault:
        return None
    if only_locks(status):
        is_needed = status.lock and not status.guarded and faulty == status.devices
        return faulty[0] if is_needed else None
    if status.reason_code == "unpaired":
        return faulty[0]
    return next((device for device in faulty if device.fault == status.reason), None)


def _headline(status: Status) -> str:
    why = why_not(status)
    if status.paused:
        until = terminal.end_of_pause(status.paused_until)
        return (
            f"PAUSED until {until}. Nothing unlocks, and the screen will NOT lock when you leave."
        )
    if status.fault:
        return f"your enrolment cannot be used: {why}."
    if status.reason_code == "no-device":
        return "no wearable is enrolled, only a recording, which can neither unlock nor lock."
    if not status.devices:
        return f"{why}."
    if only_locks(status):
        if why:
            return f"the screen will not lock when you leave: {why}."
        if all(each.away for each in status.devices if each.state is State.TRUSTED):
            return "the continuous lock is armed, and you seem to be away from the machine."
        return "the continuous lock is armed, so the screen locks when you leave."
    if why:
        why = f"you seem to be {why}" if _is_away(status) else why
        return f"your wearable cannot unlock now: {why}."
    return "your wearable can unlock."


def _next_step(status: Status) -> str | None:
    if status.paused:
        return "Run `heartauth resume` to end the pause."
    if status.fault:
        return status.remedy
    if not status.devices:
        return SET_UP if status.reason_code in ("no-device", "not-enrolled") else status.advice
    if not why_not(status):
        return None
    if faulty := _blocking(status):
        return faulty.remedy
    if only_locks(status) and not status.lock:
        return _TURN_LOCK_ON
    if only_locks(status) and not any(device.connected for device in status.devices):
        return _BROADCAST
    if only_locks(status) and not status.password_needed:
        return "Put the device on, snugly."
    return status.advice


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


def condition(device: DeviceStatus, paused: bool) -> str:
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


def has_low_battery(device: DeviceStatus) -> bool:
    return device.battery is not None and device.battery <= LOW_BATTERY_PERCENT


def _device(device: DeviceStatus, status: Status) -> Iterator[str]:
    is_live = device.connected and not status.paused
    facts = ["connected" if is_live else condition(device, status.paused)]
    if device.lock_only:
        facts += ["lock only"]
    elif not (device.bind_again or device.can.keeps_wear):  # Such a watch needs no pairing.
        facts += ["paired" if device.bonded else "not paired"]
    if device.battery is not None and not has_low_battery(device):
        when = "" if device.connected else " when last seen"
        facts += [f"battery {device.battery} %{when}"]
    if is_live and device.heart_rate_bpm and device.state in (State.WORN, State.TRUSTED):
        facts += [f"pulse {device.heart_rate_bpm:.0f} bpm"]
    yield f"{device.model} {device.address}: {', '.join(facts)}"
    yield from (f"  {line}" for line in _about(device, status))


def _about(device: DeviceStatus, status: Status) -> Iterator[str]:
    if device.fault and device is not _blocking(status):
        yield f"It cannot work: {device.fault}. {device.remedy or ''}".rstrip()
    if status.paused:
        yield "It " + ("is about to be" if device.connected else "is") + " free for a phone."
    elif status.reason_code == "logged-out":
        yield "It is free for a phone or another machine."
    elif not device.fault:
        yield from _wear(device)
    if has_low_battery(device):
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
