"""Answers PAM: gathers the facts that the user's trust machine asks for, and words its answer."""

import asyncio
import pwd
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from heartauthd.common.errors import HeartauthError, NotEnrolled, Refused
from heartauthd.daemon import callers, status
from heartauthd.daemon.account import Account, OpenPrompt
from heartauthd.daemon.server.call import Call
from heartauthd.ipc.protocol import Pam
from heartauthd.trust import desktops, effects, events
from heartauthd.trust.callers import Caller, Screens, is_logged_in
from heartauthd.trust.events import Action, Gathered
from heartauthd.trust.machine import is_exempt
from heartauthd.trust.reasons import Doubt, Why
from heartauthd.wording import words

if TYPE_CHECKING:
    from heartauthd.daemon.process import Daemon

_FOREGROUND = Path("/sys/class/tty/tty0/active")
_GRANTED = {Action.UNLOCK: "unlocked by your wearable", Action.REQUIRE: "wearable present"}
_VOUCHED = "the device is trusted while it stays on"
_WAIT = "looking for your wearable"
_TAP = "double-tap your wearable to confirm"
_PRESS = "press the button on your watch when it asks"


async def answer(request: Pam, call: Call) -> str:
    """The line to show on success. Any refusal is raised."""
    daemon = call.running_daemon()
    is_optional = request.action == "require" and request.exempt == "unenrolled"
    if is_optional and await _is_exempt(request.user, daemon):
        return ""
    account = daemon.accounts.get(request.user)
    if account is None or not account.devices:
        if is_optional:
            raise Refused("this account is enrolled, but its device cannot be checked")
        raise NotEnrolled("no device is enrolled for this user")
    with account.prompt() as prompt:
        return await _Conversation(request, call, account, prompt).run()


async def _is_exempt(user: str, daemon: "Daemon") -> bool:
    machines = {name: account.machine for name, account in daemon.accounts.items()}
    if user in machines and machines[user].can_be_second_factor:
        return False  # This spares the look-ups, which a directory can hold up.
    names = {*machines, *daemon.unserved}
    accounts = await asyncio.to_thread(lambda: {name: _uid_or_name(name) for name in names})
    readable = {name: each for name, each in machines.items() if name not in daemon.unserved}
    return is_exempt(await asyncio.to_thread(_uid_or_name, user), readable, accounts)


def _uid_or_name(name: str) -> int | str:
    try:
        return pwd.getpwnam(name).pw_uid
    except (KeyError, ValueError):
        return name


class _Conversation:
    """One request of the PAM helper, from the machine's first question to its decision."""

    def __init__(self, request: Pam, call: Call, account: Account, prompt: OpenPrompt) -> None:
        self._request = request
        self._call = call
        self._account = account
        self._prompt = prompt
        self._action = Action(request.action)
        self._is_vouch = self._action not in (Action.UNLOCK, Action.REQUIRE)
        self._is_root = call.peer.uid == 0
        self._shows_nothing = request.service.startswith(desktops.SHOWN_NOTHING)
        # Who asks, or else why that could not be found out.
        self._caller: Caller | None = None
        self._fault: HeartauthError | None = None

    async def run(self) -> str:
        request = self._request
        number = self._prompt.number
        typed = request.typed == "password" if request.typed else None
        application = (request.service, request.parent)
        self._account.tell(events.Asked(number, self._action, self._is_root, application, typed))
        while True:
            match await self._prompt.next(meanwhile=self._notice_hang_up):
                case effects.Gather():
                    await self._tell_facts()
                case effects.AskToWait():
                    self._call.tell("" if self._shows_nothing else _WAIT)
                case effects.AskForTap(by_press=by_press):
                    self._call.tell(_PRESS if by_press else _TAP)
                case effects.Grant() if self._has_given_up():
                    raise self._refused(effects.Refuse(number, Doubt(Why.GAVE_UP)))
                case effects.Grant() as grant:
                    return self._granted(grant)
                case effects.Refuse() as refusal:
                    raise self._refused(refusal)
                case effects.Dismiss():
                    return ""

    def _has_given_up(self) -> bool:
        """A vouch needs no answer, so it is judged also after its helper has gone."""
        return not self._is_vouch and self._call.has_left()

    def _notice_hang_up(self) -> None:
        if self._has_given_up():
            self._account.tell(events.HungUp(self._prompt.number))

    # The facts.

    async def _tell_facts(self) -> None:
        for device in self._account.devices.values():
            device.wake()
        try:
            facts = await self._gather()
        except HeartauthError as error:
            self._fault = error
            facts = Gathered(self._prompt.number)
        self._caller = facts.caller
        # A helper that has exited is refused as having given up, and not as having no session.
        self._notice_hang_up()
        self._account.tell(facts)

    async def _gather(self) -> Gathered:
        """Only what this kind of prompt is judged by. What is left out counts against it."""
        number = self._prompt.number
        logind = self._call.running_daemon().logind
        records = self._call.local.records
        caller = await callers.identify(self._request, self._call.peer, logind, records)
        if caller.remote or self._action is Action.REQUIRE:
            return Gathered(number, caller)
        foreground = _foreground_console()
        screens = Screens(await logind.sessions_of(None), foreground)
        if self._is_vouch and not self._is_root:
            return Gathered(number, caller, screens)
        block_reason = await callers.block_reason(caller.user, records)
        if self._is_vouch or is_logged_in(caller.user, screens):
            return Gathered(number, caller, screens, block_reason)
        encrypted = await records.home_is_encrypted(caller.service, caller.user)
        return Gathered(number, caller, screens, block_reason, encrypted)

    # The decision, in words and in the trail.

    def _granted(self, grant: effects.Grant) -> str:
        account = self._account
        line = _GRANTED.get(self._action, _VOUCHED)
        if grant.is_pending:
            line = words(Why.AWAITING_DEVICE)
            account.expect_devices()
        if self._action is Action.UNLOCK:
            account.last_refusal = None
        event = self._request.action.removesuffix("-confirm")
        account.trail.prompted(event, self._request.service, line, grant.address)
        warnings = (status.low_battery(each) for each in account.devices.values() if each.stream)
        return "; ".join([line, *filter(None, warnings)])

    def _refused(self, refusal: effects.Refuse) -> HeartauthError:
        error = self._fault or Refused(self._explain(refusal))
        self._record_refusal(refusal, error.cause)
        return error

    def _explain(self, refusal: effects.Refuse) -> str:
        device = self._account.devices.get(refusal.address or "")
        doubt = refusal.doubt
        why = status.explain(doubt, device) if device else words(doubt, self._caller)
        if not refusal.untapped:
            return why
        is_watch = device is not None and device.view.can.keeps_wear
        return f"{why}; {words(Why.NO_PRESS if is_watch else Why.NO_TAP)}"

    def _record_refusal(self, refusal: effects.Refuse, cause: str) -> None:
        account = self._account
        service = self._request.service
        reason = refusal.doubt.reason
        if reason is Why.ARMED:
            said = "the lock is on for this wear"
            account.trail.prompted("armed", service, said, refusal.address, reason)
            return
        # Typing the password is the usual way in, at sudo and at a locker, and no refusal.
        if reason is Why.TYPED or (self._is_vouch and not self._is_root):
            return
        if self._action is Action.UNLOCK and not refusal.typed:
            account.last_refusal = status.LastRefusal(cause, self._shows_nothing, time.time())
        reason = status.current(reason, account.devices.get(refusal.address or ""))
        event = f"{self._request.action}-refused"
        account.trail.prompted(event, service, cause, refusal.address, reason)


def _foreground_console() -> str:
    with suppress(OSError):
        return _FOREGROUND.read_text().strip()
    return ""
