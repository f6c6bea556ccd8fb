"""passkeys on, off, list and remove."""

import shlex
import sys
from collections.abc import Sequence
from typing import Annotated

import typer
from typer import Argument, Option

from heartauthd.cli import options, settings, terminal
from heartauthd.common.errors import BadInput, Refused
from heartauthd.common.passkeys import PasskeySummary, shown_site
from heartauthd.common.text import counted, note, say
from heartauthd.frontend import opening
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Backend

_SITE_WIDTH = 60
_SHOWN_ID = 8
_IDS_PER_REQUEST = 1000
passkeys = typer.Typer(no_args_is_help=True)


@passkeys.command()
def on(user: options.User = None) -> None:
    """Give a person a FIDO2 security key, which their wearable approves."""

    name = opening.user_or_caller(user)
    daemon = opening.daemon()
    if not name.startswith("@"):
        devices = daemon.run(protocol.Status(name)).devices
        paired = [device for device in devices if device.bonded or device.can.keeps_wear]
        if not any(device.can.confirms and not device.lock_only for device in paired):
            raise Refused(
                f"{name} has no device that can approve a request",
                "That takes a paired Bangle.js 2 or Polar. See `heartauth status`.",
            )
    settings.set_for(name, "passkeys", on=True)
    say(f"Passkeys are on for {name}. When a site offers a passkey, choose a security key.")
    say("They are kept on this machine alone. `heartauth export` backs them up.")


@passkeys.command()
def off(user: options.User = None) -> None:
    """Take the security key away. The passkeys are kept."""

    name = opening.user_or_caller(user)
    settings.set_for(name, "passkeys", on=False)
    say(f"Passkeys are off for {name}. They are kept, and work again after `passkeys on`.")


@passkeys.command("list")
def list_passkeys(user: options.User = None, as_json: options.Json = False) -> None:
    """Show each passkey's site, account and last use."""

    name = opening.user_or_caller(user)
    held = held_by(name, opening.backend())
    if as_json:
        terminal.say_json(held)
    elif held:
        _show(held)
    else:
        note(f"{name} has no passkeys.")


@passkeys.command()
def remove(
    words: Annotated[
        list[str],
        Argument(metavar="[USER] SITE|ID", help="The passkey, as `passkeys list` shows it."),
    ],
    account: Annotated[str | None, Option(help="Which of a site's accounts.")] = None,
    yes: options.Yes = False,
) -> None:
    """Erase one passkey."""

    *users, which = words
    if len(users) > 1:
        raise BadInput("name one passkey at a time")
    name = opening.user_or_caller(users[0] if users else None)
    backend = opening.backend()
    found = [each for each in held_by(name, backend) if _is_meant(each, which, account)]
    if not found:
        whose = f" and the account {account!r}" if account is not None else ""
        remedy = f"`heartauth passkeys list {shlex.quote(name)}` shows them."
        raise BadInput(f"{name!r} has no passkey for {which!r}{whose}", remedy)
    _show(found)
    if len(found) > 1:
        raise BadInput("several passkeys match, so none was erased", "Name one by its ID.")
    if not _agrees("Erase it for good? Be sure that you have another way to sign in.", yes):
        raise Refused("nothing was erased", "" if sys.stdin.isatty() else "Add --yes to erase it.")
    _erase(name, found, backend)


def offer_to_erase(name: str, held: Sequence[PasskeySummary], backend: Backend, yes: bool) -> None:
    """For a person whose enrolments have just been erased."""
    say(f"{name} has {counted(len(held), 'passkey')}:")
    _show(held)
    if _agrees("Erase them too? An account with no other way to sign in is then lost.", yes):
        _erase(name, held, backend)
    elif sys.stdin.isatty():
        say("The passkeys are kept.")
    else:
        raise Refused(
            f"{name} has no enrolment left, but their passkeys are kept",
            "Run the command again with --yes to erase those too.",
        )


def batches(ids: list[str]) -> list[list[str]]:
    return [ids[at : at + _IDS_PER_REQUEST] for at in range(0, len(ids), _IDS_PER_REQUEST)]


def held_by(name: str, backend: Backend) -> list[PasskeySummary]:

    return sorted(backend.run(protocol.Passkeys(name)), key=lambda each: each.site)


def _is_meant(passkey: PasskeySummary, which: str, account: str | None) -> bool:
    """A site may be pasted from a browser's address bar."""
    text = which.strip().lower()
    host = text.removeprefix("https://").partition("/")[0]
    is_its_id = len(text) >= _SHOWN_ID and passkey.id.startswith(text)
    is_its_site = passkey.site.lower() in (text, host)
    return (is_its_id or is_its_site) and account in (None, passkey.account)


def _show(held: Sequence[PasskeySummary]) -> None:

    rows = [
        (
            each.id[:_SHOWN_ID],
            shown_site(each.site, _SITE_WIDTH),
            "(damaged)" if each.damaged else each.account or "-",
            terminal.date(each.used_time) if each.used_time else "never",
            "yes" if each.backed_up else "no",
        )
        for each in held
    ]
    terminal.table(("ID", "SITE", "ACCOUNT", "LAST USE", "EXPORTED"), rows)


def _agrees(question: str, yes: bool) -> bool:
    return yes or (sys.stdin.isatty() and typer.confirm(question, err=True))


def _erase(name: str, doomed: Sequence[PasskeySummary], backend: Backend) -> None:

    for ids in batches([each.id for each in doomed]):
        backend.run(protocol.RemovePasskeys(name, ids))
    say(f"Erased {counted(len(doomed), 'passkey')} of {name}.")
