"""Plugs the security key in while its user's session is active and unlocked, and no longer.

It has its own tasks and its own connection to logind, and nothing waits for it. So no fault of
its own can hold up an unlock or a lock. While nobody has passkeys on, it loads and runs nothing.
"""

import asyncio
import importlib
import logging
import socket
import time
from contextlib import closing, suppress
from typing import TYPE_CHECKING

from heartauthd import wording
from heartauthd.brokers.asking import Records
from heartauthd.common.errors import Refused, describe
from heartauthd.common.status import Notice
from heartauthd.daemon import callers, status
from heartauthd.daemon.account import Account
from heartauthd.daemon.sessions.logind import Logind
from heartauthd.passkeys.orders import MAX_ORDER_BYTES
from heartauthd.store.passkeys import Passkeys
from heartauthd.trust import effects, events
from heartauthd.trust.reasons import Doubt

if TYPE_CHECKING:
    from heartauthd.daemon.process import Daemon

# udev gives a device that belongs to no seat to whoever is active on this one.
_SEAT = "seat0"
_FIRST_RETRY_S = 1.0
_MAX_LOGIND_RETRY_S = 10.0
_MAX_SERVICE_RETRY_S = 600.0
log = logging.getLogger(__name__)


class _Wearer:
    """What the keyring may ask of its user's account."""

    def __init__(self, account: Account, records: Records) -> None:
        self.record = account.trail.record
        self._account = account
        self._records = records

    def check_wearer(self) -> None:
        """Raises unless a passkey could be approved now. The wearer notices nothing."""
        self._account.update()
        address, doubt = self._account.machine.doubt_for_passkeys()
        if doubt:
            raise self._refused(doubt, address)

    async def approve(self, title: str, detail: str, wait_s: float) -> None:
        """Returns once the wearer has confirmed this one use of a passkey, and otherwise raises."""
        account = self._account
        with account.prompt() as prompt:
            account.tell(events.ApprovalAsked(prompt.number, title, detail, wait_s))
            while True:
                match await prompt.next():
                    case effects.Gather():
                        why = await callers.block_reason(account.user, self._records)
                        account.tell(events.Gathered(prompt.number, block_reason=why))
                    case effects.Grant():
                        return
                    case effects.Refuse(_, doubt, address):
                        raise self._refused(doubt, address)

    def notify(self, title: str, body: str) -> None:
        self._account.notice = Notice(time.time(), title, body)
        self._account.tick()

    def _refused(self, doubt: Doubt, address: str | None) -> Refused:
        cause = status.explain(doubt, self._account.devices.get(address or ""))
        return Refused(cause, wording.advice(doubt))


class SecurityKey:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        self._changed = asyncio.Event()
        self._following: asyncio.Task[None] | None = None
        self._plugged: asyncio.Task[None] | None = None
        self._owner: Account | None = None

    def refresh(self) -> None:
        """Call it whenever the settings, the accounts or a presumed lock have changed."""
        self._changed.set()
        if self._daemon.config.passkeys.users and self._following is None:
            self._following = asyncio.create_task(self._follow_sessions())

    async def close(self) -> None:
        tasks = [task for task in (self._following, self._plugged) if task]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _follow_sessions(self) -> None:
        wait_s = _FIRST_RETRY_S
        while True:
            try:
                with closing(Logind()) as logind:
                    await logind.watch_sessions(self._changed.set)
                    while True:
                        self._changed.clear()
                        self._give_to(await self._account_at_the_seat(logind))
                        wait_s = _FIRST_RETRY_S
                        await self._changed.wait()
            except Exception as error:
                log.warning("there is no security key for now: %s", describe(error))
                self._give_to(None)
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, _MAX_LOGIND_RETRY_S)

    async def _account_at_the_seat(self, logind: Logind) -> Account | None:
        if not logind.is_connected:
            raise EOFError("the system bus has gone")
        sessions = await logind.sessions_of(None)
        config = self._daemon.config
        for session in sessions:
            if not session.has_a_screen or session.seat != _SEAT:
                continue
            if session.locked or session.greets or session.user is None:
                return None
            if config.is_among(config.passkeys.users, session.user):
                account = self._daemon.accounts.get(session.user)
                return account if account and not account.machine.is_presumed_locked else None
        return None

    def _give_to(self, account: Account | None) -> None:
        if account is self._owner:
            return
        if self._plugged:
            self._plugged.cancel()
        self._owner = account
        self._plugged = asyncio.create_task(self._keep_plugged(account)) if account else None

    async def _keep_plugged(self, account: Account) -> None:
        wearer = _Wearer(account, self._daemon.local.records)
        wait_s = _FIRST_RETRY_S
        while True:
            try:
                await self._plug_in(account.user, wearer)
                why = "its service ended"
            except Exception as error:
                why = describe(error)
            log.warning("the security key of %r has gone: %s", account.user, why)
            if wait_s == 2 * _FIRST_RETRY_S:  # The second failure in a row is no accident.
                wearer.notify(
                    "Passkeys are not working",
                    "Run `sudo heartauth setup`. `journalctl -u 'heartauth-passkeys*'` says more.",
                )
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, _MAX_SERVICE_RETRY_S)

    async def _plug_in(self, user: str, wearer: _Wearer) -> None:
        """Have one service make the device, hand that to the other, and answer its orders."""
        # python-fido2 is slow to import, and an unlock may be under way.
        await asyncio.to_thread(importlib.import_module, "heartauthd.passkeys.keyring")
        from heartauthd.passkeys.keyring import Keyring

        local = self._daemon.local
        loop = asyncio.get_running_loop()
        with (
            socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK) as device,
            socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as service,
        ):
            await loop.sock_connect(device, str(local.home.socket.with_name("uhid.sock")))
            await loop.sock_connect(service, str(local.home.socket.with_name("passkeys.sock")))
            socket.send_fds(service, [b"\n"], [device.fileno()])
            reader, writer = await asyncio.open_unix_connection(sock=service, limit=MAX_ORDER_BYTES)
            try:
                keyring = Keyring(Passkeys(local.database, user), wearer)
                await keyring.serve(reader, writer)
            finally:
                with suppress(OSError):  # This ends the device even if the service hangs.
                    device.shutdown(socket.SHUT_RDWR)
                writer.transport.abort()
