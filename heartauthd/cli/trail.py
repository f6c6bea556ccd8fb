"""`log`: shows entries of the audit trail, and says so if some that were asked for are missing."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated

from typer import Option

from heartauthd.cli import options, terminal, times
from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.status import EVENTS, MAX_AUDIT_ENTRIES
from heartauthd.common.text import note
from heartauthd.common.vocabulary import START
from heartauthd.frontend import opening
from heartauthd.ipc.client import Backend, Client
from heartauthd.ipc.protocol import List, Log

_USUAL_COUNT = 50
_MAX_COUNT = 10_000  # The most that the socket gives.
_JOURNAL = "`journalctl -u heartauthd` may have older ones."


def log(
    user: options.UserOrAll = None,
    count: Annotated[
        int | None,
        Option(
            "--count",
            "-n",
            min=1,
            max=_MAX_COUNT,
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
    user = user and opening.user_or_caller(user)
    since_time = None if since is None else _past(since)
    wanted = _known(event or ())
    count = count or (_USUAL_COUNT if since is None else _MAX_COUNT)
    backend = opening.backend()
    found = backend.run(Log(user, min(count + 1, _MAX_COUNT), since_time, tuple(wanted)))
    entries = found[-count:]
    if json:
        terminal.say_json(entries)
    elif entries:
        rows = [
            (terminal.date(e.time), e.user, e.event, e.device or "-", e.detail) for e in entries
        ]
        terminal.table(("TIME", "USER", "EVENT", "DEVICE", "WHAT HAPPENED"), rows)
    if not entries:
        note(_why_empty(backend, user, since is not None or bool(wanted)))
    elif len(found) == _MAX_COUNT:
        note(f"These are the latest {count} entries. Name a user or an --event for more.")
    elif len(found) > count and (since is not None or not json):
        note(f"These are the latest {count} entries. A higher --count shows older ones.")
    elif since_time is not None and _has_dropped(backend, user, since_time):
        note(f"Only each user's latest {MAX_AUDIT_ENTRIES} entries are kept. {_JOURNAL}")


def _past(text: str) -> float:
    if (since_time := times.since(text, time.time())) > time.time():
        raise BadInput(f"--since {text[:40]!r} is in the future")
    return since_time


def _known(events: Sequence[str]) -> list[str]:
    names = [name.strip().lower() for each in events for name in each.split(",")]
    for name in names:
        if name not in EVENTS:
            known = ", ".join(sorted(EVENTS))
            raise BadInput(f"there is no event {name[:40]!r}", f"The events are: {known}.")
    return sorted(set(names))


def _has_dropped(backend: Backend, user: str | None, since_time: float) -> bool:
    """Whether all that is kept of some user, of any event, is too new to reach back that far."""
    recent = backend.run(Log(user, _MAX_COUNT, since_time))
    return max(Counter(entry.user for entry in recent).values(), default=0) >= MAX_AUDIT_ENTRIES


def _why_empty(backend: Backend, user: str | None, is_filtered: bool) -> str:
    said = "No entry of the log matches." if is_filtered else "The log is empty."
    if not isinstance(backend, Client):
        said += " The daemon, which keeps it, is not running."
    with suppress(HeartauthError):  # Whose enrolment is damaged has one.
        if not backend.run(List(user)):
            return f"{said} {terminal.naming(user, START)}"
    return said
