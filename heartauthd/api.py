"""The public Python interface. docs/python.md describes it; every other name is internal.

Like the commands, it goes through the daemon if one runs, and otherwise uses the caller's store.
"""

import asyncio
from os import PathLike, fspath

from heartauthd.cli import opening
from heartauthd.cli.opening import SourceChoice as Source
from heartauthd.common.errors import (
    BadInput,
    HeartauthError,
    NotEnoughSignal,
    NotEnrolled,
    Refused,
    Unavailable,
)
from heartauthd.common.parameters import EnrolParameters, VerifyParameters
from heartauthd.common.results import Enrolled, Status, Verdict
from heartauthd.common.vocabulary import Decision, Kind, Level, Mode

__all__ = [
    "BadInput",
    "Decision",
    "Enrolled",
    "HeartauthError",
    "NotEnoughSignal",
    "NotEnrolled",
    "Refused",
    "Source",
    "Status",
    "Unavailable",
    "Verdict",
    "enrol",
    "open_source",
    "status",
    "verify",
]


def open_source(
    where: str | PathLike[str] = "ble",
    *,
    signal: str | None = None,
    channel: str | None = None,
    rate_hz: float | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
) -> Source:
    """As `--source` and its flags. It is read when it is used, and can be used again."""
    for name, value in (("rate_hz", rate_hz), ("duration_s", duration_s)):
        if value is not None and not 0 < value < float("inf"):
            raise BadInput(f"{name} must be a number above 0")
    if start_s is not None and not 0 <= start_s < 1e9:
        raise BadInput("start_s must be a number of seconds from 0")
    kind = Kind(_one_of(signal, *Kind)) if signal else None
    return Source(fspath(where), None, start_s, duration_s, channel, rate_hz, kind, quiet=True)


def enrol(user: str, source: Source, *, mode: str = "new", method: str | None = None) -> Enrolled:
    """`mode` is `new`, `add` or `replace`. Through the daemon it needs root."""
    wanted = EnrolParameters(opening.user_or_caller(user), method, Mode(_one_of(mode, *Mode)))
    backend = opening.backend()
    earlier = asyncio.run(backend.summaries(user)) if wanted.mode is Mode.ADD else []
    return asyncio.run(backend.enrol(wanted, source.open(earlier), lambda _: None))


def verify(user: str, source: Source, *, level: str | None = None) -> Verdict:
    """`level` is `strict`, `standard` or `lenient`. Only a `decision` of `match` is a match."""
    chosen = Level(_one_of(level, *Level)) if level else None
    wanted, backend = VerifyParameters(opening.user_or_caller(user), chosen), opening.backend()
    opened = source.as_probe().open(asyncio.run(backend.summaries(user)))
    return asyncio.run(backend.verify(wanted, opened, lambda _: None))


def status(user: str | None = None) -> Status:
    """What the daemon knows of the user's wear. The default is the caller."""
    return asyncio.run(opening.daemon().status(opening.user_or_caller(user)))


def _one_of(value: str, *choices: str) -> str:
    if value not in choices:
        raise BadInput(f"{value!r} is not one of {', '.join(choices)}")
    return value
