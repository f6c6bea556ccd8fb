"""Answers PAM: gathers the facts that the user's trust machine asks for, and words its answer."""

import asyncio
import itertools
import pwd
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from heartauthd.brokers.asking import Records
from heartauthd.common.config import Config
from heartauthd.common.errors import HeartauthError, NotEnrolled, Refused
from heartauthd.daemon import callers
from heartauthd.daemon.account import Account
from heartauthd.daemon.server.connection import Peer
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.ipc.protocol import Pam
from heartauthd.sensing.wording import words
from heartauthd.trust import desktops, effects, events
from heartauthd.trust.callers import Caller, Screens, is_logged_in
from heartauthd.trust.events import Action, Gathered
from heartauthd.trust.machine import is_exempt
from heartauthd.trust.reasons import Doubt, Why

_FOREGROUND = Path("/sys/class/tty/tty0/active")
_GRANTED = {Action.UNLOCK: "unlocked by your wearable", Action.REQUIRE: "wearable present"}
_TAP, _PRESS = "double-tap your wearable to confirm", "press the button on your watch to confirm"
_LOOK_EVERY_S = 0.1
_numbers = itertools.count(1)


class Login:
    def __init__(
        self,
        accounts: Mapping[str, Account],
        config: Config | Callable[[], Config],
        logind: Logind,
        records: Records | None = None,
    ) -> None:
        self._accounts = accounts
        self._config = config if callable(config) else lambda: config
        # Users who are enrolled, but whose enrolment could not be read.
        self.unserved: set[str] = set()
        self._logind = logind
        self._records = records or Records()

    @property
    def config(self) -> Config:
        return self._config()

    async def answer(
        self,
        request: Pam,
        peer: Peer,
        prompt: Callable[[str], None],
        has_left: Callable[[], bool] = lambda: False,
    ) -> str:
        """The line to show on success. Any refusal is raised."""
        account, asked = self._accounts.get(request.user), self._asked(request, peer)
        is_optional = asked.action is Action.REQUIRE and request.exempt == "unenrolled"
        if is_optional and not _proves_wear(account):
            return await self._exempt(request.user)
        if account is None or not account.devices:
            raise NotEnrolled("no device is enrolled for this user")
        inbox: asyncio.Queue[effects.ForPrompt] = asyncio.Queue()
        account.prompts[asked.prompt] = inbox.put_nowait
        facts, fault = Gathered(asked.prompt), None

        def has_given_up() -> bool:
            """A vouch needs no answer, so it is judged also after its helper has gone."""
            return asked.action in _GRANTED and has_left()

        def look_for_caller() -> None:
            if has_given_up():
                account.tell(events.HungUp(asked.prompt))

        try:
            account.tell(asked)
            while True:
                match await _next(inbox, look_for_caller):
                    case effects.Gather():
                        for device in account.devices.values():
                            device.wake()
                        try:
                            facts = await self._gather(asked, request, peer)
                        except HeartauthError as error:
                            fault = error
                        look_for_caller()  # A process that has ended is in no session.
                        account.tell(facts)
                    case effects.AskForTap(by_press=by_press):
                        prompt(_PRESS if by_press else _TAP)
                    case effects.Grant() if has_given_up():
                        inbox.put_nowait(effects.Refuse(asked.prompt, Doubt(Why.GAVE_UP)))
                    case effects.Grant() as grant:
                        return _granted(account, request, grant)
                    case effects.Refuse() as refusal:
                        error_ = fault or Refused(_explain(account, refusal, facts.caller))
                        _record_refusal(account, request, peer, refusal, error_.cause)
                        raise error_
                    case effects.Dismiss():
                        return ""
        finally:
            del account.prompts[asked.prompt]
            account.tell(events.HungUp(asked.prompt))

    def _asked(self, request: Pam, peer: Peer) -> events.Asked:
        own = self.config.for_user(request.user) or self.config.general  # Then nothing unlocks.
        return events.Asked(
            next(_numbers),
            Action(request.action),
            is_root=peer.uid == 0,
            application=(request.service, request.parent),
            typed=request.typed == "password" if request.typed else None,
            needs_tap=own.needs_tap(request.service),
            first_login=own.pam.first_login,
            tap_wait_s=own.pam.tap_wait_s,
        )

    async def _gather(self, asked: events.Asked, request: Pam, peer: Peer) -> Gathered:
        """Only what this kind of prompt is judged by. What is left out counts against it."""
        caller = await callers.identify(request, peer, self._logind, self._records)
        if caller.remote or asked.action is Action.REQUIRE:
            return Gathered(asked.prompt, caller)
        screens = await self._screens()
        if asked.action is not Action.UNLOCK and not asked.is_root:
            return Gathered(asked.prompt, caller, screens)
        bar = await callers.bar_of(caller.user, self._records)
        if asked.action is not Action.UNLOCK or is_logged_in(caller.user, screens):
            return Gathered(asked.prompt, caller, screens, bar)
        encrypted = await self._records.home_is_encrypted(caller.service, caller.user)
        return Gathered(asked.prompt, caller, screens, bar, encrypted)

    async def _screens(self) -> Screens:
        foreground = ""
        with suppress(OSError):
            foreground = _FOREGROUND.read_text().strip()
        return Screens(await self._logind.sessions_of(None), foreground)

    async def is_remote(self, peer: Peer) -> bool:
        """Whether a client of the socket is known to be run from afar."""
        with suppress(HeartauthError):
            asking = Pam("vouch", "")
            return (await callers.identify(asking, peer, self._logind, self._records)).remote
        return False

    async def _exempt(self, user: str) -> str:
        """A directory may know one account by several names, so the uid counts too."""
        served = [name for name, account in self._accounts.items() if _proves_wear(account)]
        names = ([user], served, list(self.unserved))
        (own,), enrolled, unread = await asyncio.to_thread(
            lambda: [[_identity(name) for name in each] for each in names]
        )
        if not is_exempt(own, enrolled, unread):
            raise Refused("this account is enrolled, but its device cannot be checked")
        return ""


async def _next(
    inbox: asyncio.Queue[effects.ForPrompt], meanwhile: Callable[[], None]
) -> effects.ForPrompt:
    while True:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_EVERY_S):
                return await inbox.get()
        meanwhile()


def _granted(account: Account, request: Pam, grant: effects.Grant) -> str:
    vouched = words(Why.AWAITING_PULSE) if grant.awaits_pulse else "this wear is now trusted"
    line = _GRANTED.get(action := Action(request.action), vouched)
    if action is Action.UNLOCK:
        account.refusal = (None, False)
    event = request.action.removesuffix("-confirm")
    account.record_prompt(event, request.service, line, grant.address)
    warnings = (each.warning for each in account.devices.values() if each.stream and each.warning)
    return "; ".join([line, *warnings])


def _explain(account: Account, refusal: effects.Refuse, caller: Caller | None) -> str:
    device = account.devices.get(refusal.address or "")
    why = device.explain(refusal.doubt) if device else words(refusal.doubt, caller)
    missing = Why.NO_PRESS if device and device.wearable.can.keeps_wear else Why.NO_TAP
    return f"{why}; {words(missing)}" if refusal.untapped else why


def _record_refusal(
    account: Account, request: Pam, peer: Peer, refusal: effects.Refuse, cause: str
) -> None:
    """Typing the password is the usual way in, at sudo and at a locker, and no refusal."""
    reason = refusal.doubt.reason
    if reason is Why.ARMED:
        account.record_prompt(
            "armed", request.service, "the lock is on for this wear", None, reason
        )
    elif reason is not Why.TYPED and not (request.action.startswith("vouch") and peer.uid):
        if request.action == "unlock" and not refusal.typed:
            account.refusal = (cause, request.service.startswith(desktops.SHOWN_NOTHING))
        event = f"{request.action}-refused"
        account.record_prompt(event, request.service, cause, refusal.address, reason)


def _proves_wear(account: Account | None) -> bool:
    return bool(account and any(w.can.proves_wear for w in account.machine.wearables.values()))


def _identity(name: str) -> int | str:
    try:
        return pwd.getpwnam(name).pw_uid
    except (KeyError, ValueError):
        return name
