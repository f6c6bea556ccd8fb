"""remove."""

import shlex
import sys
from typing import Annotated

import typer
from typer import Option

from heartauthd.cli import options, passkeys
from heartauthd.common.errors import BadInput, HeartauthError, NotEnrolled
from heartauthd.common.groups import is_group
from heartauthd.common.locations import Home
from heartauthd.common.parameters import parse_slot
from heartauthd.common.text import note, say
from heartauthd.common.vocabulary import Kind
from heartauthd.frontend import opening
from heartauthd.install import lock_setting
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Backend, Client


def remove(
    user: options.User = None,
    device: Annotated[
        str | None,
        Option(
            help="Only the device with this address, or `ecg` or `ppg` for a recording's template."
        ),
    ] = None,
    yes: options.Yes = False,
) -> None:

    name = opening.user_or_caller(user)
    if device is not None and not device.strip():
        raise BadInput("--device is empty", "Leave it out to erase every enrolment.")
    slot = device and parse_slot(device)
    if not yes and sys.stdin.isatty() and not _is_confirmed(name, slot):
        raise BadInput("nothing was erased")
    backend = opening.backend()
    if slot:
        _erase_enrolments(name, slot, backend)
        say(f"Erased the enrolment {slot} of {name}.")
        return
    try:
        _erase_enrolments(name, None, backend)
    except (NotEnrolled, BadInput):
        if _erase_settings(name, backend):
            say(f"No enrolment was kept for {name}.")
        elif not passkeys.held_by(name, backend):
            raise
    else:
        _erase_settings(name, backend)
        say(f"Erased every enrolment of {name}.")
    # The passkeys come last, since nothing may keep the devices from being revoked.
    if held := passkeys.held_by(name, backend):
        passkeys.offer_to_erase(name, held, backend, yes)


def _erase_enrolments(name: str, slot: str | None, backend: Backend) -> None:
    for line in backend.run(protocol.Remove(name, slot, explain=True)) or ():
        say(line)


def _is_confirmed(name: str, slot: str | None) -> bool:
    what = f"the enrolment {slot} of {name}" if slot else f"everything about {name}"
    note(
        f"This erases {what} for good, with its templates, pairing and log entries. "
        "If a device that is removed is trusted, the screen locks."
    )
    if slot not in tuple(Kind):  # A recording's slot is its kind, and nothing starts from one.
        note(
            "If a new device is to take over, enrol it first, so that it starts from what was "
            f"learned: `sudo heartauth enroll {shlex.quote(name)} --add --source ble:ADDRESS`."
        )
    return typer.confirm("Erase it?", err=True)


def _erase_settings(name: str, backend: Backend) -> bool:
    """Returns whether config.toml named them. The daemon may not write it, so that is done here."""

    has_daemon = isinstance(backend, Client)
    home = Home.for_daemon() if has_daemon else Home.for_commands()
    # A store of one's own only borrows the system's settings, whose users are the daemon's.
    if is_group(name) or (not has_daemon and home.settings == Home.system().settings):
        return False
    was_named = False
    try:
        for table in ("lock", "passkeys"):
            if lock_setting.switch(home.config, name, on=False, table=table):
                was_named = True
                say(f"Took {name} out of `[{table}] users` in {home.config}.")
        for reason in lock_setting.reasons_on(home.config, name):
            say(f"The lock would still be on if {name} enrolled again: {reason}.")
        if was_named and has_daemon:
            backend.run(protocol.Reload())
    except HeartauthError as error:
        note(f"warning: the settings may still name {name}: {error}")
    return was_named
