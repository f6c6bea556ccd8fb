"""The facts that `trust.policy` was told, and its answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from heartauthd.common.vocabulary import State
from heartauthd.earlier.presence import Doubt
from heartauthd.trust.callers import Caller as Caller
from heartauthd.trust.callers import Screens as Screens


@dataclass(frozen=True)
class Request:
    """One request to unlock. `bar` is `locked` or `expired` if the account is."""

    caller: Caller
    screens: Screens
    bar: str | None
    asked_at: float
    # When this user was asked for a tap to show their presence, and gave none.
    unanswered: Sequence[float] = ()
    # The administrator's settings, for this service.
    first_login: bool = False
    needs_tap: bool = False


@dataclass(frozen=True)
class Heart:
    """A wear's state, and what was last seen of the heart in it."""

    state: State
    reason: str
    was_trusted: bool
    matching: bool
    heard_at: float
    pulse_at: float
    lifeless_s: float
    changed: bool


@dataclass(frozen=True)
class Wearable:
    """`absence` says why it is not streaming from skin, and `elsewhere` why it may not be here."""

    address: str
    absence: str | None
    heart: Heart
    elsewhere: Doubt | None
    streaming: bool = True
    tapped_at: float = -inf


@dataclass(frozen=True)
class User:
    """`password_needed` says why no match or vouch counts any longer."""

    wearables: Sequence[Wearable]
    paused: bool = False
    password_needed: str | None = None


@dataclass(frozen=True)
class Grant:
    address: str
    by_tap: bool


@dataclass(frozen=True)
class AskForTap:
    """Ask again in a moment. A tap may be wanted for the service, or `for_presence`."""

    for_presence: bool


@dataclass(frozen=True)
class Refusal:
    reason: str
