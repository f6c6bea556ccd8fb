"""Answers PAM, from what is already known of each wear."""

import asyncio
from collections.abc import Callable, Mapping
from math import inf

from heartauthd.config import Config
from heartauthd.errors import HeartauthError, NotEnrolled, Refused
from heartauthd.service import clock
from heartauthd.service.account import Account
from heartauthd.service.connection import Peer
from heartauthd.service.logind import Logind
from heartauthd.service.protocol import Pam
from heartauthd.vocabulary import Decision

# A double tap counts from shortly before the question until the end of the wait, and only once.
_TAP_BEFORE_S = 4.0
_TAP_WAIT_S = 6.0
_PASSWORD_PROMPT_S = 600.0
_MATCHED_WINDOWS = 10


class Login:
    def __init__(self, accounts: Mapping[str, Account], config: Config, logind: Logind) -> None:
        self._accounts = accounts
        self._config = config
        self._logind = logind
        self._asked_for_password: dict[tuple[str, str, str], float] = {}

    async def answer(self, request: Pam, peer: Peer, prompt: Callable[[str], None]) -> str:
        """The line to show on success. Any refusal is raised."""
        account = self._accounts.get(request.user)
        if account is None or not account.keepers:
            raise NotEnrolled("no device is enrolled for this user")
        if request.action.startswith("vouch") and not self._completes_vouch(request, peer):
            return ""
        try:
            await self._check_local(request, peer)
            if request.action == "unlock":
                self._asked_for_password.pop((request.user, request.service, request.parent), None)
                await self._unlock(account, request.service, prompt)
                line = "unlocked by your wearable"
            elif request.action == "require":
                self._require(account)
                line = "wearable present"
            elif account.password():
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
        now, key = clock.now(), (request.user, request.service, request.parent)
        asked = {
            k: at for k, at in self._asked_for_password.items() if now - at < _PASSWORD_PROMPT_S
        }
        self._asked_for_password = asked
        if request.action == "vouch-begin":
            asked[key] = now
            return False
        return request.action == "vouch" or asked.pop(key, None) is not None

    async def _check_local(self, request: Pam, peer: Peer) -> None:
        session = None if request.rhost else await self._logind.session_of(peer.pid)
        if request.rhost or (session and session.remote):
            raise Refused("this is a remote login")
        if request.action != "unlock":
            return  # These come with a password, also at the first login, before any session.
        if session and session.at_the_machine:
            if session.user not in (None, request.user) and session.kind not in (
                "greeter",
                "lock-screen",
            ):
                raise Refused("this is another user's session")
            if not session.active:
                raise Refused("this session is not the one on the screen")
            # The password of the first login also opens the keyring.
            if session.kind == "greeter" and not any(
                s.at_the_machine for s in await self._logind.sessions_of(request.user)
            ):
                raise Refused("the first login takes the password")
        elif not any(
            s.active and s.at_the_machine for s in await self._logind.sessions_of(request.user)
        ):
            raise Refused("you have no active session at this machine")

    async def _unlock(self, account: Account, service: str, prompt: Callable[[str], None]) -> None:
        asked, prompted = clock.now(), False
        while True:
            refusals = account.refusals()
            ready = [keeper for keeper, why in refusals.items() if why is None]
            if not ready:
                raise Refused(next(iter(refusals.values()), None) or "no device is bound")
            if not self._config.needs_tap(service):
                return
            for keeper in ready:
                if keeper.tapped_at > asked - _TAP_BEFORE_S:
                    keeper.tapped_at = -inf
                    return
            if clock.now() > asked + _TAP_WAIT_S:
                raise Refused("no double tap")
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
