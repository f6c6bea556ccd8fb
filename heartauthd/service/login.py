"""Answers PAM, from what is already known of each wear."""

import asyncio
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from heartauthd.config import Config
from heartauthd.errors import HeartauthError, NotEnrolled, Refused
from heartauthd.readers.asking import Records
from heartauthd.service import callers, clock, desktops
from heartauthd.service.account import Account
from heartauthd.service.connection import Peer
from heartauthd.service.logind import Logind
from heartauthd.service.protocol import Pam
from heartauthd.trust.presence import Doubt
from heartauthd.vocabulary import Decision

# A double tap counts from shortly before the question until the end of the wait, and only once.
_TAP_BEFORE_S = 4.0
_TAP_WAIT_S = 6.0
# Whoever sits at the desk could otherwise ask until the absent wearer taps by chance.
_MOST_UNANSWERED, _UNANSWERED_S = 10, 3600.0
_PASSWORD_PROMPT_S = 600.0
_MATCHED_WINDOWS = 10
_FOREGROUND = Path("/sys/class/tty/tty0/active")


class Login:
    def __init__(
        self,
        accounts: Mapping[str, Account],
        config: Config,
        logind: Logind,
        records: Records | None = None,
    ) -> None:
        self._accounts = accounts
        self._config = config
        self._logind = logind
        self._records = records or Records()
        self._unanswered: dict[str, list[float]] = {}
        # For each application: when it last asked for a password, or was let in without one.
        self._last: dict[tuple[str, str, str], tuple[float, str]] = {}

    async def answer(self, request: Pam, peer: Peer, prompt: Callable[[str], None]) -> str:
        """The line to show on success. Any refusal is raised."""
        account = self._accounts.get(request.user)
        if account is None or not account.keepers:
            raise NotEnrolled("no device is enrolled for this user")
        if request.action == "unlock" and self._step(request) == "unlocked":
            del self._last[_application(request)]  # A new try.
        if request.action.startswith("vouch") and not self._completes_vouch(request, peer):
            return ""
        for keeper in account.keepers.values():
            keeper.wake()
        try:
            await self._check_caller(request, peer)
            if request.action == "unlock":
                await self._unlock(account, request.service, prompt)
                account.sessions.passed_at = clock.now()
                self._last[_application(request)] = (clock.now(), "unlocked")
                line = "unlocked by your wearable"
            elif request.action == "require":
                self._require(account)
                line = "wearable present"
            elif self._vouch(account):
                line = "this wear is now trusted"
            else:
                raise Refused("no device is being worn")
        except HeartauthError as error:
            account.record(f"{request.action}-refused", f"{request.service}: {error.cause}")
            raise
        account.record(request.action.removesuffix("-confirm"), f"{request.service}: {line}")
        warnings = (k.warning for k in account.keepers.values() if k.stream and k.warning)
        return "; ".join([line, *warnings])

    def _completes_vouch(self, request: Pam, peer: Peer) -> bool:
        """In two steps, one process must have asked for a password and been satisfied."""
        if peer.uid != 0:
            raise Refused("only a password that root has checked can vouch")
        step = self._step(request)
        if request.action == "vouch-begin":
            if step != "unlocked":  # An unlock inside a substack does not end the stack.
                self._last[_application(request)] = (clock.now(), "asked")
            return False
        self._last.pop(_application(request), None)
        return request.action == "vouch" or step == "asked"

    def _step(self, request: Pam) -> str | None:
        since = clock.now() - _PASSWORD_PROMPT_S
        self._last = {key: last for key, last in self._last.items() if last[0] > since}
        return self._last.get(_application(request), (0, None))[1]

    async def _check_caller(self, request: Pam, peer: Peer) -> None:
        session = None if request.rhost else await self._logind.session_of(peer.pid)
        caller = callers.Caller(
            request.user, request.service, peer.uid == 0, request.rhost, request.tty, session
        )
        if request.action == "require":  # It only ever adds to the password.
            why = "this is a remote login" if caller.remote else None
        elif not (why := callers.not_at_the_machine(caller)):
            if request.action == "unlock":
                why = await self._why_not_unlock(caller, request, peer)
            if not why and (bar := await self._records.account(request.user)):
                why = f"this account is {bar}"
        if why:
            raise Refused(why)

    async def _why_not_unlock(self, caller: callers.Caller, request: Pam, peer: Peer) -> str | None:
        service = request.service
        if service in desktops.UNATTENDED:
            return f"{service} runs with nobody asking"
        if service in desktops.EAGER and request.after != "enter":
            return f"{service} is unsafe until root runs `heartauth pam enable {service}`"
        uids = {peer.uid, int(request.uid or 0)} - {0}
        owners = {request.ruser, *await asyncio.to_thread(_names, uids)}
        if not (caller.session and caller.session.at_the_machine):
            owners.add((caller.session and caller.session.user) or "")
            owners.add(await self._logind.owner_of(peer.pid) or "")
        foreground = ""
        with suppress(OSError):
            foreground = _FOREGROUND.read_text().strip()
        return callers.not_entitled(
            replace(caller, owners=frozenset(owners - {"", "root"})),
            callers.Screens(await self._logind.sessions_of(None), foreground),
            self._config.pam.first_login,
        )

    def _vouch(self, account: Account) -> bool:
        self._unanswered.pop(account.user, None)
        return account.password()

    async def _unlock(self, account: Account, service: str, prompt: Callable[[str], None]) -> None:
        asked, prompted = clock.now(), False
        unanswered = [
            t for t in self._unanswered.get(account.user, ()) if asked - t < _UNANSWERED_S
        ]
        may_ask = len(unanswered) < _MOST_UNANSWERED
        while True:
            doubts = account.doubts()
            ready = {k: d for k, d in doubts.items() if d is None or (d.tap_helps and may_ask)}
            nearest = next(iter(doubts.values()), Doubt("no device is bound"))
            if nearest and not ready:
                raise Refused(nearest.reason)
            for keeper, doubt in ready.items():
                if doubt is None and not self._config.needs_tap(service):
                    keeper.presence.unlocked(clock.now())
                elif keeper.take_tap(asked - _TAP_BEFORE_S):
                    keeper.presence.confirmed(clock.now())
                else:
                    continue
                self._unanswered.pop(account.user, None)
                return
            if nearest:  # Counted at once, or giving up early would make a try free.
                self._unanswered[account.user] = [*unanswered, asked]
            if clock.now() > asked + _TAP_WAIT_S:
                raise Refused(f"{nearest.reason}; no double tap" if nearest else "no double tap")
            if not prompted:
                prompt("double-tap your wearable to confirm")
                prompted = True
            await asyncio.sleep(0.05)

    def _require(self, account: Account) -> None:
        account.update()
        now = clock.now()
        reasons = {k: k.absence or k.tracker.not_worn(now) for k in account.keepers.values()}
        worn = [keeper.tracker for keeper, why in reasons.items() if why is None]
        if not worn:
            raise Refused(next(iter(reasons.values())) or "")
        if any(tracker.enrolled is None or tracker.matched for tracker in worn):
            return
        # Not `lacking`: the password that a second factor follows cannot have been typed yet.
        if account.credit.locked_out:
            raise Refused("too many matches failed; log in elsewhere with the password")
        tracker = worn[0]
        assert tracker.enrolled
        outcome = tracker.enrolled.judge(
            list(tracker.latest)[-_MATCHED_WINDOWS:], self._config.trust.level
        )
        if outcome.decision is not Decision.UNDECIDED:
            account.credit.failures = (
                0 if outcome.decision is Decision.MATCH else account.credit.failures + 1
            )
            account.update()
        if outcome.decision is not Decision.MATCH:
            raise Refused("the heart does not match")


def _application(request: Pam) -> tuple[str, str, str]:
    return request.user, request.service, request.parent


def _names(uids: set[int]) -> list[str]:
    return [Peer(0, uid).name or f"uid {uid}" for uid in uids]
