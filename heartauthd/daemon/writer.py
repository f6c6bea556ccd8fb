"""Makes the daemon's writes to the store, in order and off the event loop."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

from heartauthd.common.errors import HeartauthError, describe
from heartauthd.common.vocabulary import SavedState
from heartauthd.store.accounts import Accounts

_STATE = "state"
log = logging.getLogger(__name__)


class StoreWriter:
    """A write that is given to `try_once` may be lost. One that is given to `keep_trying` is kept
    until it has worked, and meanwhile `fault` says why it has not."""

    def __init__(self, accounts: Accounts) -> None:
        self.accounts = accounts
        self.fault: str | None = None
        self._thread = ThreadPoolExecutor(1)
        # By the user, and by what is written of them.
        self._unsaved: dict[tuple[str, str], Callable[[], None]] = {}
        self._lock = threading.Lock()
        self._saving: Future[None] | None = None

    def try_once(self, write: Callable[[], None]) -> Future[None]:
        def logged() -> None:
            try:
                write()
            except Exception as error:  # A full disk must not stop the daemon from locking.
                log.error("%s", error)

        return self._thread.submit(logged)

    def keep_trying(self, user: str, what: str, write: Callable[[], None]) -> None:
        """It replaces any earlier write of the same thing that is still waiting."""
        with self._lock:
            self._unsaved[user, what] = write
        # A pass that has not begun yet will take this write along.
        if self._saving is None or self._saving.running() or self._saving.done():
            self._saving = self._thread.submit(self._write_unsaved)

    def save(self, user: str, state: SavedState) -> None:
        self.keep_trying(user, _STATE, lambda: self.accounts.save(user, state))

    def has_saved(self, user: str) -> bool:
        return (user, _STATE) not in self._unsaved

    def retry(self) -> None:
        if self._unsaved and self._saving and self._saving.done():
            self._saving = self._thread.submit(self._write_unsaved)

    def forget(self, user: str) -> None:
        with self._lock:
            self._unsaved = {key: write for key, write in self._unsaved.items() if key[0] != user}

    def flush(self) -> None:
        """Blocks until every write so far has been tried."""
        self._thread.submit(self._write_unsaved).result()

    def _write_unsaved(self) -> None:
        with self._lock:
            unsaved = list(self._unsaved.items())
        fault = None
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
            news = f"{fault}; trying again until it works" if fault else "state is saved"
            log.warning("%s", news)
        self.fault = fault
