"""`status --all`: every enrolled user whom the caller may see, with a line for each device."""

import os
from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from heartauthd.cli import on_behalf, status_text, terminal
from heartauthd.common.errors import HeartauthError, NotEnrolled
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.common.vocabulary import START
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Client

_HEADINGS = ("USER", "UNLOCKS", "LOCK", "DEVICE", "MODEL", "STATE", "BATTERY", "NOTE")


def statuses(daemon: Client) -> list[Status]:
    """A user whose status cannot be had is listed with the `fault`."""
    found = []
    for user in daemon.run(protocol.Hello()).users:
        try:
            found.append(daemon.run(protocol.Status(user)))
        except NotEnrolled:  # They were removed a moment ago.
            continue
        except HeartauthError as error:
            daemon.run(protocol.Hello())  # This raises if the fault is the daemon's own.
            found.append(_unreadable(user, error))
    return found


def _unreadable(user: str, error: HeartauthError) -> Status:
    status = Status.without_account(user, error.cause)
    return replace(status, fault=error.cause, remedy=error.remedy or None)


def show(found: Sequence[Status], as_json: bool) -> None:
    if as_json:
        terminal.say_json(found)
    elif found:
        terminal.table(_HEADINGS, [row for status in found for row in _rows(status)])
        for warning in dict.fromkeys(warning for status in found for warning in status.warnings):
            terminal.say(f"Warning: {warning}.")
    if not found:
        terminal.note(f"Nobody whom you may see is enrolled. {START}")
    if os.geteuid() and len(found) < 2:
        terminal.note("Other users are shown only to root: run `sudo heartauth status --all`.")


def _rows(status: Status) -> Iterator[tuple[str, ...]]:
    user = (status.user, _unlocks(status), _lock(status))
    why = on_behalf.naming(status.user, status_text.why_not(status))
    if not status.devices:
        yield (*user, "-", "-", "-", "-", why)
    for device in status.devices:
        state = status_text.condition(device, status.paused)
        battery = "-" if device.battery is None else f"{device.battery} %"
        yield (*user, device.address, device.model, state, battery, _note(status, device, why))


def _note(status: Status, device: DeviceStatus, why: str) -> str:
    """What is said of the user stands on their first line."""
    is_others = any(why == each.fault for each in status.devices)
    notes = [why if device is status.devices[0] and not is_others else "", device.fault or ""]
    if status_text.has_low_battery(device):
        notes.append("the battery is low")
    return "; ".join(filter(None, notes))


def _unlocks(status: Status) -> str:
    if status_text.only_locks(status):
        return "never"
    return "yes" if status.trusted else "no"


def _lock(status: Status) -> str:
    if not status.lock:
        return "-" if status.fault else "off"
    if status.paused:
        return "paused"
    return "armed" if status.guarded else "not armed"
