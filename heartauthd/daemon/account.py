"""One enrolled user in the daemon: their devices, their standing, and their lock."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any

from msgspec import structs

from heartauthd.common.events import Change
from heartauthd.common.results import Status
from heartauthd.common.vocabulary import Standing, State
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon import clock
from heartauthd.daemon.devices.bindings import Bindings
from heartauthd.daemon.devices.supervisor import Supervisor
from heartauthd.daemon.pause import Pause
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.locking import Locks
from heartauthd.store.enrolments import Description
from heartauthd.trust import policy
from heartauthd.trust.facts import Grant, User
from heartauthd.trust.presence import Away
from heartauthd.trust.wear import Ending, Lockout


class Account:
    def __init__(
        self, user: str, standing: Standing, enrolled_time: float, services: Services
    ) -> None:
        self.user = user
        self._pause = Pause(standing)
        self.followers: list[Callable[[Status], None]] = []
        # Why the last unlock was refused, and whether its prompt kept that from the user.
        self.refusal: tuple[str | None, bool] = (None, False)
        self.watchers: list[Callable[[Change], None]] = []
        self.departures = 0
        self._left_because: str | None = None
        self.sessions = Locks(user, services.logind, self.record)
        self._services = services
        self._tasks: dict[asyncio.Task[None], bool] = {}
        self._warned: set[str] = set()
        self._locks_asked = 0
        # Until a password has been seen, enrolment stands for one. A date that has been set back
        # puts it in the future, which counts as expired.
        self._password_time = standing.password_time or enrolled_time
        age_s = time.time() - self._password_time
        self.lockout = Lockout(
            clock.now() - age_s if age_s > -60 else float("-inf"), standing.failures
        )
        self.lockout.password_at = min(self.lockout.password_at, clock.now())
        self._saved = replace(standing)
        self._bindings = Bindings(user, self.lockout, services, self.update)
        self.supervisors = self._bindings.supervisors

    async def bind(self, descriptions: Sequence[Description]) -> None:
        await self._bindings.follow(descriptions)
        for supervisor in self.supervisors.values():
            supervisor.connector.pause(self.paused)
            supervisor.start()
        self._services.on_guard()

    @property
    def paused(self) -> bool:
        return self._pause.on

    def pause(self, on: bool, why: str, for_s: float | None = None) -> None:
        self._pause.set(on, for_s)
        self.record(
            "paused" if on else "resumed", why + f", for {for_s or 0:.0f} s" * bool(on and for_s)
        )
        for supervisor in self.supervisors.values():
            supervisor.connector.pause(on)

    @property
    def is_idle(self) -> bool:
        """Nothing can fall due within seconds."""
        return not any(s.stream or s.tracker.wear.ongoing for s in self.supervisors.values())

    def tick(self) -> None:
        if not self.followers:
            return self.update()
        status = self.status()
        for follower in self.followers:
            follower(status)

    def reconfigure(self) -> None:
        """Take new settings. Every wear goes on."""
        config = self._services.config
        for supervisor in self.supervisors.values():
            supervisor.reconfigure(config)
        self.sessions.owed &= self.locks
        if not config.presence.unlock_on_return:
            self.sessions.disown()

    @property
    def locks(self) -> bool:
        return self.user in self._services.config.lock.users

    @property
    def lock_owed(self) -> bool:
        return self.sessions.owed

    @property
    def _worn_in_trust(self) -> bool:
        return any(supervisor.tracker.wear.guarded for supervisor in self.supervisors.values())

    @property
    def guarded(self) -> bool:
        return self.locks and (self.lock_owed or (self._worn_in_trust and not self.paused))

    def update(self) -> None:
        """Bring every wear up to the present, and act on what changed."""
        now, ended, left = clock.now(), False, False
        if self._pause.is_over:
            self.pause(False, "its time is up")
        for address, supervisor in self.supervisors.items():
            departures = supervisor.attendance.departures
            for change in supervisor.changes(now):
                self.record("away" if change.away else change.state, f"{address}: {change.reason}")
                if change.state is State.LOCKED:
                    self._left_because = change.reason
                if change.state is State.LOCKED and not change.away:
                    ended = True
                    if change.reason != Ending.LINK:
                        self.sessions.disown()
                for watcher in self.watchers:
                    watcher(change)
            left |= supervisor.attendance.departures > departures and self._has_left(supervisor)
            self._bindings.keep_level(address, supervisor.presence.level)
            self._warn_of_battery(supervisor)
            tracker, learns = supervisor.tracker, self._services.config.trust.learn
            if learns and isinstance(tracker, Tracker) and (windows := tracker.take_adaptation()):
                self._spawn(self._bindings.adapt(address, windows))
        left &= not self.paused
        gone = ended and not (self.paused or self._trusted_and_here)
        self.departures += left or (gone and self._worn_in_trust)
        self._locks_asked += (left or gone) and self.locks
        if (left or gone) and self.locks and not self.lock_owed:
            self.sessions.owed = True
            self._spawn(self._lock(left and self._services.config.presence.unlock_on_return))
        self._save()
        self._services.on_guard()

    def try_lock(self) -> None:
        """Lock as if the wearer had left, for `doctor` to see whether that works."""
        self.departures, self._locks_asked = self.departures + 1, self._locks_asked + 1
        self._left_because, self.sessions.owed = "you asked for a trial", True
        self._spawn(self._lock(to_own=False))

    def _has_left(self, supervisor: Supervisor) -> bool:
        """One person wears them all. Steps on one device count for each; a weak signal does not."""
        if supervisor.presence.away is not Away.WALKED:
            return not self._trusted_and_here
        for other in self.supervisors.values():
            if other.presence.away is None:
                other.presence.stepped(clock.now())
        return True

    @property
    def _trusted_and_here(self) -> bool:
        return any(
            policy.keeps_open(each.facts(clock.now())) and not each.presence.away
            for each in self.supervisors.values()
        )

    def password(self) -> bool:
        """A root caller saw the right password. Returns whether it vouched for a wear."""
        self.renew()
        self.update()
        self.sessions.owed, self.sessions.passed_at = False, clock.now()
        return self._vouch(list(self.supervisors.values()))

    def arm(self) -> bool:
        """A locker that is not root saw a password. That is enough for a device that only locks."""
        return self._vouch([each for each in self.supervisors.values() if each.lock_only])

    def _vouch(self, supervisors: Sequence[Supervisor]) -> bool:
        now = clock.now()
        streaming = [supervisor for supervisor in supervisors if supervisor.stream]
        vouched = [supervisor.tracker.vouch(now) for supervisor in streaming]
        for supervisor in streaming:
            supervisor.presence.confirmed(now)
        self.update()
        return any(vouched)

    def renew(self) -> None:
        self.lockout.password(clock.now())
        self._password_time = time.time()

    async def sleep(self) -> None:
        for supervisor in self.supervisors.values():
            supervisor.tracker.wear.end(clock.now(), Ending.SLEEP)
        self.update()
        supervisors = list(self.supervisors.values())
        await asyncio.gather(*(supervisor.stop() for supervisor in supervisors), self.settled())
        # Not the same connection: nothing queued before the sleep is read.
        for supervisor in supervisors:
            supervisor.start()

    async def settled(self) -> None:
        if tasks := [task for task, awaited in self._tasks.items() if awaited]:
            await asyncio.wait(tasks, timeout=3)

    def record(self, event: str, detail: str) -> None:
        self._services.audit.record(self.user, event, detail)

    def facts(self) -> User:
        """What the policy needs to know, as of now."""
        self.update()
        now = clock.now()
        wearables = [supervisor.facts(now) for supervisor in self.supervisors.values()]
        return User(wearables, self.paused, self.lockout.lacking(now))

    def refusals(self) -> dict[Supervisor, str | None]:
        """For each device, why it cannot unlock now. The nearest to unlocking comes first."""
        ranked = policy.doubts(self.facts(), clock.now())
        return {self.supervisors[w.address]: doubt.reason if doubt else None for w, doubt in ranked}

    def status(self) -> Status:
        supervisor, why = next(iter(self.refusals().items()), (None, "no device is bound"))
        devices = [supervisor.status() for supervisor in self.supervisors.values()]
        if not self._services.config.trust.learn:
            devices = [structs.replace(device, days_learnt=None) for device in devices]
        return Status(
            user=self.user,
            trusted=why is None,
            reason=why or (supervisor.tracker.wear.reason if supervisor else ""),
            paused=self.paused,
            failures=self.lockout.failures,
            lock=self.locks,
            guarded=self._worn_in_trust and not self.paused,
            devices=devices,
            away=why is not None and any(device.away for device in devices),
            departures=self.departures,
            locks=self._locks_asked,
            left_because=self._left_because,
            password_needed=None if why is None or self.paused else self._password_needed(),
            paused_until=self._pause.until,
            unconfirmed_locks=self.sessions.unconfirmed,
            refused_because=self.refusal[0],
            untold=self.refusal[1],
        )

    def _password_needed(self) -> str | None:
        """Why no device that is being worn can earn trust by itself, if that is so."""
        now = clock.now()
        wears = [
            each.tracker.wear
            for each in self.supervisors.values()
            if self.locks or not each.lock_only
        ]
        reasons = [wear.needs_password(now) for wear in wears if wear.ongoing]
        return reasons[0] if reasons and all(reasons) else None

    async def _lock(self, to_own: bool) -> None:
        await self.sessions.lock(to_own)
        self._services.on_guard()
        self._spawn(self.sessions.confirm(), awaited=False)
        self._spawn(self.sessions.lock_again_if_crossed(), awaited=False)
        self._spawn(self.sessions.unlock_when(self._is_back), awaited=False)

    async def _is_back(self) -> bool:
        needs_tap = self._services.config.presence.always_tap

        def decide(bar: str | None) -> Grant | None:
            return policy.decide_on_return(self.facts(), bar, needs_tap, clock.now())

        # The broker is asked only once it matters.
        grant = decide(None) and decide(await self._services.records.account(self.user))
        if grant and grant.by_tap:
            self.supervisors[grant.address].use_tap()
        return grant is not None

    def _warn_of_battery(self, supervisor: Supervisor) -> None:
        address, warning = supervisor.device.address, supervisor.stream and supervisor.warning
        if warning and address not in self._warned:
            self.record("battery", f"{address}: {warning}")
            self._warned.add(address)
        elif supervisor.stream and not warning:
            self._warned.discard(address)

    def _save(self) -> None:
        standing = Standing(
            self.lockout.failures, self._password_time, self.paused, self._pause.until
        )
        if standing != self._saved:
            self._saved = standing
            self._services.audit.save(self.user, standing)

    def _spawn(self, work: Coroutine[Any, Any, None], awaited: bool = True) -> None:
        task = asyncio.create_task(work)
        self._tasks[task] = awaited
        task.add_done_callback(self._tasks.pop)
