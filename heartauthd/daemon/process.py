"""heartauthd: one process that keeps every enrolled user's wear current."""

import asyncio
import logging
import pwd
import resource
import signal
import socket
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import partial
from math import inf

from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers import serving
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Snapshot
from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.locations import Home
from heartauthd.daemon import callers, journal, login
from heartauthd.daemon.account import Account
from heartauthd.daemon.devices.connector import Radio
from heartauthd.daemon.devices.sharing import SharedRadio
from heartauthd.daemon.local import Local
from heartauthd.daemon.memberships import Memberships
from heartauthd.daemon.passkeys import SecurityKey
from heartauthd.daemon.server import removing
from heartauthd.daemon.server.call import Call, Peer
from heartauthd.daemon.server.listener import Server, listening_socket
from heartauthd.daemon.sessions.failsafe import Failsafe, lock_listed, take_locks_made
from heartauthd.daemon.sessions.logind import Listener, Logind
from heartauthd.daemon.trail import Trail, asked_to_lock
from heartauthd.daemon.writer import StoreWriter
from heartauthd.ipc.protocol import Pam
from heartauthd.trust.events import LockSeen, Seated
from heartauthd.trust.reasons import Why

_TICK_S = 0.5
_IDLE_TICK_S = 2.5
_WATCHDOG_S = 1.25
_RETRY_LOCK_S = 2.0
log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, home: Home) -> None:
        self.accounts: dict[str, Account] = {}
        # Users who are enrolled, but whose enrolment could not be read.
        self.unserved: set[str] = set()
        # Where the answer to each open question of an enrolment goes, by the question's number.
        self.questions: dict[int, asyncio.Future[str]] = {}
        catalogue = partial(Catalogue.load, home.profiles)
        self.radio = Radio(catalogue, Records(home.records), Strength(home.strength))
        self.local = Local(home, SharedRadio(self.accounts, self.radio))
        self.config = Snapshot.of(self.local.config, {})
        self.writer = StoreWriter(self.local.accounts)
        self.logind = Logind(Listener(self._before_sleep, self._woke, self._lock_seen))
        self.security_key = SecurityKey(self)
        self._home = home
        self._failsafe = Failsafe(home.guarded)
        self._needs_failsafe = False
        self._memberships = Memberships(lambda: self.local.config, self._take_settings)
        self._uids: dict[str, int] = {}
        self._following_store = asyncio.Lock()
        # The locks that are still owed to users whose account has gone.
        self._owed: dict[asyncio.Task[None], str] = {}

    def is_enrolled(self, uid: int) -> bool:
        return uid in self._uids.values()

    def trail_of(self, user: str) -> Trail:
        account = self.accounts.get(user)
        return account.trail if account else Trail(user, self.writer)

    async def answer_pam(self, request: Pam, call: Call) -> str:
        """It is reached through here so that a stand-alone command need not load it."""
        return await login.answer(request, call)

    async def is_remote(self, peer: Peer) -> bool:
        """Whether a client of the socket is known to be run from afar."""
        with suppress(HeartauthError):
            caller = await callers.identify(Pam("vouch", ""), peer, self.logind, self.local.records)
            return caller.remote
        return False

    async def run(self, listener: socket.socket) -> None:
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        await lock_listed(self._home.guarded)  # A predecessor died, and its failsafe with it.
        try:
            users = await asyncio.to_thread(self.local.templates.enrolments.users)
            self._record_failsafe_locks(users)
            await self._memberships.add(users)
            for user in users:
                await self.follow_store(user)
            self.update_failsafe()
            own_call = Call(self.local, self)
            await removing.revoke_pending(own_call)
            retrying = asyncio.create_task(removing.keep_retrying(own_call))
            server = await Server(self).start(listener)
            following = asyncio.create_task(self._follow_sessions())
            serving.notify("READY=1")
            log.info("ready on %s", self._home.socket)
            await self._tick(stopping)
            serving.notify("STOPPING=1")
            following.cancel()
            retrying.cancel()
            server.close()
        finally:
            devices = [each for a in self.accounts.values() for each in a.devices.values()]
            await asyncio.gather(self._failsafe.release(), *(each.stop() for each in devices))
            await self.security_key.close()
            self._record_failsafe_locks(self.accounts)
            self.writer.flush()
            self.logind.close()

    async def _tick(self, stopping: asyncio.Event) -> None:
        stopped = asyncio.create_task(stopping.wait())
        alive_at = -inf
        while not stopped.done():
            for account in self.accounts.values():
                account.tick()
            self.update_failsafe()
            self._memberships.keep_current()
            if time.monotonic() - alive_at >= _WATCHDOG_S:
                alive_at = time.monotonic()
                serving.notify("WATCHDOG=1")
                self.writer.retry()
            is_idle = all(account.machine.is_idle for account in self.accounts.values())
            await asyncio.wait([stopped], timeout=_until_beat(_IDLE_TICK_S if is_idle else _TICK_S))

    # Sessions.

    async def _follow_sessions(self) -> None:
        """logind signals no logout that leaves processes behind, so it is asked."""
        while True:
            await self.logind.keep_connected()
            await self._tell_sessions([each for each in self.accounts.values() if each.devices])
            await asyncio.sleep(_until_beat(_IDLE_TICK_S))

    async def _tell_sessions(self, accounts: Sequence[Account]) -> None:
        """While logind does not answer, what was last known holds."""
        with suppress(HeartauthError):
            sessions = await self.logind.sessions_of(None) if accounts else []
            seated = {s.user for s in sessions if s.at_the_machine and not s.closing}
            for account in accounts:
                account.tell(Seated(account.user in seated))

    async def _before_sleep(self) -> None:
        await asyncio.gather(*(account.sleep() for account in self.accounts.values()))

    def _woke(self) -> None:
        for account in self.accounts.values():
            account.woke()

    def _lock_seen(self, session: str) -> None:
        for account in self.accounts.values():
            account.tell(LockSeen(session))

    def update_failsafe(self) -> None:
        """Its process is started only once there is someone whom it may have to guard."""
        users = {user for user, account in self.accounts.items() if account.machine.is_guarded}
        users.update(self._owed.values())
        if users or self.local.config.lock.users:
            self._needs_failsafe = True
        if self._needs_failsafe:
            self._failsafe.guard(users)

    def _record_failsafe_locks(self, enrolled: Collection[str]) -> None:
        for lock in take_locks_made(self._home.guarded):
            if lock.user in enrolled:
                what = asked_to_lock(lock.sessions)
                self.trail_of(lock.user).because("lock", what, Why.DAEMON_STOPPED, at=lock.time)

    # Settings and enrolments.

    async def reconfigure(self) -> None:
        try:
            self.local.reconfigure()
        except BadInput as error:
            log.error("the settings stay as they were: %s", error)
            raise BadInput(error.cause, "The daemon keeps its earlier settings.") from error
        await self._memberships.refresh()
        log.info("took the settings of %s", self._home.config)

    def _take_settings(self, settings: Snapshot) -> None:
        self.config = settings
        for account in self.accounts.values():
            account.reconfigure()
        self.update_failsafe()
        self.security_key.refresh()

    async def follow_store(self, user: str) -> None:
        """Make the user's account follow the store. One user's damaged data stops only theirs."""
        async with self._following_store:
            try:
                await self._bind(user)
                self.unserved.discard(user)
            except HeartauthError as error:
                self.unserved.add(user)
                log.error("cannot serve %r: %s", user, error)
            self.security_key.refresh()

    async def _bind(self, user: str) -> None:
        await asyncio.to_thread(self.writer.flush)  # It may hold a bond that was just pinned.
        held = await asyncio.to_thread(self.local.templates.enrolments.describe, user)
        if held and user not in self.accounts:
            await self._open_account(user, max(description.updated for description in held))
        if account := self.accounts.get(user):
            if any(description.sensor.device for description in held) and not account.devices:
                await self._tell_sessions([account])  # So that no device is taken up in vain.
            await account.bind(held)
        if not held:
            self._close_account(user)

    async def _open_account(self, user: str, enrolled_time: float) -> None:
        saved = await asyncio.to_thread(self.local.accounts.saved_state, user)
        await self._memberships.add([user])
        self.accounts[user] = Account(user, saved, enrolled_time, self)
        with suppress(KeyError):
            self._uids[user] = (await asyncio.to_thread(pwd.getpwnam, user)).pw_uid

    def _close_account(self, user: str) -> None:
        account = self.accounts.pop(user, None)
        if account and account.machine.view().lock_is_owed:
            task = asyncio.create_task(self._lock_until_sent(user))
            self._owed[task] = user
            task.add_done_callback(self._owed.pop)
        self._memberships.discard(user)
        self._uids.pop(user, None)
        self.writer.forget(user)

    async def _lock_until_sent(self, user: str) -> None:
        """For a lock that outlives the machine that owed it, which can no longer ask again."""
        while True:
            with suppress(HeartauthError):
                await self.logind.lock_sessions(user)
                return
            await asyncio.sleep(_RETRY_LOCK_S)

    def warnings(self) -> list[str]:
        """What is wrong with the daemon itself, for `status` to show."""
        faults = {
            "pauses and failed matches are not being saved": self.writer.fault,
            "the screen would not lock if the daemon died": self._failsafe.fault,
            "the settings for groups are applied strictly": self._memberships.fault,
        }
        own = [f"{what}: {why}" for what, why in faults.items() if why]
        return [*own, *self.local.removals.warnings()]


def _until_beat(every_s: float) -> float:
    """Timers fall on the beat of the readings of strength, so that all take one wake-up."""
    return every_s - time.monotonic() % every_s


def serve(home: Home) -> None:
    journal.start_logging()
    _, max_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(max_files, 16384), max_files))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold the key.
    daemon = Daemon(home)
    with listening_socket(home) as listener:
        asyncio.run(daemon.run(listener))
