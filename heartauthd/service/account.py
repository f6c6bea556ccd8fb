"""One enrolled user in the daemon: their devices, their standing, and their lock."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from typing import Any

from heartauthd.config import Config
from heartauthd.errors import HeartauthError
from heartauthd.readers.asking import Records
from heartauthd.results import Change, Status
from heartauthd.service import clock
from heartauthd.service.journal import Journal
from heartauthd.service.keeper import Keeper
from heartauthd.service.logind import Logind
from heartauthd.signals.repeats import RepeatWatch
from heartauthd.signals.samples import Device, Window
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.store.enrolments import Description
from heartauthd.trust.templates import Templates
from heartauthd.trust.tracker import Tracker
from heartauthd.trust.wear import Credit, Ending
from heartauthd.vocabulary import Standing, State

_LOCK_RETRY_S = 2.0
# A locker that has just been passed is still up, and ignores a request to lock.
_UNLOCKING_S = 3.0
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Services:
    """What every account shares. `on_guard` is called when who is guarded may have changed."""

    config: Config
    templates: Templates
    catalogue: Callable[[], Catalogue]
    journal: Journal
    logind: Logind
    on_guard: Callable[[], None]
    records: Records = field(default_factory=Records)


class Account:
    def __init__(
        self, user: str, standing: Standing, enrolled_time: float, services: Services
    ) -> None:
        self.user = user
        self.paused = standing.paused
        self.keepers: dict[str, Keeper] = {}
        self.watchers: list[Callable[[Change], None]] = []
        self.lock_owed = False
        self.unlocked_at = -inf
        self._services = services
        self._descriptions: dict[str, Description] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._warned: set[str] = set()
        # Until a password has been seen, enrolment stands for one. A date that has been set back
        # puts it in the future, which counts as expired.
        self._password_time = standing.password_time or enrolled_time
        age_s = time.time() - self._password_time
        self.credit = Credit(
            clock.now() - age_s if age_s > -60 else float("-inf"), standing.failures
        )
        self.credit.password_at = min(self.credit.password_at, clock.now())
        self._saved = Standing(standing.failures, standing.password_time, standing.paused)

    async def bind(self, descriptions: Sequence[Description]) -> None:
        """Follow the store: keep wears that go on, start new devices, drop removed ones."""
        self._descriptions = {d.slot: d for d in descriptions if d.sensor.device}
        for address in set(self.keepers) - set(self._descriptions):
            await self.keepers.pop(address).stop()
        for address, description in self._descriptions.items():
            device, old = description.sensor.device, self.keepers.get(address)
            assert device
            keeper = old if old and old.device == device else None
            tracker = await asyncio.to_thread(
                self._prepared, description, keeper.tracker if keeper else None
            )
            if keeper is None:
                if old:
                    await old.stop()
                services = self._services
                keeper = Keeper(
                    device,
                    tracker,
                    services.catalogue(),
                    services.config.trust.resume_unbonded,
                    self.update,
                    services.records,
                    self._pinned,
                )
                self.keepers[address] = keeper
            keeper.start()
        self._services.on_guard()

    def _pinned(self, before: Device, after: Device) -> None:
        enrolments = self._services.templates.enrolments
        self._services.journal.submit(lambda: enrolments.rebind(self.user, before, after))

    def _prepared(self, description: Description, tracker: Tracker | None) -> Tracker:
        templates, kind = self._services.templates, description.sensor.kind
        if tracker is None:
            tracker = templates.tracker(description, self.credit, self._services.config.trust.level)
        else:
            templates.acquaint(tracker, description)
        tracker.repeats = tracker.repeats or RepeatWatch(kind)
        tracker.repeats.remember(w for s in templates.load(description).sittings for w in s.windows)
        return tracker

    @property
    def locks(self) -> bool:
        return self.user in self._services.config.lock.users

    @property
    def _worn_in_trust(self) -> bool:
        return any(keeper.tracker.wear.guarded for keeper in self.keepers.values())

    @property
    def guarded(self) -> bool:
        return self.locks and (self.lock_owed or (self._worn_in_trust and not self.paused))

    def update(self) -> None:
        """Bring every wear up to the present, and act on what changed."""
        now, ended = clock.now(), False
        for address, keeper in self.keepers.items():
            keeper.tick(now)
            for change in keeper.tracker.wear.changes():
                self.record(change.state, f"{address}: {change.reason}")
                ended |= change.state is State.LOCKED
                for watcher in self.watchers:
                    watcher(change)
            self._warn_of_battery(keeper)
            if self._services.config.trust.learn and (lesson := keeper.tracker.take_lesson()):
                self._spawn(self._learn(self._descriptions[address], lesson))
        if ended and self.locks and not (self.paused or self._worn_in_trust or self.lock_owed):
            self.lock_owed = True
            self._spawn(self._lock())
        self._save()
        self._services.on_guard()

    def password(self) -> bool:
        """A root caller saw the right password. Returns whether it vouched for a wear."""
        now = clock.now()
        self.renew()
        self.lock_owed = False
        vouched = [keeper.tracker.vouch(now) for keeper in self.keepers.values() if keeper.stream]
        self.update()
        return any(vouched)

    def renew(self) -> None:
        self.credit.password(clock.now())
        self._password_time = time.time()

    async def sleep(self) -> None:
        for keeper in self.keepers.values():
            keeper.tracker.wear.end(clock.now(), Ending.SLEEP)
        self.update()
        keepers = list(self.keepers.values())
        await asyncio.gather(*(keeper.stop() for keeper in keepers), self.settled())
        for keeper in keepers:  # Not the same connection: nothing queued before the sleep is read.
            keeper.start()

    async def settled(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=3)

    def record(self, event: str, detail: str) -> None:
        self._services.journal.record(self.user, event, detail)

    def refusals(self) -> dict[Keeper, str | None]:
        """For each device, why it cannot unlock now. The nearest to unlocking comes first."""
        self.update()
        now, reasons = clock.now(), {}
        for keeper in self.keepers.values():
            walking = "the wearer is moving; stand still" if keeper.gestures.walking else None
            reasons[keeper] = (
                ("heartauth is paused" if self.paused else None)
                or keeper.absence
                or (None if keeper.tracker.wear.attempt else self.credit.lacking(now))
                or keeper.tracker.not_trusted(now)
                or walking
            )
        return dict(sorted(reasons.items(), key=lambda item: (bool(item[1]), not item[0].stream)))

    def status(self) -> Status:
        keeper, why = next(iter(self.refusals().items()), (None, "no device is bound"))
        return Status(
            user=self.user,
            trusted=why is None,
            reason=why or (keeper.tracker.wear.reason if keeper else ""),
            paused=self.paused,
            failures=self.credit.failures,
            lock=self.locks,
            guarded=self._worn_in_trust and not self.paused,
            devices=[keeper.status() for keeper in self.keepers.values()],
        )

    async def _lock(self) -> None:
        """Once for each ended wear, but until it has worked or the password has been typed."""
        reported, racing = False, clock.now() - self.unlocked_at < _UNLOCKING_S
        while self.lock_owed:
            try:
                count = await self._services.logind.lock(self.user)
            except HeartauthError as error:
                if not reported:
                    self.record("lock-failed", str(error))
                reported = True
                await asyncio.sleep(_LOCK_RETRY_S)
            else:
                self.lock_owed = False
                self.record("lock", f"asked {count} session(s) to lock")
        self._services.on_guard()
        if racing:
            await self._lock_again()

    async def _lock_again(self) -> None:
        logind, before = self._services.logind, (self.unlocked_at, self.credit.password_at)
        await asyncio.sleep(_UNLOCKING_S)
        with suppress(HeartauthError):
            is_open = any(s.locked is False for s in await logind.sessions_of(self.user))
            if is_open and before == (self.unlocked_at, self.credit.password_at):
                await logind.lock(self.user)

    async def _learn(self, description: Description, lesson: list[Window]) -> None:
        try:
            if await asyncio.to_thread(self._services.templates.learn, description, lesson):
                self.record("learned", f"{description.slot}: added a sitting from a vouched wear")
                if keeper := self.keepers.get(description.slot):
                    await asyncio.to_thread(self._prepared, description, keeper.tracker)
        except HeartauthError as error:
            log.warning("cannot learn: %s", error)

    def _warn_of_battery(self, keeper: Keeper) -> None:
        address, warning = keeper.device.address, keeper.stream and keeper.warning
        if warning and address not in self._warned:
            self.record("battery", f"{address}: {warning}")
            self._warned.add(address)
        elif keeper.stream and not warning:
            self._warned.discard(address)

    def _save(self) -> None:
        standing = Standing(self.credit.failures, self._password_time, self.paused)
        if standing != self._saved:
            self._saved = standing
            self._services.journal.save(self.user, standing)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
