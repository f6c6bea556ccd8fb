"""Writes the audit trail and account state in order, off the event loop."""

import logging
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from heartauthd.common.events import AuditEntry
from heartauthd.common.vocabulary import Standing
from heartauthd.store.accounts import Accounts

_MOST_WAITING = 100
_MOST_CHARACTERS = 300
log = logging.getLogger(__name__)


class AuditWriter:
    def __init__(self, accounts: Accounts) -> None:
        self.accounts = accounts
        self._writer = ThreadPoolExecutor(1)
        self._waiting: Counter[str] = Counter()

    def record(self, user: str, event: str, detail: str) -> None:
        """A flood of one user's entries is dropped here, before it can delay anyone's."""
        if self._waiting[user] >= _MOST_WAITING:
            return
        detail = "".join(c if c.isprintable() else "?" for c in detail[:_MOST_CHARACTERS])
        log.info("%r: %s: %s", user, event, detail)
        self._waiting[user] += 1
        entry = AuditEntry(time.time(), user, event, detail)
        written = self.submit(lambda: self.accounts.record(entry))
        written.add_done_callback(lambda _: self._waiting.subtract([user]))

    def save(self, user: str, standing: Standing) -> None:
        self.submit(lambda: self.accounts.save(user, standing))

    def flush(self) -> None:
        self._writer.submit(lambda: None).result()

    def submit(self, write: Callable[[], None]) -> Future[None]:
        def logged() -> None:
            try:
                write()
            except Exception as error:  # A full disk must not stop the daemon from locking.
                log.error("%s", error)

        return self._writer.submit(logged)
