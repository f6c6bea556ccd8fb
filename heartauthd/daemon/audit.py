"""Writes the audit trail and account state in order, off the event loop."""

import logging
import syslog
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypedDict, Unpack

from msgspec.structs import replace

from heartauthd.common.errors import HeartauthError, describe
from heartauthd.common.events import AuditEntry
from heartauthd.common.vocabulary import SavedState
from heartauthd.daemon import journal
from heartauthd.store.accounts import Accounts

_MAX_WAITING = 100
_MAX_CHARACTERS = 300
_STATE = "state"
_WARNINGS = ("lock-failed", "lock-unconfirmed", "battery", "stranger")
log = logging.getLogger(__name__)


class Fields(TypedDict, total=False):
    """What is known of an entry beside its detail. `AuditEntry` says what each is."""

    service: str | None
    device: str | None
    reason: str | None
    reason_code: str | None


def only(addresses: Collection[str]) -> str | None:
    """An entry names a device only if it can have been no other."""
    return next(iter(addresses)) if len(addresses) == 1 else None


class AuditWriter:
    """An entry of the trail that cannot be written is lost, but the journal has it too. State is
    kept until it has been written, and meanwhile `fault` says why it has not."""

    def __init__(self, accounts: Accounts) -> None:
        self.accounts = accounts
        self.fault: str | None = None
        self._writer = ThreadPoolExecutor(1)
        self._waiting: Counter[str] = Counter()
        self._unsaved: dict[tuple[str, str], Callable[[], None]] = {}
        self._lock = threading.Lock()
        self._saving: Future[None] | None = None

    def record(
        self, user: str, event: str, detail: str, at: float | None = None, **fields: Unpack[Fields]
    ) -> None:
        """A flood of one user's entries is dropped here, before it can delay anyone's."""
        if self._waiting[user] >= _MAX_WAITING:
            return
        entry = self.record_in_journal(user, event, detail, **fields)
        if at:
            entry = replace(entry, time=at)
        self._waiting[user] += 1
        written = self.submit(lambda: self.accounts.record(entry))
        written.add_done_callback(lambda _: self._waiting.subtract([user]))

    def record_in_journal(
        self, user: str, event: str, detail: str, **fields: Unpack[Fields]
    ) -> AuditEntry:
        """And not in the store, as for a user of whom nothing may stay there."""
        known = {name: _printable(str(text)) for name, text in fields.items() if text}
        entry = AuditEntry(time.time(), user, event, _printable(detail), **known)
        named = {"user": user, "event": event, **known}
        sent = {f"HEARTAUTH_{name.upper()}": text for name, text in named.items()}
        extra = {journal.FIELDS: {**sent, "PRIORITY": _priority(event)}}
        log.info("%r: %s: %s", user, event, entry.detail, extra=extra)
        return entry

    def save(self, user: str, state: SavedState) -> None:
        self.keep(user, _STATE, lambda: self.accounts.save(user, state))

    def has_saved(self, user: str) -> bool:
        return (user, _STATE) not in self._unsaved

    def keep(self, user: str, what: str, write: Callable[[], None]) -> None:
        """It replaces any earlier write of the same thing that is still waiting."""
        with self._lock:
            self._unsaved[user, what] = write
        if self._saving is None or self._saving.running() or self._saving.done():
            self._saving = self._writer.submit(self._write_unsaved)

    def retry(self) -> None:
        if self._unsaved and self._saving and self._saving.done():
            self._saving = self._writer.submit(self._write_unsaved)

    def forget(self, user: str) -> None:
        with self._lock:
            self._unsaved = {key: write for key, write in self._unsaved.items() if key[0] != user}

    def flush(self) -> None:
        self._writer.submit(self._write_unsaved).result()

    def submit(self, write: Callable[[], None]) -> Future[None]:
        def logged() -> None:
            try:
                write()
            except Exception as error:  # A full disk must not stop the daemon from locking.
                log.error("%s", error)

        return self._writer.submit(logged)

    def _write_unsaved(self) -> None:
        with self._lock:
            unsaved, fault = list(self._unsaved.items()), None
        for key, write in unsaved:
            try:
                write()
            except Exception as error:
                fault = error.cause if isinstance(error, HeartauthError) else describe(error)
                continue
            with self._lock:
                if self._unsaved.get(key) is write:
                    del self._unsaved[key]
        if fault != self.fault:
            log.warning(
                "%s", f"{fault}; trying again until it works" if fault else "state is saved"
            )
        self.fault = fault


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in text[:_MAX_CHARACTERS])


def _priority(event: str) -> int:
    if event in _WARNINGS:
        return syslog.LOG_WARNING
    return syslog.LOG_NOTICE if event.endswith("-refused") else syslog.LOG_INFO
