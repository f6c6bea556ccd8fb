"""Answers PAM: gathers the facts that the user's trust machine asks for, and words its answer."""

import asyncio
import pwd
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from heartauthd.common.errors import HeartauthError, NotEnrolled, Refused
from heartauthd.daemon import callers, status
from heartauthd.daemon.account import Account, LastRefusal
from heartauthd.daemon.server.call import Peer
from heartauthd.daemon.services import Services
from heartauthd.ipc.protocol import Pam
from heartauthd.trust import desktops, effects, events
from heartauthd.trust.callers import Caller, Screens, is_logged_in
from heartauthd.trust.events import Action, Gathered
from heartauthd.trust.machine import is_exempt
from heartauthd.trust.reasons import Doubt, Why
from heartauthd.wording import words

_FOREGROUND = Path("/sys/class/tty/tty0/active")
_GRANTED = {Action.UNLOCK: "unlocked by your wearable", Action.REQUIRE: "wearable present"}
_VOUCHED = "the device is trusted while it stays on"
_WAIT = "looking for your wearable"
_TAP = "double-tap your wearable to confirm"
_PRESS = "press the button on your watch when it asks"


class Login:
    def __init__(self, accounts: Mapping[str, Account], services: Services) -> None:
        # Users who are enrolled, but whose enrolment could not be read.
        self.unserved: set[str] = set()
        self._accounts = accounts
        self._logind = services.logind
        self._records = services.radio.records

    async def answer(
        self, request: Pam, peer: Peer, say: Callable[[str], None], has_left: Callable[[], bool]
    ) -> str:
        """The line to show on success. Any refusal is raised."""
        action = Action(request.action)
        is_optional = action is Action.REQUIRE and request.exempt == "unenrolled"
        if is_optional and await self._is_exempt(request.user):
            return ""
        account = self._accounts.get(request.user)
        if account is None or not account.devices:
            if is_optional:
                raise Refused("this account is enrolled, but its device cannot be checked")
            raise NotEnrolled("no device is enrolled for this user")
        return await self._converse(account, request, peer, say, has_left)

    async def _converse(
        self,
        account: Account,
        request: Pam,
        peer: Peer,
        say: Callable[[str], None],
        has_left: Callable[[], bool],
    ) -> str:
        action = Action(request.action)
        caller: Caller | None = None
        fault: HeartauthError | None = None

        def has_given_up() -> bool:
            """A vouch needs no answer, so it is judged also after its helper has gone."""
            return action in _GRANTED and has_left()

        def look_for_caller() -> None:
            if has_given_up():
                account.tell(events.HungUp(prompt.number))

        with account.prompt() as prompt:
            typed = request.typed == "password" if request.typed else None
            application = (request.service, request.parent)
            account.tell(events.Asked(prompt.number, action, peer.uid == 0, application, typed))
            while True:
                match await prompt.next(look_for_caller):
                    case effects.Gather():
                        for device in account.devices.values():
                            device.wake()
                        try:
                            facts = await self._gather(prompt.number, request, peer)
                        except HeartauthError as error:
                            facts, fault = Gathered(prompt.number), error
                        caller = facts.caller
                        look_for_caller()  # A process that has ended is in no session.
                        account.tell(facts)
                    case effects.AskToWait():
                        say("" if _shows_nothing(request) else _WAIT)
                    case effects.AskForTap(by_press=by_press):
                        say(_PRESS if by_press else _TAP)
                    case effects.Grant() if has_given_up():
                        prompt.effects.put_nowait(effects.Refuse(prompt.number, Doubt(Why.GAVE_UP)))
                    case effects.Grant() as grant:
                        return _granted(account, request, grant)
                    case effects.Refuse() as refusal:
                        refused = fault or Refused(_explain(account, refusal, caller))
                        _record_refusal(account, request, peer, refusal, refused.cause)
                        raise refused
                    case effects.Dismiss():
                        return ""

    async def _gather(self, number: int, request: Pam, peer: Peer) -> Gathered:
        """Only what this kind of prompt is judged by. What is left out counts against it."""
        action = Action(request.action)
        caller = await callers.identify(request, peer, self._logind, self._records)
        if caller.remote or action is Action.REQUIRE:
            return Gathered(number, caller)
        screens = await self._screens()
        if action is not Action.UNLOCK and peer.uid != 0:
            return Gathered(number, caller, screens)
        block_reason = await callers.block_reason(caller.user, self._records)
        if action is not Action.UNLOCK or is_logged_in(caller.user, screens):
            return Gathered(number, caller, screens, block_reason)
        encrypted = await self._records.home_is_encrypted(caller.service, caller.user)
        return Gathered(number, caller, screens, block_reason, encrypted)

    async def _screens(self) -> Screens:
        foreground = ""
        with suppress(OSError):
            foreground = _FOREGROUND.read_text().strip()
        return Screens(await self._logind.sessions_of(None), foreground)

    async def is_remote(self, peer: Peer) -> bool:
        """Whether a client of the socket is known to be run from afar."""
        with suppress(HeartauthError):
            caller = await callers.identify(Pam("vouch", ""), peer, self._logind, self._records)
            return caller.remote
        return False

    async def _is_exempt(self, user: str) -> bool:
        machines = {name: account.machine for name, account in self._accounts.items()}
        if user in machines and machines[user].can_be_second_factor:
            return False  # This spares the look-ups, which a directory can hold up.
        names = {*machines, *self.unserved}
        accounts = await asyncio.to_thread(lambda: {name: _account_of(name) for name in names})
        readable = {name: each for name, each in machines.items() if name not in self.unserved}
        return is_exempt(await asyncio.to_thread(_account_of, user), readable, accounts)


def _shows_nothing(request: Pam) -> bool:
    return request.service.startswith(desktops.SHOWN_NOTHING)


def _granted(account: Account, request: Pam, grant: effects.Grant) -> str:
    action = Action(request.action)
    line = _GRANTED.get(action, _VOUCHED)
    if grant.is_pending:
        line = words(Why.AWAITING_DEVICE)
        account.expect_devices()
    if action is Action.UNLOCK:
        account.last_refusal = None
    event = request.action.removesuffix("-confirm")
    account.trail.prompted(event, request.service, line, grant.address)
    warnings = (status.low_battery(each) for each in account.devices.values() if each.stream)
    return "; ".join([line, *filter(None, warnings)])


def _explain(account: Account, refusal: effects.Refuse, caller: Caller | None) -> str:
    device = account.devices.get(refusal.address or "")
    why = status.explain(refusal.doubt, device) if device else words(refusal.doubt, caller)
    if not refusal.untapped:
        return why
    is_pressed = device is not None and device.view.can.keeps_wear
    return f"{why}; {words(Why.NO_PRESS if is_pressed else Why.NO_TAP)}"


def _record_refusal(
    account: Account, request: Pam, peer: Peer, refusal: effects.Refuse, cause: str
) -> None:
    """Typing the password is the usual way in, at sudo and at a locker, and no refusal."""
    reason, service = refusal.doubt.reason, request.service
    if reason is Why.ARMED:
        said = "the lock is on for this wear"
        account.trail.prompted("armed", service, said, refusal.address, reason)
        return
    if reason is Why.TYPED or (request.action.startswith("vouch") and peer.uid != 0):
        return
    if request.action == "unlock" and not refusal.typed:
        account.last_refusal = LastRefusal(cause, _shows_nothing(request), time.time())
    current = status.current(reason, account.devices.get(refusal.address or ""))
    account.trail.prompted(f"{request.action}-refused", service, cause, refusal.address, current)


def _account_of(name: str) -> int | str:
    try:
        return pwd.getpwnam(name).pw_uid
    except (KeyError, ValueError):
        return name
