"""Whether a wearable may stand in for the password. The whole decision is here, in its order.

Each check returns why not, or None. Whatever is not granted falls back to the password.
"""

import re

from heartauthd.common.vocabulary import ONLY_LOCKS, TAP_SERVICES, State
from heartauthd.trust import desktops
from heartauthd.trust.facts import (
    AskForTap,
    Caller,
    Grant,
    Heart,
    Place,
    Refusal,
    Request,
    Screens,
    User,
    Wearable,
)
from heartauthd.trust.presence import Doubt
from heartauthd.trust.sessions import Session

# How old the last signal, and the last clear pulse, may be.
FRESH_SIGNAL_S = 5.0
_FRESH_PULSE_S = 30.0
_SUSPECT_S = 8.0
# A double tap counts from shortly before the question until the end of the wait, and only once.
_TAP_BEFORE_S = 4.0
# Whoever sits at the desk could otherwise ask until the absent wearer taps by chance.
MOST_UNANSWERED, _UNANSWERED_S = 10, 3600.0

_CONSOLE = re.compile(r"tty\d+")
_SERIAL = re.compile(r"tty[A-Za-z]+\d+|(hvc|xvc|rfcomm)\d+|console")
_IN_THE_BACKGROUND = "this session is not the one on the screen"
_NO_SESSION = "you have no active session at this machine"


def decide(request: Request, user: User, now: float) -> Grant | AskForTap | Refusal:
    caller = request.caller
    if why := (
        not_at_the_machine(caller)
        or unsafe_service(caller)
        or not_entitled(caller, request.screens, request.first_login)
        or barred(request.bar)
        or home_is_shut(request)
    ):
        return Refusal(why)

    if not (ranked := doubts(user, now)):
        return Refusal("no device is bound")
    recent = sum(request.asked_at - at < _UNANSWERED_S for at in request.unanswered)
    candidates = [
        (wearable, doubt)
        for wearable, doubt in ranked
        if doubt is None or (doubt.tap_helps and recent < MOST_UNANSWERED)
    ]
    for wearable, doubt in candidates:
        if doubt is None and not request.needs_tap:
            return Grant(wearable.address, by_tap=False)
        if wearable.tapped_at > request.asked_at - _TAP_BEFORE_S:
            return Grant(wearable.address, by_tap=True)

    _, least = ranked[0]
    if least and not candidates:
        return Refusal(least.reason)
    wait_s = request.tap_wait_s + max(wearable.lag_s for wearable, _ in candidates)
    if not request.tap_wait_s or now > request.asked_at + wait_s:
        return Refusal(f"{least.reason}; no double tap" if least else "no double tap")
    return AskForTap(for_presence=least is not None)


def decide_on_return(user: User, bar: str | None, needs_tap: bool, now: float) -> Grant | None:
    """For a lock that heartauth made. With nobody at a prompt, a tap settles no doubt."""
    for wearable, doubt in doubts(user, now):
        tapped = wearable.tapped_at > now - _TAP_BEFORE_S
        if not barred(bar) and doubt is None and (tapped or not needs_tap):
            return Grant(wearable.address, by_tap=needs_tap)
    return None


def second_factors(user: User, now: float) -> list[str] | Refusal:
    """The devices that may add to the password: those that are worn, and can say by whom."""
    reasons = {
        w.address: w.absence or not_worn(w.heart, now) for w in user.wearables if not w.lock_only
    }
    worn = [address for address, why in reasons.items() if why is None]
    return worn or Refusal(next(iter(reasons.values()), None) or ONLY_LOCKS)


def keeps_open(wearable: Wearable) -> bool:
    """Whether its wear is reason not to lock when another device's ends."""
    return wearable.heart.was_trusted and not wearable.lock_only


# 1. Is it the user who asks, at this machine's screen?


def not_at_the_machine(caller: Caller) -> str | None:
    """Why even a right password from here says nothing about who wears the device."""
    session = caller.session
    if Place.REMOTE in caller.viewers:
        return f"this {caller.multiplexer} is attached from a remote login"
    if caller.remote:
        return "this is a remote login"
    if _SERIAL.fullmatch(caller.terminal):
        return "this is a serial console"
    if session and session.at_the_machine:
        return None if session.seat else "this session has no seat at the machine"
    if caller.service == desktops.CONSOLE and caller.terminal.startswith("pts/"):
        return "this terminal is not the machine's own screen"
    return None


def not_shown_here(caller: Caller, screens: Screens) -> str | None:
    """Why whoever types to this caller cannot be shown to sit at the machine."""
    if why := not_at_the_machine(caller):
        return why
    in_terminal = caller.terminal.startswith("pts/") or caller.service in TAP_SERVICES
    if caller.multiplexer and in_terminal and not caller.viewers:
        return f"nobody is attached to this {caller.multiplexer}"
    if _is_console_login(caller) or (caller.is_root and caller.service in desktops.GREETERS):
        return None
    seated = caller.session is not None and caller.session.at_the_machine
    places = set(caller.viewers or [Place.SEAT if seated else caller.place])
    if Place.UNKNOWN in places:
        return "this does not come from a login at the machine"
    if Place.SERVICES in places:
        theirs = [s for s in screens.sessions if s.user in (caller.owners or {caller.user})]
        if not any(s.at_the_machine and s.seat and s.active for s in theirs):
            return _NO_SESSION
        if any(s.remote and not s.closing for s in theirs):
            return "this cannot be told from your remote login, while that is open"
    return None


def _is_console_login(caller: Caller) -> bool:
    is_login = caller.is_root and caller.service == desktops.CONSOLE
    return is_login and bool(_CONSOLE.fullmatch(caller.terminal))


def _is_a_locker(caller: Caller) -> bool:
    """It runs as the user, so it opens nothing but a screen, and takes its keys from there."""
    as_the_user = not caller.is_root or caller.user == "root"
    return as_the_user and caller.service not in TAP_SERVICES


def unsafe_service(caller: Caller) -> str | None:
    """Why a success here might open the screen with nobody asking."""
    service = caller.service
    if service in desktops.UNATTENDED:
        return f"{service} runs with nobody asking"
    if service in desktops.EAGER and not caller.after_enter:
        return f"{service} is unsafe until root runs `heartauth pam enable {service}`"
    return None


def not_entitled(caller: Caller, screens: Screens, first_login: bool) -> str | None:
    """Why the user's wear must not open anything for this caller."""
    if why := not_at_the_machine(caller):
        return why
    if why := _not_their_screen(caller, screens, first_login):
        return why
    return None if _is_a_locker(caller) else not_shown_here(caller, screens)


def _not_their_screen(caller: Caller, screens: Screens, first_login: bool) -> str | None:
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
    if _is_console_login(caller):
        on_screen = caller.terminal == screens.foreground
        return None if on_screen else "this console is not the one on the screen"
    return None if any(s.active for s in own) else _NO_SESSION


def _at_greeter(greeters: list[Session], own: list[Session], first_login: bool) -> str | None:
    """The password of the first graphical login also opens the keyring."""
    returning = any(s.seat == g.seat and s.type != "tty" for s in own for g in greeters)
    return None if returning or first_login else "the first login takes the password"


# 2. May this account log in at all?


def barred(bar: str | None) -> str | None:
    return f"this account is {bar}" if bar else None


def is_logged_in(user: str, screens: Screens) -> bool:
    """Only a session at the machine shows that a password has opened an encrypted home."""
    theirs = (s for s in screens.sessions if s.user == user)
    return any(s.at_the_machine and s.seat and not s.closing for s in theirs)


def home_is_shut(request: Request) -> str | None:
    shut = request.encrypted_home and not is_logged_in(request.caller.user, request.screens)
    return "the first login takes the password, which an encrypted home may need" if shut else None


# 3. Does the user wear a bound device, and is it here?


def doubts(user: User, now: float) -> list[tuple[Wearable, Doubt | None]]:
    """What stands against each device. The nearest to unlocking comes first."""

    def distance(pair: tuple[Wearable, Doubt | None]) -> tuple[bool, ...]:
        wearable, doubt = pair
        helps = doubt and doubt.tap_helps
        return bool(doubt), wearable.lock_only, not helps, not wearable.streaming

    return sorted(((w, _doubt(user, w, now)) for w in user.wearables), key=distance)


def _doubt(user: User, wearable: Wearable, now: float) -> Doubt | None:
    heart, elsewhere = wearable.heart, wearable.elsewhere
    if user.paused:
        return Doubt("heartauth is paused")
    if wearable.lock_only:  # Most do not bond, and some find a pulse on a table.
        return Doubt(ONLY_LOCKS)
    if wearable.absence:
        return Doubt(wearable.absence)
    if user.password_needed and not heart.matching:
        return Doubt(user.password_needed)
    if elsewhere and not elsewhere.tap_helps and heart.was_trusted:
        return elsewhere  # A walk also hides the pulse, and is the better explanation.
    if why := not_trusted(heart, now):
        return Doubt(why)
    return elsewhere


def not_trusted(heart: Heart, now: float) -> str | None:
    """Why the wearer may not be the user."""
    if why := not_worn(heart, now):
        return why
    if heart.state is not State.TRUSTED:
        if heart.matching:
            return "the heart has not matched yet"
        return "this wear has not been vouched for"
    return "the signal has changed" if heart.changed else None


def not_worn(heart: Heart, now: float) -> str | None:
    """Why the device cannot be said to be on a living wearer at this very moment."""
    if heart.state not in (State.WORN, State.TRUSTED):
        return heart.reason
    if now - heart.heard_at > FRESH_SIGNAL_S:
        return "the device is out of reach"
    if now - heart.pulse_at > _FRESH_PULSE_S or heart.lifeless_s >= _SUSPECT_S:
        return "no clear pulse just now; hold still"
    return None
