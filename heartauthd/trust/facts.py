"""Everything that the policy is told, and what it can answer."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

from heartauthd.common.vocabulary import State
from heartauthd.trust.presence import Doubt
from heartauthd.trust.sessions import Session


class Place(Enum):
    """Where a process runs."""

    SEAT = auto()
    # A user's service manager. GNOME and Plasma run programs there, and so can a remote login.
    SERVICES = auto()
    REMOTE = auto()
    # A system service, a cron job, or a session with no seat.
    UNKNOWN = auto()


@dataclass(frozen=True)
class Caller:
    """The process that runs PAM, or the polkit agent that it runs for."""

    user: str
    service: str
    is_root: bool
    rhost: str = ""
    tty: str = ""
    session: Session | None = None
    # Everyone but root on whose behalf the process is known to run.
    owners: frozenset[str] = frozenset()
    # Its stack has waited for Enter before asking.
    after_enter: bool = False
    place: Place = Place.SERVICES
    # The tmux or the like that it runs in, and where that is attached from.
    multiplexer: str = ""
    viewers: Sequence[Place] = ()

    @property
    def remote(self) -> bool:
        by_session = self.session is not None and self.session.remote
        return bool(self.rhost) or by_session or Place.REMOTE in (self.place, *self.viewers)

    @property
    def terminal(self) -> str:
        return self.tty.removeprefix("/dev/")


@dataclass(frozen=True)
class Screens:
    """`foreground` is the virtual console on the screen, such as tty2."""

    sessions: Sequence[Session]
    foreground: str = ""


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
    # This service gives the password to something that opens an encrypted home.
    encrypted_home: bool = False
    # How long a tap is waited for. Never, where a password has been typed already.
    tap_wait_s: float = 6.0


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
    """`absence` says why it is not streaming from skin, and `elsewhere` why it may not be here.

    `lag_s` is how much later than most it reports motion.
    """

    address: str
    absence: str | None
    heart: Heart
    elsewhere: Doubt | None
    streaming: bool = True
    tapped_at: float = -inf
    lag_s: float = 0.0
    lock_only: bool = False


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
