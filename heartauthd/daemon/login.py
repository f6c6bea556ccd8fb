"""Answers PAM: gathers the facts, asks `trust.policy`, and records the answer."""

import asyncio
import pwd
from collections.abc import Callable, Mapping
from contextlib import suppress
from math import inf
from pathlib import Path

from heartauthd.brokers.asking import Records
from heartauthd.common.config import Config
from heartauthd.common.errors import HeartauthError, NotEnrolled, Refused
from heartauthd.common.vocabulary import Decision
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon import callers, clock
from heartauthd.daemon.account import Account
from heartauthd.daemon.server.connection import Peer
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.ipc.protocol import Pam
from heartauthd.trust import desktops, policy
from heartauthd.trust.facts import AskForTap, Caller, Grant, Refusal, Request, Screens

_PASSWORD_PROMPT_S, _SAME_TRY_S = 600.0, 5.0
# After Enter on an empty field, nobody is waiting to type.
_TAP_IF_ASKED_S = 6.0
_MATCHED_WINDOWS = 10
_FOREGROUND = Path("/sys/class/tty/tty0/active")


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
        self._unanswered: dict[str, list[float]] = {}
        # For each application: when it last asked for a password, or was let in without one.
        self._last: dict[tuple[str, str, str], tuple[float, str]] = {}
        # The last that held a typed password. A stack that includes another asks twice.
        self._typed = (-inf, ("", "", ""))

    @property
    def config(self) -> Config:
        return self._config()

    async def answer(self, request: Pam, peer: Peer, prompt: Callable[[str], None]) -> str:
        """The line to show on success. Any refusal is raised."""
        account = self._accounts.get(request.user)
        if (
            request.action == "require"
            and request.exempt == "unenrolled"
            and not _can_unlock(account)
        ):
            return await self._exempt(request.user)
        if account is None or not account.supervisors:
            raise NotEnrolled("no device is enrolled for this user")
        if request.action.startswith("vouch") and peer.uid:
            await self._arm(account, request, peer)
            raise Refused("only a password that root has checked can vouch")
        if request.action == "unlock" and self._step(request) == "unlocked":
            del self._last[_application(request)]  # A new try.
        if request.action.startswith("vouch") and not self._completes_vouch(request):
            return ""
        for supervisor in account.supervisors.values():
            supervisor.wake()
        try:
            caller = await callers.identify(request, peer, self._logind, self._records)
            if request.action == "unlock":
                await self._unlock(account, await self._gather(caller, request), prompt)
                account.refusal = (None, False)
                account.sessions.passed_at = clock.now()
                self._last[_application(request)] = (clock.now(), "unlocked")
                line = "unlocked by your wearable"
            elif request.action == "require":
                self._require(account, caller)
                line = "wearable present"
            else:
                await self._vouch(account, caller)
                line = "this wear is now trusted"
        except HeartauthError as error:
            if request.action == "unlock" and not self._has_typed(request):
                account.refusal = (error.cause, request.service.startswith(desktops.SHOWN_NOTHING))
            account.record(f"{request.action}-refused", f"{request.service}: {error.cause}")
            raise
        account.record(request.action.removesuffix("-confirm"), f"{request.service}: {line}")
        warnings = (
            each.warning for each in account.supervisors.values() if each.stream and each.warning
        )
        return "; ".join([line, *warnings])

    def _completes_vouch(self, request: Pam) -> bool:
        """In two steps, one process must have asked for a password and been satisfied."""
        step = self._step(request)
        if request.action == "vouch-begin":
            if step != "unlocked":  # An unlock inside a substack does not end the stack.
                self._last[_application(request)] = (clock.now(), "asked")
            return False
        self._last.pop(_application(request), None)
        return request.action == "vouch" or step == "asked"

    async def _arm(self, account: Account, request: Pam, peer: Peer) -> None:
        if any(supervisor.lock_only for supervisor in account.supervisors.values()):
            caller = await callers.identify(request, peer, self._logind, self._records)
            if not policy.not_entitled(caller, await self._screens(), False) and account.arm():
                account.record("armed", f"{request.service}: the lock is on for this wear")

    def _has_typed(self, request: Pam) -> bool:
        if request.typed:
            at = clock.now() if request.typed == "password" else -inf
            self._typed = (at, _application(request))
        return (
            self._typed[1] == _application(request) and clock.now() - self._typed[0] < _SAME_TRY_S
        )

    def _step(self, request: Pam) -> str | None:
        since = clock.now() - _PASSWORD_PROMPT_S
        self._last = {key: last for key, last in self._last.items() if last[0] > since}
        return self._last.get(_application(request), (0, None))[1]

    async def is_remote(self, peer: Peer) -> bool:
        """Whether a client of the socket is known to be run from afar."""
        with suppress(HeartauthError):
            asking = Pam("vouch", "")
            return (await callers.identify(asking, peer, self._logind, self._records)).remote
        return False

    async def _exempt(self, user: str) -> str:
        """A directory may know one account by several names, so the uid counts too."""
        names = [*self.unserved, *(name for name, a in self._accounts.items() if _can_unlock(a))]
        own, *others = await asyncio.to_thread(lambda: [_account(n) for n in (user, *names)])
        if own in others:
            raise Refused("this account is enrolled, but its device cannot be checked")
        return ""

    async def _screens(self) -> Screens:
        foreground = ""
        with suppress(OSError):
            foreground = _FOREGROUND.read_text().strip()
        return Screens(await self._logind.sessions_of(None), foreground)

    async def _gather(self, caller: Caller, asked: Pam) -> Request:
        """The facts that stay the same while a tap is awaited. A remote caller needs none."""
        if caller.remote:
            return Request(caller, Screens(()), None, clock.now())
        screens, settings = await self._screens(), self.config.pam
        wait_s = max(settings.tap_wait_s, _TAP_IF_ASKED_S) if asked.typed else settings.tap_wait_s
        return Request(
            caller,
            screens,
            await self._records.account(caller.user),
            clock.now(),
            tuple(self._unanswered.get(caller.user, ())),
            settings.first_login,
            self.config.needs_tap(caller.service),
            not policy.is_logged_in(caller.user, screens)
            and await self._records.home_is_encrypted(caller.service, caller.user),
            0.0 if self._has_typed(asked) else wait_s,
        )

    async def _unlock(
        self, account: Account, request: Request, prompt: Callable[[str], None]
    ) -> None:
        prompted = False
        while True:
            match policy.decide(request, account.facts(), clock.now()):
                case Refusal(reason):
                    raise Refused(reason)
                case Grant(address, by_tap):
                    supervisor = account.supervisors[address]
                    if by_tap:
                        supervisor.use_tap()
                        supervisor.presence.confirmed(clock.now())
                    else:
                        supervisor.presence.unlocked(clock.now())
                    self._unanswered.pop(account.user, None)
                    return
                case AskForTap(for_presence):
                    if for_presence:  # Counted at once, or giving up early would make a try free.
                        asked = [*request.unanswered, request.asked_at]
                        self._unanswered[account.user] = asked[-policy.MOST_UNANSWERED :]
                    if not prompted:
                        prompt("double-tap your wearable to confirm")
                        prompted = True
                    await asyncio.sleep(0.05)

    async def _vouch(self, account: Account, caller: Caller) -> None:
        why = policy.not_at_the_machine(caller)
        if caller.service:  # PAM always names one. Root's own program answers for itself.
            why = why or policy.not_shown_here(caller, await self._screens())
        if why := why or policy.barred(await self._records.account(caller.user)):
            raise Refused(why)
        self._unanswered.pop(account.user, None)
        if not account.password():
            raise Refused("no device is being worn")

    def _require(self, account: Account, caller: Caller) -> None:
        """It only ever adds to the password, so any caller at the machine may ask."""
        if caller.remote:
            raise Refused("this is a remote login")
        if isinstance(addresses := policy.second_factors(account.facts(), clock.now()), Refusal):
            raise Refused(addresses.reason)
        trackers = (account.supervisors[address].tracker for address in addresses)
        worn = [tracker for tracker in trackers if isinstance(tracker, Tracker)]
        if any(tracker.enrolled is None or tracker.matched for tracker in worn):
            return
        # Not `lacking`: the password that a second factor follows cannot have been typed yet.
        if account.lockout.locked_out:
            raise Refused("too many matches failed; log in elsewhere with the password")
        tracker = worn[0]
        assert tracker.enrolled
        outcome = tracker.enrolled.judge(
            list(tracker.latest)[-_MATCHED_WINDOWS:], self.config.trust.level
        )
        if outcome.decision is not Decision.UNDECIDED:
            account.lockout.failures = (
                0 if outcome.decision is Decision.MATCH else account.lockout.failures + 1
            )
            account.update()
        if outcome.decision is not Decision.MATCH:
            raise Refused("the heart does not match")


def _can_unlock(account: Account | None) -> bool:
    return bool(account and any(not each.lock_only for each in account.supervisors.values()))


def _application(request: Pam) -> tuple[str, str, str]:
    return request.user, request.service, request.parent


def _account(name: str) -> int | str:
    try:
        return pwd.getpwnam(name).pw_uid
    except (KeyError, ValueError):
        return name
