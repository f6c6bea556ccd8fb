"""One enrolled user in the daemon: their devices, their standing, and their lock."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from msgspec import structs

from heartauthd.config import Config
from heartauthd.errors import HeartauthError
from heartauthd.readers.asking import Records, Strength
from heartauthd.results import Change, Status
from heartauthd.service import clock
from heartauthd.service.journal import Journal
from heartauthd.service.keeper import Keeper
from heartauthd.service.locking import Locks
from heartauthd.service.logind import Logind
from heartauthd.signals.repeats import RepeatWatch
from heartauthd.signals.samples import Device, Window
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.store.enrolments import Description
from heartauthd.trust.presence import Away, Doubt, Presence
from heartauthd.trust.templates import Templates
from heartauthd.trust.tracker import Tracker
from heartauthd.trust.wear import Credit, Ending
from heartauthd.vocabulary import Standing, State

_TAP_S = 4.0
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
    strength: Strength = field(default_factory=Strength)


class Account:
    def __init__(
        self, user: str, standing: Standing, enrolled_time: float, services: Services
    ) -> None:
        self.user = user
        self.paused = standing.paused
        self.keepers: dict[str, Keeper] = {}
        self.watchers: list[Callable[[Change], None]] = []
        self.departures = 0
        self.sessions = Locks(user, services.logind, self.record)
        self._services = services
        self._descriptions: dict[str, Description] = {}
        self._tasks: dict[asyncio.Task[None], bool] = {}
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
                    self._presence(description),
                    services.strength,
                )
                self.keepers[address] = keeper
            keeper.start()
        self._services.on_guard()

    def _presence(self, description: Description) -> Presence:
        """With no reader, only a tap could ever show that a new wear is here, so it is assumed."""
        settings, level = self._services.config.presence, description.desk_dbm
        away = Away.UNSEEN if self._services.strength.has_reader else None
        return Presence(settings.walking, settings.near_db, level, away)

    def _pinned(self, before: Device, after: Device) -> None:
        def pin(held: Description) -> Description:
            pinned = structs.replace(held, sensor=replace(held.sensor, device=after))
            return pinned if held.sensor.device == before else held

        self._amend(before.address, pin)

    def _keep_level(self, address: str, level: float | None) -> None:
        if (known := self._descriptions.get(address)) and known.desk_dbm != level:
            self._descriptions[address] = structs.replace(known, desk_dbm=level)
            self._amend(address, lambda held: structs.replace(held, desk_dbm=level))

    def _amend(self, slot: str, change: Callable[[Description], Description]) -> None:
        enrolments = self._services.templates.enrolments
        self._services.journal.submit(lambda: enrolments.amend(self.user, slot, change))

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
    def lock_owed(self) -> bool:
        return self.sessions.owed

    @property
    def _worn_in_trust(self) -> bool:
        return any(keeper.tracker.wear.guarded for keeper in self.keepers.values())

    @property
    def guarded(self) -> bool:
        return self.locks and (self.lock_owed or (self._worn_in_trust and not self.paused))

    def update(self) -> None:
        """Bring every wear up to the present, and act on what changed."""
        now, ended, left = clock.now(), False, False
        for address, keeper in self.keepers.items():
            departures = keeper.attendance.departures
            for change in keeper.changes(now):
                self.record("away" if change.away else change.state, f"{address}: {change.reason}")
                if change.state is State.LOCKED and not change.away:
                    ended = True
                    if change.reason != Ending.LINK:
                        self.sessions.disown()
                for watcher in self.watchers:
                    watcher(change)
            left |= keeper.attendance.departures > departures and self._has_left(keeper)
            self._keep_level(address, keeper.presence.level)
            self._warn_of_battery(keeper)
            if self._services.config.trust.learn and (lesson := keeper.tracker.take_lesson()):
                self._spawn(self._learn(self._descriptions[address], lesson))
        left &= not self.paused
        gone = ended and not (self.paused or self._trusted_and_here)
        self.departures += left or (gone and self._worn_in_trust)
        if (left or gone) and self.locks and not self.lock_owed:
            self.sessions.owed = True
            self._spawn(self._lock(left and self._services.config.presence.unlock_on_return))
        self._save()
        self._services.on_guard()

    def _has_left(self, keeper: Keeper) -> bool:
        """One person wears them all. Steps on one device count for each; a weak signal does not."""
        if keeper.presence.away is not Away.WALKED:
            return not self._trusted_and_here
        for other in self.keepers.values():
            if other.presence.away is None:
                other.presence.stepped(clock.now())
        return True

    @property
    def _trusted_and_here(self) -> bool:
        return any(k.tracker.wear.guarded and not k.presence.away for k in self.keepers.values())

    def password(self) -> bool:
        """A root caller saw the right password. Returns whether it vouched for a wear."""
        now = clock.now()
        self.renew()
        self.update()
        self.sessions.owed, self.sessions.passed_at = False, now
        streaming = [keeper for keeper in self.keepers.values() if keeper.stream]
        vouched = [keeper.tracker.vouch(now) for keeper in streaming]
        for keeper in streaming:
            keeper.presence.confirmed(now)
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
        if tasks := [task for task, awaited in self._tasks.items() if awaited]:
            await asyncio.wait(tasks, timeout=3)

    def record(self, event: str, detail: str) -> None:
        self._services.journal.record(self.user, event, detail)

    def refusals(self) -> dict[Keeper, str | None]:
        """For each device, why it cannot unlock now. The nearest to unlocking comes first."""
        return {keeper: doubt.reason if doubt else None for keeper, doubt in self.doubts().items()}

    def doubts(self) -> dict[Keeper, Doubt | None]:
        """The same, with whether a double tap would do. An unlock needs trust and presence."""
        self.update()
        now, doubts = clock.now(), {}
        for keeper in self.keepers.values():
            why = (
                ("heartauth is paused" if self.paused else None)
                or keeper.absence
                or (None if keeper.tracker.wear.attempt else self.credit.lacking(now))
            )
            untrusted, elsewhere = keeper.tracker.not_trusted(now), keeper.presence.doubt(now)
            # A walk also hides the pulse, and is the better explanation.
            if elsewhere and not elsewhere.tap_helps and keeper.tracker.wear.guarded:
                untrusted = None
            doubts[keeper] = Doubt(why) if (why := why or untrusted) else elsewhere

        def distance(keeper: Keeper) -> tuple[bool, ...]:
            doubt = doubts[keeper]
            return bool(doubt), not (doubt and doubt.tap_helps), not keeper.stream

        return {keeper: doubts[keeper] for keeper in sorted(doubts, key=distance)}

    def status(self) -> Status:
        keeper, why = next(iter(self.refusals().items()), (None, "no device is bound"))
        devices = [keeper.status() for keeper in self.keepers.values()]
        return Status(
            user=self.user,
            trusted=why is None,
            reason=why or (keeper.tracker.wear.reason if keeper else ""),
            paused=self.paused,
            failures=self.credit.failures,
            lock=self.locks,
            guarded=self._worn_in_trust and not self.paused,
            devices=devices,
            away=why is not None and any(device.away for device in devices),
            departures=self.departures,
        )

    async def _lock(self, to_own: bool) -> None:
        await self.sessions.lock(to_own)
        self._services.on_guard()
        self._spawn(self.sessions.lock_again_if_crossed(), awaited=False)
        self._spawn(self.sessions.unlock_when(self._is_back), awaited=False)

    async def _is_back(self) -> bool:
        """With nobody at a prompt, a tap confirms nothing; it is only needed if it always is."""
        here = [keeper for keeper, doubt in self.doubts().items() if doubt is None]
        if self._services.config.presence.always_tap:
            here = [keeper for keeper in here if keeper.take_tap(clock.now() - _TAP_S)]
        return bool(here) and not await self._services.records.account(self.user)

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

    def _spawn(self, work: Coroutine[Any, Any, None], awaited: bool = True) -> None:
        task = asyncio.create_task(work)
        self._tasks[task] = awaited
        task.add_done_callback(self._tasks.pop)
