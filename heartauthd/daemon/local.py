"""The store, the settings and the radio of this process, which the requests work on."""

import asyncio
import hashlib
from contextlib import suppress
from pathlib import Path

from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import load_config
from heartauthd.common.errors import Unavailable
from heartauthd.common.files import sync_folder
from heartauthd.common.locations import Home
from heartauthd.common.parameters import Live
from heartauthd.common.results import Ask
from heartauthd.matching.engine import Radio, devices_in, not_enrolled
from heartauthd.matching.templates import Templates
from heartauthd.signals.samples import Device
from heartauthd.sources.source import Source
from heartauthd.store.accounts import Accounts
from heartauthd.store.database import Database
from heartauthd.store.enrolments import Description, Enrolments

_EVERY_SLOT = "all"


class Local:
    def __init__(self, home: Home, radio: Radio | None = None) -> None:
        self.home = home
        self.config = load_config(home.config)
        self.records = Records(home.records)
        self.database = Database(home)
        self.accounts = Accounts(self.database)
        self.templates = Templates(Enrolments(self.database), home.backgrounds)
        self.removals = PendingRemovals(home.data)
        self.radio = radio or self.connect

    @classmethod
    def stand_alone(cls, home: Home) -> "Local":
        """For when no daemon runs. Where the machine has a store, no command falls back on the
        caller's own unasked: a `remove` there would look done, and revoke nothing."""
        machine = Home.system()
        if home.socket == machine.socket and machine.data.exists():
            raise Unavailable(
                f"the daemon is not running, and only it opens the store in {machine.data}",
                "Run `sudo systemctl start heartauthd`. To work on a store of your own instead, "
                f"set HEARTAUTH_HOME={home.data}.",
            )
        return cls(home)

    def reconfigure(self) -> None:
        """A bad file raises, and changes nothing."""
        self.config = load_config(self.home.config)

    async def enrolments_of(self, user: str | None) -> list[Description]:
        """The user's enrolments, or with None everyone's."""
        return await asyncio.to_thread(self.templates.enrolments.describe, user)

    async def enrolled(self, user: str) -> list[Description]:
        if held := await self.enrolments_of(user):
            return held
        raise not_enrolled(user)

    async def devices_of(self, user: str | None) -> tuple[Device, ...]:
        return devices_in(await self.enrolments_of(user))

    def connect(
        self, live: Live, bound: tuple[Device, ...], may_pair: bool, ask: Ask | None = None
    ) -> Source:
        from heartauthd.bluetooth.link import Target, connect  # Recordings do without bleak.
        from heartauthd.bluetooth.profiles import Catalogue

        target = Target(
            bound,
            live.address,
            live.profile,
            may_pair,
            records=self.records,
            ask=ask,
            adapter=Strength(self.home.strength),
        )
        return connect(target, Catalogue.load(self.home.profiles))


class PendingRemovals:
    """The removals that have begun, and that the store has not taken yet. A slot of None stands
    for all of a user's enrolments.

    Each is marked by an empty file beside the store, which needs no free block of the disk.
    """

    def __init__(self, folder: Path) -> None:
        self.pending: set[tuple[str, str | None]] = set()
        # Why the store did not take the latest one.
        self.fault: str | None = None
        self.needs_retry = asyncio.Event()
        self.erasing = asyncio.Lock()
        self._folder = folder

    def add(self, user: str, slot: str | None) -> bool:
        """Returns whether the mark is on the disk, and so outlasts a restart."""
        self.pending.add((user, slot))
        try:
            self._mark(user, slot).touch(0o600)
            sync_folder(self._folder)
        except OSError:
            return False
        return True

    def discard(self, user: str, slot: str | None) -> None:
        with suppress(OSError):
            self._mark(user, slot).unlink()
            sync_folder(self._folder)
        self.pending.discard((user, slot))
        if not self.pending:
            self.fault = None
            self.needs_retry.clear()

    def recall(self, user: str) -> list[str | None]:
        """The user's pending slots, including those that an earlier process has marked."""
        for mark in self._folder.glob(f"{_prefix(user)}.*"):
            slot = mark.suffix.removeprefix(".")
            self.pending.add((user, None if slot == _EVERY_SLOT else slot))
        return [slot for name, slot in self.pending if name == user]

    def failed(self, cause: str) -> None:
        if self.pending:
            self.fault = cause
            self.needs_retry.set()

    def warnings(self) -> list[str]:
        if self.fault is None:
            return []
        return [f"a removal is not finished, and is tried again: {self.fault}"]

    def _mark(self, user: str, slot: str | None) -> Path:
        return self._folder / f"{_prefix(user)}.{slot or _EVERY_SLOT}"


def _prefix(user: str) -> str:
    """A digest, since a user's name may be too long for a file's, or have a slash."""
    return f"removing-{hashlib.sha256(user.encode()).hexdigest()[:32]}"
