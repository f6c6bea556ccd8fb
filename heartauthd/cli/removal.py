"""remove."""

import shlex
import sys
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from heartauthd.cli import options, passkeys, terminal
from heartauthd.common.errors import BadInput, HeartauthError, NotEnrolled
from heartauthd.common.locations import Home
from heartauthd.common.vocabulary import Kind

if TYPE_CHECKING:
    from heartauthd.ipc.client import Backend, Client


def remove(
    user: options.User = None,
    device: Annotated[
        str | None,
        Option(
            help="Only the device with this address, or `ecg` or `ppg` for a recording's template."
        ),
    ] = None,
    yes: Annotated[bool, Option("--yes", "-y", help="Do not ask first.")] = False,
) -> None:
    """Erase all that is kept about a person, or one device. Removing a trusted device locks."""
    from heartauthd.common.parameters import parse_slot
    from heartauthd.frontend import opening

    name = opening.user_or_caller(user)
    if device is not None and not device.strip():
        raise BadInput("--device is empty", "Leave it out to erase every enrolment.")
    slot = device and parse_slot(device)
    if not yes and sys.stdin.isatty() and not _is_confirmed(name, slot):
        raise BadInput("nothing was erased")
    backend = opening.backend()
    if slot:
        _erase(name, slot, backend)
    else:
        with passkeys.erased_too(name, backend, yes):
            _erase(name, None, backend)


def _erase(name: str, slot: str | None, backend: "Backend") -> None:
    from heartauthd.ipc import protocol
    from heartauthd.ipc.client import Client

    daemon = backend if isinstance(backend, Client) else None
    try:
        notes = backend.run(protocol.Remove(name, slot, explain=True))
    except (NotEnrolled, BadInput):
        if slot or not _erase_settings(name, daemon):
            raise
        terminal.say(f"No enrolment was kept for {name}.")
        return
    for note in notes or ():
        terminal.say(note)
    if slot:
        terminal.say(f"Erased the enrolment {slot} of {name}.")
    else:
        _erase_settings(name, daemon)
        terminal.say(f"Erased every enrolment of {name}.")


def _is_confirmed(name: str, slot: str | None) -> bool:
    what = f"the enrolment {slot} of {name}" if slot else f"everything about {name}"
    terminal.note(
        f"This erases {what} for good, with its templates, pairing and log entries. "
        "If a device that is removed is trusted, the screen locks."
    )
    if slot not in tuple(Kind):  # A recording's slot is its kind, and nothing starts from one.
        terminal.note(
            "If a new device is to take over, enrol it first, so that it starts from what was "
            f"learned: `sudo heartauth enroll {shlex.quote(name)} --add --source ble:ADDRESS`."
        )
    return typer.confirm("Erase it?", err=True)


def _erase_settings(name: str, daemon: "Client | None") -> bool:
    """Returns whether config.toml named them. The daemon may not write it, so that is done here."""
    from heartauthd.common.groups import is_group
    from heartauthd.install.lock_setting import reasons_on, switch, switching
    from heartauthd.ipc import protocol

    home = Home.for_daemon() if daemon else Home.for_commands()
    # A store of one's own only borrows the system's settings, whose users are the daemon's.
    if is_group(name) or (not daemon and home.settings == Home.system().settings):
        return False
    was_named = False
    try:
        for table in ("lock", "passkeys"):
            if switching(home.config, name, False, table):
                switch(home.config, name, False, table)
                was_named = True
                terminal.say(f"Took {name} out of `[{table}] users` in {home.config}.")
        for reason in reasons_on(home.config, name):
            terminal.say(f"The lock would still be on if {name} enrolled again: {reason}.")
        if was_named and daemon:
            daemon.run(protocol.Reload())
    except HeartauthError as error:
        terminal.note(f"warning: the settings may still name {name}: {error}")
    return was_named
