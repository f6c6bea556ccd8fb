"""heartauthd: one process that keeps every enrolled user's wear current."""

import asyncio
import fcntl
import logging
import os
import pwd
import resource
import signal
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from math import inf
from typing import Any

from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Snapshot
from heartauthd.common.errors import BadInput, HeartauthError, Unavailable
from heartauthd.common.locations import Home
from heartauthd.daemon import journal, systemd
from heartauthd.daemon.account import Account
from heartauthd.daemon.audit import AuditWriter
from heartauthd.daemon.devices.sharing import SharedRadio
from heartauthd.daemon.local import Local
from heartauthd.daemon.login import Login
from heartauthd.daemon.memberships import Memberships
from heartauthd.daemon.server.handlers import Requests
from heartauthd.daemon.server.listener import Server
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.actions import lock_until_sent
from heartauthd.daemon.sessions.failsafe import Failsafe, lock_listed
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.ipc import protocol
from heartauthd.trust.events import LockSeen

_TICK_S, _IDLE_TICK_S, _ALIVE_S = 0.5, 2.5, 1.25
# From 3.13, asyncio would remove the socket's file, which may be systemd's.
_LEAVE_THE_FILE: dict[str, Any] = {"cleanup_socket": False} if sys.version_info >= (3, 13) else {}
log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, home: Home) -> None:
        self._home = home
        self._accounts: dict[str, Account] = {}
        self._uids: dict[str, int] = {}
        catalogue, records = partial(Catalogue.load, home.profiles), Records(home.records)
        radio = SharedRadio(self._accounts, catalogue, records, Strength(home.strength))
        self._local = local = Local(home, radio)
        self._audit = AuditWriter(local.accounts)
        self._logind = Logind(self._before_sleep)
        self._failsafe = Failsafe(home.guarded)
        self._reloading = asyncio.Lock()
        self._memberships = Memberships(lambda: local.config, self._take_settings)
        # The locks that are still owed to users whose account has gone.
        self._owed: dict[asyncio.Task[None], str] = {}
        self._services = Services(
            Snapshot.of(local.config, {}),
            local.templates,
            catalogue,
            self._audit,
            self._logind,
            self._guard,
            records,
            Strength(home.strength),
            self._warnings,
        )
        self._logind.on_lock(self._lock_seen)
        self._logind.on_wake(self._woke)
        self._login = Login(self._accounts, lambda: self._services.config, self._logind, records)
        self._has_guarded = False

    async def run(self, listener: socket.socket) -> None:
        stopping = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        await lock_listed(self._home.guarded)  # A predecessor died, and its failsafe with it.
        requests = Requests(
            self._local, self._accounts, self._login, self._audit, self._reload, self._reconfigure
        )
        server = Server(requests.handle, lambda uid: uid in self._uids.values())
        try:
            users = await asyncio.to_thread(self._local.templates.enrolments.users)
            await self._memberships.add(users)
            for user in users:
                await self._reload(user)
            self._guard()
            limit = protocol.MAX_REQUEST_BYTES
            listening = await asyncio.start_unix_server(
                server.accept, sock=listener, limit=limit, backlog=512, **_LEAVE_THE_FILE
            )
            systemd.notify("READY=1")
            log.info("ready on %s", self._home.socket)
            await self._tick(stopping)
            systemd.notify("STOPPING=1")
            listening.close()
        finally:
            devices = [each for a in self._accounts.values() for each in a.devices.values()]
            await asyncio.gather(self._failsafe.release(), *(each.stop() for each in devices))
            self._audit.flush()
            self._logind.close()

    async def _tick(self, stopping: asyncio.Event) -> None:
        connecting: asyncio.Task[None] | None = None
        stopped, alive_at = asyncio.create_task(stopping.wait()), -inf
        while not stopped.done():
            for account in self._accounts.values():
                account.tick()
            self._guard()
            self._memberships.keep_current()
            if not self._logind.is_connected and (connecting is None or connecting.done()):
                connecting = asyncio.create_task(self._logind.keep_connected())
            if time.monotonic() - alive_at >= _ALIVE_S:
                alive_at = time.monotonic()
                systemd.notify("WATCHDOG=1")
                self._audit.retry()
            is_idle = all(account.machine.is_idle for account in self._accounts.values())
            every_s = _IDLE_TICK_S if is_idle else _TICK_S
            # On the beat of the readings of strength, so that both take one wake-up.
            await asyncio.wait([stopped], timeout=every_s - time.monotonic() % every_s)

    async def _reconfigure(self) -> None:
        try:
            self._local.reconfigure()
        except BadInput as error:
            log.error("the settings stay as they were: %s", error)
            raise BadInput(error.cause, "The daemon keeps its earlier settings.") from error
        await self._memberships.refresh()
        log.info("took the settings of %s", self._home.config)

    def _take_settings(self, settings: Snapshot) -> None:
        self._services.config = settings
        for account in self._accounts.values():
            account.reconfigure()
        self._guard()

    async def _reload(self, user: str) -> None:
        """Make the user's account follow the store. One user's damaged data stops only theirs."""
        async with self._reloading:
            try:
                await self._bind(user)
                self._login.unserved.discard(user)
            except HeartauthError as error:
                self._login.unserved.add(user)
                log.error("cannot serve %r: %s", user, error)

    async def _bind(self, user: str) -> None:
        await asyncio.to_thread(self._audit.flush)  # It may hold a bond that was just pinned.
        held = await asyncio.to_thread(self._local.templates.enrolments.describe, user)
        if held and user not in self._accounts:
            standing = await asyncio.to_thread(self._local.accounts.standing, user)
            await self._memberships.add([user])
            self._accounts[user] = Account(
                user, standing, max(d.updated for d in held), self._services
            )
            with suppress(KeyError):
                self._uids[user] = (await asyncio.to_thread(pwd.getpwnam, user)).pw_uid
        if user in self._accounts:
            await self._accounts[user].bind(held)
        if not held:
            if (account := self._accounts.pop(user, None)) and account.machine.locking.owed:
                self._owed[task := asyncio.create_task(lock_until_sent(self._logind, user))] = user
                task.add_done_callback(self._owed.pop)
            self._memberships.discard(user)
            self._uids.pop(user, None)
            self._audit.forget(user)

    async def _before_sleep(self) -> None:
        await asyncio.gather(*(account.sleep() for account in self._accounts.values()))

    def _woke(self) -> None:
        for account in self._accounts.values():
            for device in account.devices.values():
                device.connector.woke()

    def _guard(self) -> None:
        users = {user for user, account in self._accounts.items() if account.machine.is_guarded}
        users.update(self._owed.values())
        self._has_guarded |= bool(users or self._local.config.lock.users)
        if self._has_guarded:
            self._failsafe.guard(users)

    def _lock_seen(self, session: str) -> None:
        for account in self._accounts.values():
            account.tell(LockSeen(session))

    def _warnings(self) -> list[str]:
        faults = {
            "pauses and failed matches are not being saved": self._audit.fault,
            "the screen would not lock if the daemon died": self._failsafe.fault,
            "the settings for groups are applied strictly": self._memberships.fault,
        }
        return [f"{what}: {why}" for what, why in faults.items() if why]


@contextmanager
def _listener(home: Home) -> Iterator[socket.socket]:
    if activated := systemd.activated_socket():
        yield activated
        return
    path = home.socket
    try:
        path.parent.mkdir(0o700 if path.parent == home.data else 0o755, parents=True, exist_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)  # Held until the process ends.
        if path.is_socket():
            path.unlink()
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(path))
        path.chmod(0o666)  # Callers are told apart by their credentials.
        listener.listen(512)
    except BlockingIOError:
        raise Unavailable(f"another heartauthd already serves {path}") from None
    except OSError as error:
        remedy = (
            "Start it through systemd (`heartauth setup`), or set HEARTAUTH_HOME to a short path."
        )
        raise Unavailable(f"cannot listen on {path}: {error.strerror or error}", remedy) from error
    try:
        yield listener
    finally:
        path.unlink(missing_ok=True)


def serve(home: Home) -> None:
    journal.start_logging()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 16384), most_files))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would hold the key.
    daemon = Daemon(home)
    with _listener(home) as listener:
        asyncio.run(daemon.run(listener))
