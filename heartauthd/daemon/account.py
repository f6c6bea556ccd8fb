"""One enrolled user in the daemon: runs their trust machine, and carries out its effects."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from heartauthd.common.events import Change
from heartauthd.common.status import Status
from heartauthd.common.vocabulary import Standing
from heartauthd.continuous import wording
from heartauthd.continuous.loading import settings_of
from heartauthd.daemon import clock
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.devices.roster import Roster
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.errands import Errands
from heartauthd.store.enrolments import Description
from heartauthd.trust import effects, events
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Why


class Account:
    def __init__(
        self, user: str, standing: Standing, enrolled_time: float, services: Services
    ) -> None:
        self.user = user
        self.machine = Machine(clock.now(), time.time(), standing, enrolled_time)
        self.followers: list[Callable[[Status], None]] = []
        self.watchers: list[Callable[[Change], None]] = []
        # Where the effects for each open prompt go.
        self.prompts: dict[int, Callable[[effects.ForPrompt], None]] = {}
        # For `status`: what the last refused unlock was told, and whether its prompt hid that.
        self.refusal: tuple[str | None, bool] = (None, False)
        self._services = services
        self._roster = Roster(user, self.machine, services, self._tell_at)
        self.devices = self._roster.devices
        self._errands = Errands(user, services.logind, services.records, self.tell, self.record)
        self._to_do: deque[effects.Effect] = deque()
        self._is_busy = False
        self._tasks: dict[asyncio.Task[None], bool] = {}
        self._warned: set[str] = set()
        self.reconfigure()

    # Telling the machine.

    def tell(self, event: events.TrustEvent) -> None:
        self._tell_at(clock.now(), event)

    def _tell_at(self, now: float, event: events.TrustEvent) -> None:
        """Carrying out an effect can bring another event. Its effects wait their turn."""
        self._to_do += self.machine.handle(now, event)
        if self._is_busy:
            return
        self._is_busy = True
        try:
            while self._to_do:
                self._carry_out(self._to_do.popleft())
        finally:
            self._is_busy = False

    def update(self) -> None:
        """Bring the machine up to the present."""
        if not self.machine.ledger.lockout.is_kept and self._services.audit.has_saved(self.user):
            self.tell(events.Saved())
        self.tell(events.Tick(time.time()))

    def tick(self) -> None:
        self.update()
        for device in self.devices.values():
            self._warn_of_battery(device)
        if self.followers:
            status = self.status()
            for follower in self.followers:
                follower(status)

    def reconfigure(self) -> None:
        """Take new settings. Every wear goes on."""
        config = self._services.config
        for device in self.devices.values():
            if device.senses.heart:
                device.senses.heart.level = config.trust.level
        self.tell(settings_of(config, self.user))

    async def bind(self, descriptions: Sequence[Description]) -> None:
        await self._roster.follow(descriptions)
        self._follow_pause()
        for device in self.devices.values():
            device.start()

    def pause(self, on: bool, why: str, for_s: float | None = None) -> None:
        self.tell(events.Paused(on, for_s))
        lasting = f", for {for_s or 0:.0f} s" * bool(on and for_s)
        self.record("paused" if on else "resumed", why + lasting)
        self._follow_pause()

    async def sleep(self) -> None:
        self.tell(events.Slept())
        devices = list(self.devices.values())
        await asyncio.gather(*(device.stop() for device in devices), self.settled())
        # Not the same connection: nothing queued before the sleep is read.
        for device in devices:
            device.start()

    # Carrying out its effects.

    def _carry_out(self, effect: effects.Effect) -> None:
        match effect:
            case effects.ForPrompt(prompt) if prompt in self.prompts:
                self.prompts[prompt](effect)
            case effects.ForDevice(address) if address in self.devices:
                self._for_device(self.devices[address], effect)
            case effects.LockSessions():
                self._spawn(self._errands.lock(), awaited=True)
            case effects.LookAtSessions(and_account):
                self._spawn(self._errands.look(and_account))
            case effects.OpenSession(session):
                self._spawn(self._errands.open(session))
            case effects.LockUnconfirmed():
                self.record("lock-unconfirmed", "the desktop did not say that it had locked")
            case effects.SetFailsafe():
                self._services.on_guard()
            case effects.PauseEnded():
                self.record("resumed", "its time is up")
                self._follow_pause()
            case effects.Save(standing):
                self._services.audit.save(self.user, standing)

    def _for_device(self, device: BoundDevice, effect: effects.ForDevice) -> None:
        address, now = effect.address, self.machine.now
        if change := wording.change_of(effect, now, device.wearable.can):
            self.record("away" if change.away else change.state, f"{address}: {change.reason}")
            for watcher in self.watchers:
                watcher(change)
        elif isinstance(effect, effects.SaveLevel):
            self._roster.keep_level(address, effect.dbm)
        elif isinstance(effect, effects.Learn) and device.senses.heart:
            self._spawn(self._roster.learn(address, device.senses.heart.moment, effect.day))
        else:
            device.senses.obey(effect, now)

    def _follow_pause(self) -> None:
        for device in self.devices.values():
            device.connector.pause(self.machine.ledger.paused)

    def _warn_of_battery(self, device: BoundDevice) -> None:
        address, warning = device.device.address, device.stream and device.warning
        if warning and address not in self._warned:
            self.record("battery", f"{address}: {warning}")
            self._warned.add(address)
        elif device.stream and not warning:
            self._warned.discard(address)

    def record(self, event: str, detail: str) -> None:
        self._services.audit.record(self.user, event, detail)

    def _spawn(self, work: Coroutine[Any, Any, None], awaited: bool = False) -> None:
        task = asyncio.create_task(work)
        self._tasks[task] = awaited
        task.add_done_callback(self._tasks.pop)

    async def settled(self) -> None:
        """Wait for a lock that is on its way."""
        if tasks := [task for task, awaited in self._tasks.items() if awaited]:
            await asyncio.wait(tasks, timeout=3)

    # Reading it.

    def status(self) -> Status:
        self.update()
        machine, ledger = self.machine, self.machine.ledger
        devices = {address: device.status() for address, device in self.devices.items()}
        trusted, reason = False, wording.words(Why.NO_DEVICE)
        for wearable, doubt in machine.doubts()[:1]:
            trusted, address = doubt is None, wearable.address
            reason = self.devices[address].explain(doubt) if doubt else devices[address].reason
        password = None if trusted or ledger.paused else machine.why_password()
        return Status(
            user=self.user,
            trusted=trusted,
            reason=reason,
            paused=ledger.paused,
            failures=ledger.lockout.failures,
            lock=machine.settings.locks,
            guarded=machine.is_armed and not ledger.paused,
            devices=list(devices.values()),
            away=not trusted and any(device.away for device in devices.values()),
            departures=machine.departures,
            locks=machine.locking.asked,
            left_because=machine.left_because and wording.words(machine.left_because),
            password_needed=password and wording.why_password(password),
            paused_until=ledger.paused_until,
            unconfirmed_locks=machine.locking.unconfirmed,
            refused_because=self.refusal[0],
            untold=self.refusal[1],
            second_factor_failures=ledger.lockout.second_factor_failures,
            warnings=self._services.warnings(),
        )
