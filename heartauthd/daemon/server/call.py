"""What a handler is given beside its request: who is calling, and what it can work with."""

import asyncio
import os
import pwd
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from heartauthd.common.errors import Unavailable
from heartauthd.common.results import Ask
from heartauthd.daemon.local import Local
from heartauthd.ipc.client import OnNews
from heartauthd.matching.engine import not_enrolled
from heartauthd.matching.enrolment import CohortRows
from heartauthd.sources.source import Source

if TYPE_CHECKING:
    from heartauthd.daemon.account import Account
    from heartauthd.daemon.process import Daemon


@dataclass(frozen=True)
class Peer:
    """The caller, as the kernel knows them."""

    pid: int
    uid: int

    @property
    def is_administrator(self) -> bool:
        """Root, or the user whom this process runs as, who can write the store anyway."""
        return self.uid in (0, os.geteuid())


async def name_of(uid: int) -> str | None:
    try:
        account = await asyncio.to_thread(pwd.getpwuid, uid)  # A directory may be slow.
    except KeyError:
        return None
    return account.pw_name


async def name_or_number(uid: int) -> str:
    return await name_of(uid) or f"uid {uid}"


@dataclass
class Call:
    """A call within this process, as from a stand-alone command. Its subclass `Connection` is a
    call over the socket. `ask` is None if the caller answers no questions."""

    local: Local
    daemon: "Daemon | None" = None
    peer: Peer = field(default_factory=lambda: Peer(os.getpid(), os.geteuid()))
    ask: Ask | None = None
    cohort: CohortRows | None = None
    upload: Source | bytes | None = None
    on_news: OnNews | None = None

    def tell(self, news: object) -> None:
        """Send something ahead of the result."""
        if self.on_news:
            self.on_news(news)

    def recording(self) -> Source:
        """The recording that the caller uploads."""
        assert self.upload and not isinstance(self.upload, bytes)
        return self.upload

    async def contents(self, size: int) -> bytes:
        """The bytes that the caller uploads."""
        assert isinstance(self.upload, bytes)
        return self.upload

    def has_left(self) -> bool:
        return False

    def running_daemon(self) -> "Daemon":
        if self.daemon is None:
            raise Unavailable("the daemon is not running", "Run `sudo heartauth start`.")
        return self.daemon

    def account_if_any(self, user: str) -> "Account | None":
        return self.daemon.accounts.get(user) if self.daemon else None

    async def account(self, user: str) -> "Account":
        """Raises the reason if the daemon has none for the user."""
        daemon = self.running_daemon()
        if user in daemon.accounts:
            return daemon.accounts[user]
        if user not in daemon.unserved:
            raise not_enrolled(user)
        await self.local.enrolled(user)  # If the damage is still there, these name it.
        await asyncio.to_thread(self.local.accounts.saved_state, user)
        remedy = "Run `sudo systemctl restart heartauthd`."
        raise Unavailable(f"the daemon could not load the enrolment of {user!r}", remedy)

    def record(self, user: str, event: str, detail: str, device: str | None = None) -> None:
        """Only the daemon keeps a log."""
        if self.daemon:
            self.daemon.trail_of(user).record(event, detail, device=device)

    async def flush(self) -> None:
        """Wait until the store has all that the daemon has written so far."""
        if self.daemon:
            await asyncio.to_thread(self.daemon.writer.flush)
