"""Whether it is the user who asks, at this machine's screen. Each check returns why not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from heartauthd.common.vocabulary import TAP_SERVICES
from heartauthd.trust import desktops
from heartauthd.trust.reasons import Why

_CONSOLE = re.compile(r"tty\d+")
_SERIAL = re.compile(r"tty[A-Za-z]+\d+|(hvc|xvc|rfcomm)\d+|console")


@dataclass(frozen=True)
class Session:
    """Someone's login, as logind tells it."""

    id: str
    user: str | None
    remote: bool
    active: bool
    kind: str
    seat: str = "seat0"
    type: str = "unspecified"
    # What the desktop says of its lock screen. Not all say anything.
    locked: bool | None = None
    # Its user has logged out, and left processes behind.
    closing: bool = False

    @property
    def greets(self) -> bool:
        return self.kind in ("greeter", "lock-screen")

    @property
    def at_the_machine(self) -> bool:
        """Cron jobs and a user's service manager have sessions too, but nobody sits at them."""
        return not self.remote and not self.kind.startswith(("background", "manager"))

    @property
    def has_a_screen(self) -> bool:
        """A compositor that was started from a console leaves its session's type as `tty`."""
        return self.at_the_machine and bool(self.seat) and self.active and not self.closing


class Place(Enum):
    """Where a process runs."""

    SEAT = auto()
    # A user's service manager. GNOME and Plasma run programs there, and so can a remote login.
    SERVICES = auto()
    REMOTE = auto()
    # A system service, a cron job, or a session with no seat.
    UNKNOWN = auto()


@dataclass(frozen=True)
class Location:
    place: Place
    session: Session | None = None
    # For whom the process runs, if nobody sits at its session.
    owner: str | None = None


def locate(sessions: Sequence[Session | None]) -> Location | None:
    """From the sessions of a process and then of its ancestors. None if they do not tell."""
    own = sessions[0]
    if any(session and session.remote for session in sessions):
        return Location(Place.REMOTE, own)
    if own is None:
        return None
    if own.at_the_machine:
        return Location(Place.SEAT if own.seat else Place.UNKNOWN, own)
    is_in_user_manager = own.kind.startswith("manager") and own.user
    return Location(Place.SERVICES if is_in_user_manager else Place.UNKNOWN, own, own.user)


def locate_by_owner(owner: str | None) -> Location:
    """For a process with no session. logind knows its owner only in a user's service manager."""
    return Location(Place.SERVICES if owner else Place.UNKNOWN, owner=owner)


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
    # Its lines were written for a program that waits for a key by itself. They also reach every
    # service that includes that program's file.
    expected_to_wait: bool = False
    # The command or the polkit action that is to be approved, where that is known.
    purpose: str = ""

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


def not_at_the_machine(caller: Caller) -> Why | None:
    """Why even a right password from here says nothing about who wears the device."""
    session = caller.session
    if Place.REMOTE in caller.viewers:
        return Why.REMOTE_VIEWER
    if caller.remote:
        return Why.REMOTE
    if _SERIAL.fullmatch(caller.terminal):
        return Why.SERIAL_CONSOLE
    if session and session.at_the_machine:
        return None if session.seat else Why.NO_SEAT
    if caller.service == desktops.CONSOLE and caller.terminal.startswith("pts/"):
        return Why.NOT_A_SCREEN
    return None


def not_shown_here(caller: Caller, screens: Screens) -> Why | None:
    """Why whoever types to this caller cannot be shown to sit at the machine."""
    if why := not_at_the_machine(caller):
        return why
    in_terminal = caller.terminal.startswith("pts/") or caller.service in TAP_SERVICES
    if caller.multiplexer and in_terminal and not caller.viewers:
        return Why.NO_VIEWER
    if _is_console_login(caller) or (caller.is_root and caller.service in desktops.GREETERS):
        return None
    seated = caller.session is not None and caller.session.at_the_machine
    places = set(caller.viewers or [Place.SEAT if seated else caller.place])
    if Place.UNKNOWN in places:
        return Why.NO_LOGIN
    if Place.SERVICES in places:
        theirs = [s for s in screens.sessions if s.user in (caller.owners or {caller.user})]
        if not any(s.at_the_machine and s.seat and s.active for s in theirs):
            return Why.NO_SESSION
        if any(s.remote for s in theirs):  # Even one that is closing: mosh lives on in such a one.
            return Why.REMOTE_LOGIN_OPEN
    return None


def cannot_vouch(caller: Caller, screens: Screens) -> Why | None:
    """Why a password that root has checked for this caller does not vouch."""
    if not caller.is_root:  # A locker, for which the password service has checked it.
        return not_entitled(caller, screens, first_login=False) or not_shown_here(caller, screens)
    if not caller.service:  # PAM always names one. Root's own program answers for itself.
        return not_at_the_machine(caller)
    return not_shown_here(caller, screens)


def _is_console_login(caller: Caller) -> bool:
    is_login = caller.is_root and caller.service == desktops.CONSOLE
    return is_login and bool(_CONSOLE.fullmatch(caller.terminal))


def is_a_locker(caller: Caller) -> bool:
    """It has no privilege, so it opens nothing but a screen, and takes its keys from there."""
    return not caller.is_root and caller.service not in TAP_SERVICES


def unsafe_service(caller: Caller) -> Why | None:
    """Why a success here might open the screen with nobody asking."""
    service = caller.service
    if service in desktops.UNATTENDED:
        return Why.UNATTENDED
    if caller.after_enter:
        return None
    if service == desktops.CONSOLE and not _is_console_login(caller):
        return Why.EAGER_AS_LOGIN  # A locker that borrows the name, as Noctalia's does.
    if service in desktops.EAGER or (caller.expected_to_wait and not desktops.waits(service)):
        return Why.EAGER
    return None


def not_entitled(caller: Caller, screens: Screens, first_login: bool) -> Why | None:
    """Why the user's wear must not open anything for this caller."""
    if why := not_at_the_machine(caller):
        return why
    if why := _not_their_screen(caller, screens, first_login):
        return why
    return None if is_a_locker(caller) else not_shown_here(caller, screens)


def _not_their_screen(caller: Caller, screens: Screens, first_login: bool) -> Why | None:
    session = caller.session if caller.session and caller.session.at_the_machine else None
    seated = [s for s in screens.sessions if s.at_the_machine and s.seat]
    own = [s for s in seated if s.user == caller.user and not s.greets]
    if session and session.greets:
        return _at_greeter([session], own, first_login) if session.active else Why.SESSION_BEHIND
    if session and session.user not in (None, caller.user):
        return Why.OTHERS_SESSION
    if caller.owners - {caller.user}:
        return Why.OTHERS_PROCESS
    if session and session.active:
        return None
    greeters = [s for s in seated if s.greets and s.active]
    if caller.is_root and caller.service in desktops.GREETERS and greeters:
        return _at_greeter(greeters, own, first_login)
    if session:
        return Why.SESSION_BEHIND
    if _is_console_login(caller):
        on_screen = caller.terminal == screens.foreground
        return None if on_screen else Why.CONSOLE_BEHIND
    return None if any(s.active for s in own) else Why.NO_SESSION


def _at_greeter(greeters: list[Session], own: list[Session], first_login: bool) -> Why | None:
    """The password of the first graphical login also opens the keyring."""
    returning = any(s.seat == g.seat and s.type != "tty" for s in own for g in greeters)
    return None if returning or first_login else Why.FIRST_LOGIN


def is_logged_in(user: str, screens: Screens) -> bool:
    """Only a session at the machine shows that a password has opened an encrypted home."""
    theirs = (s for s in screens.sessions if s.user == user)
    return any(s.at_the_machine and s.seat and not s.closing for s in theirs)


def home_is_shut(caller: Caller, screens: Screens, encrypted: bool) -> Why | None:
    return Why.ENCRYPTED_HOME if encrypted and not is_logged_in(caller.user, screens) else None
