"""Plugs the security key in while its user's session is active and unlocked, and no longer.

It has its own tasks and its own connection to logind, and nothing waits for it. So no fault of
its own can hold up an unlock or a lock. While nobody has passkeys on, it loads and runs nothing.
"""

import asyncio
import importlib
import logging
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress

from heartauthd.common.bus import watch, watch_properties
from heartauthd.common.config import Config
from heartauthd.common.errors import describe
from heartauthd.common.locations import Home
from heartauthd.daemon.account import Account
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.passkeys.orders import MAX_ORDER_BYTES
from heartauthd.store.database import Database
from heartauthd.store.passkeys import Passkeys

_LOGIN1 = "org.freedesktop.login1"
# udev gives a device that belongs to no seat to whoever is active on this one.
_SEAT = "seat0"
_FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 600.0
log = logging.getLogger(__name__)


class SecurityKey:
    def __init__(
        self,
        home: Home,
        database: Database,
        accounts: Mapping[str, Account],
        config: Callable[[], Config],
    ) -> None:
        self._home = home
        self._database = database
        self._accounts = accounts
        self._config = config
        self._changed = asyncio.Event()
        self._following: asyncio.Task[None] | None = None
        self._plugged: asyncio.Task[None] | None = None
        self._owner: Account | None = None
        self._bus_gone: asyncio.Future[None] | None = None

    def refresh(self) -> None:
        """Call it whenever the settings or the accounts have changed."""
        self._changed.set()
        if self._config().passkeys.users and self._following is None:
            self._following = asyncio.create_task(self._follow_sessions())

    async def close(self) -> None:
        tasks = [task for task in (self._following, self._plugged) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _follow_sessions(self) -> None:
        wait_s = _FIRST_RETRY_S
        while True:
            logind = Logind()
            try:
                await self._listen_to(logind)
                while True:
                    self._changed.clear()
                    self._give_to(await self._account_at_the_seat(logind))
                    wait_s = _FIRST_RETRY_S
                    await self._changed.wait()
            except Exception as error:
                log.warning("there is no security key for now: %s", describe(error))
                self._give_to(None)
            finally:
                logind.close()
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, 10.0)

    async def _listen_to(self, logind: Logind) -> None:
        def changed(*_: object) -> None:
            self._changed.set()

        bus = await logind.connected()
        await watch_properties(bus, _LOGIN1, f"{_LOGIN1}.Session", changed)
        for signal in ("SessionNew", "SessionRemoved"):
            await watch(bus, _LOGIN1, signal, changed)

        async def notice_the_end() -> None:
            with suppress(Exception):
                await bus.wait_for_disconnect()
            changed()

        self._bus_gone = asyncio.create_task(notice_the_end())

    async def _account_at_the_seat(self, logind: Logind) -> Account | None:
        if not logind.is_connected:
            raise EOFError("the system bus has gone")
        for session in await logind.sessions_of(None):
            if session.has_a_screen and session.seat == _SEAT:
                config = self._config()
                if session.locked or session.greets or session.user is None:
                    return None
                if config.is_among(config.passkeys.users, session.user):
                    return self._accounts.get(session.user)
        return None

    def _give_to(self, account: Account | None) -> None:
        if account is self._owner:
            return
        if self._plugged:
            self._plugged.cancel()
        self._owner = account
        self._plugged = asyncio.create_task(self._keep_plugged(account)) if account else None

    async def _keep_plugged(self, account: Account) -> None:
        wait_s = _FIRST_RETRY_S
        while True:
            try:
                await self._plug_in(account)
                why = "its service ended"
            except Exception as error:
                why = describe(error)
            log.warning("the security key of %r has gone: %s", account.user, why)
            if wait_s == 2 * _FIRST_RETRY_S:  # The second failure in a row is no accident.
                account.notify(
                    "Passkeys are not working",
                    "Run `sudo heartauth setup`. `journalctl -u 'heartauth-passkeys*'` says more.",
                )
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, _LAST_RETRY_S)

    async def _plug_in(self, account: Account) -> None:
        """Have one service make the device, hand that to the other, and answer its orders."""
        # python-fido2 is slow to import, and an unlock may be under way.
        await asyncio.to_thread(importlib.import_module, "heartauthd.passkeys.keyring")
        from heartauthd.passkeys.keyring import Keyring

        loop = asyncio.get_running_loop()
        with (
            socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK) as device,
            socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as service,
        ):
            await loop.sock_connect(device, str(self._home.socket.with_name("uhid.sock")))
            await loop.sock_connect(service, str(self._home.socket.with_name("passkeys.sock")))
            socket.send_fds(service, [b"\n"], [device.fileno()])
            reader, writer = await asyncio.open_unix_connection(sock=service, limit=MAX_ORDER_BYTES)
            try:
                keyring = Keyring(Passkeys(self._database, account.user), account)
                await keyring.serve(reader, writer)
            finally:
                with suppress(OSError):  # This ends the device even if the service hangs.
                    device.shutdown(socket.SHUT_RDWR)
                writer.transport.abort()
