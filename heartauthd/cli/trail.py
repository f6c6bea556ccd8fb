"""`log`: picks entries of the audit trail, and says so whenever some that were asked for are not
shown."""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from heartauthd.cli import on_behalf, terminal, times
from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.events import EVENTS, MAX_AUDIT_ENTRIES
from heartauthd.common.vocabulary import START
from heartauthd.frontend import opening
from heartauthd.ipc.client import Backend, Client
from heartauthd.ipc.protocol import List, Log

_USUAL_COUNT = 50
_MAX_COUNT = 10_000  # The most that the socket gives.
_JOURNAL = "`journalctl -u heartauthd` may have older ones."


def show(
    user: str | None, count: int | None, since: str | None, events: Sequence[str], as_json: bool
) -> None:
    user = user and opening.user_or_caller(user)
    since_time = None if since is None else _past(since)
    wanted = _known(events)
    count = count or (_USUAL_COUNT if since is None else _MAX_COUNT)
    backend = opening.backend()
    found = backend.run(Log(user, min(count + 1, _MAX_COUNT), since_time, tuple(wanted)))
    entries = found[-count:]
    if as_json:
        terminal.say_json(entries)
    elif entries:
        rows = [
            (terminal.date(e.time), e.user, e.event, e.device or "-", e.detail) for e in entries
        ]
        terminal.table(("TIME", "USER", "EVENT", "DEVICE", "WHAT HAPPENED"), rows)
    if not entries:
        terminal.note(_why_empty(backend, user, since is not None or bool(wanted)))
    elif len(found) == _MAX_COUNT:
        terminal.note(f"These are the latest {count} entries. Name a user or an --event for more.")
    elif len(found) > count and (since is not None or not as_json):
        terminal.note(f"These are the latest {count} entries. A higher --count shows older ones.")
    elif since_time is not None and _has_dropped(backend, user, since_time):
        terminal.note(f"Only each user's latest {MAX_AUDIT_ENTRIES} entries are kept. {_JOURNAL}")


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
            return f"{said} {on_behalf.naming(user, START)}"
    return said
