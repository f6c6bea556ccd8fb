"""Whether whoever runs PAM is the user, at this machine's screen. No I/O."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from heartauthd.service import desktops
from heartauthd.service.logind import Session

_CONSOLE = re.compile(r"tty\d+")
_SERIAL = re.compile(r"tty[A-Za-z]+\d+|(hvc|xvc|rfcomm)\d+|console")
_IN_THE_BACKGROUND = "this session is not the one on the screen"


@dataclass(frozen=True)
class Caller:
    user: str
    service: str
    is_root: bool
    rhost: str = ""
    tty: str = ""
    session: Session | None = None
    # Everyone but root on whose behalf the process is known to run.
    owners: frozenset[str] = frozenset()

    @property
    def remote(self) -> bool:
        return bool(self.rhost or (self.session and self.session.remote))

    @property
    def terminal(self) -> str:
        return self.tty.removeprefix("/dev/")


@dataclass(frozen=True)
class Screens:
    """`foreground` is the virtual console on the screen, such as tty2."""

    sessions: Sequence[Session]
    foreground: str = ""


def not_at_the_machine(caller: Caller) -> str | None:
    """Why even a right password from here says nothing about who wears the device."""
    session = caller.session
    if caller.remote:
        return "this is a remote login"
    if _SERIAL.fullmatch(caller.terminal):
        return "this is a serial console"
    if session and session.at_the_machine:
        return None if session.seat else "this session has no seat at the machine"
    if caller.service == desktops.CONSOLE and caller.terminal.startswith("pts/"):
        return "this terminal is not the machine's own screen"
    return None


def not_entitled(caller: Caller, screens: Screens, first_login: bool) -> str | None:
    """Why the user's wear must not open anything for this caller."""
    if why := not_at_the_machine(caller):
        return why
    session = caller.session if caller.session and caller.session.at_the_machine else None
    seated = [s for s in screens.sessions if s.at_the_machine and s.seat]
    own = [s for s in seated if s.user == caller.user and not s.greets]
    if session and session.greets:
        return _at_greeter([session], own, first_login) if session.active else _IN_THE_BACKGROUND
    if session and session.user not in (None, caller.user):
        return "this is another user's session"
    if caller.owners - {caller.user}:
        return "this is another user's process"
    if session and session.active:
        return None
    greeters = [s for s in seated if s.greets and s.active]
    if caller.is_root and caller.service in desktops.GREETERS and greeters:
        return _at_greeter(greeters, own, first_login)
    if session:
        return _IN_THE_BACKGROUND
    if (
        caller.is_root
        and caller.service == desktops.CONSOLE
        and _CONSOLE.fullmatch(caller.terminal)
    ):
        on_screen = caller.terminal == screens.foreground
        return None if on_screen else "this console is not the one on the screen"
    return None if any(s.active for s in own) else "you have no active session at this machine"


def _at_greeter(greeters: list[Session], own: list[Session], first_login: bool) -> str | None:
    """The password of the first graphical login also opens the keyring."""
    returning = any(s.seat == g.seat and s.type != "tty" for s in own for g in greeters)
    return None if returning or first_login else "the first login takes the password"
