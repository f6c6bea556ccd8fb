"""One enrolled user in the daemon: runs their trust machine, and carries out its effects."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Unpack

from msgspec.structs import replace

from heartauthd.common.errors import HeartauthError
from heartauthd.common.events import Change
from heartauthd.common.status import Status
from heartauthd.common.vocabulary import SavedState, State
from heartauthd.daemon import clock, codes
from heartauthd.daemon.audit import Fields, only
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.devices.roster import Roster
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.actions import SessionActions
from heartauthd.sensing import wording
from heartauthd.sensing.loading import settings_of
from heartauthd.store.enrolments import Description
from heartauthd.trust import effects, events
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Reason, Why


class Account:
    def __init__(
        self, user: str, standing: SavedState, enrolled_time: float, services: Services
    ) -> None:
        self.user = user
        self.machine = Machine(clock.now(), time.time(), standing, enrolled_time)
        self.followers: list[Callable[[Status], None]] = []
        self.watchers: list[Callable[[Change], None]] = []
        # Where the effects for each open prompt go.
        self.prompts: dict[int, Callable[[effects.ForPrompt], None]] = {}
        self.refusal = (None, False)
        self._services = services
        self._roster = Roster(user, self.machine, services, self._tell_at)
        self.devices = self._roster.devices
        self._errands = SessionActions(
            user, services.logind, services.records, self.tell, self._record_errand
        )
        self._to_do: deque[effects.Effect] = deque()
        self._is_busy = False
        self._tasks: dict[asyncio.Task[None], bool] = {}
        self._warned: set[str] = set()
        # Why a device last called for a lock, and its address.
        self._left: tuple[Reason, str] | None = None
        # Why the enrolment could not be loaded.
        self._fault: HeartauthError | None = None
        self.reconfigure()

    @property
    def refusal(self) -> tuple[str | None, bool]:
        """For `status`: what the last refused unlock was told, and whether its prompt hid that."""
        return self._refusal

    @refusal.setter
    def refusal(self, refusal: tuple[str | None, bool]) -> None:
        self._refusal, self._refused_time = refusal, time.time() if refusal[0] else None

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
            status = self._status()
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
        try:
            await self._roster.follow(descriptions)
        except HeartauthError as error:
            self._fault = error
            raise
        self._fault = None
        self._follow_pause()  # Before any device starts, so that a stored pause lets none connect.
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
                why = "the desktop did not say that it had locked"
                self.record("lock-unconfirmed", why, reason=why)
            case effects.SetFailsafe():
                self._services.on_guard()
            case effects.PauseEnded():
                why = "its time is up"
                self.record("resumed", why, reason=why, reason_code=codes.TIME_UP)
                self._follow_pause()
            case effects.Save(standing):
                self._services.audit.save(self.user, standing)

    def _for_device(self, device: BoundDevice, effect: effects.ForDevice) -> None:
        address, now = effect.address, self.machine.now
        if change := wording.change_of(effect, now, device.wearable.can):
            self._record_change(change, effect)
            for watcher in self.watchers:
                watcher(replace(change, device=address))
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
        address, warning = device.device.address, device.stream and device.low_battery
        if warning and address not in self._warned:
            self._record_of(address, "battery", warning, codes.LOW_BATTERY)
            self._warned.add(address)
        elif device.stream and not warning:
            self._warned.discard(address)

    def _spawn(self, work: Coroutine[Any, Any, None], awaited: bool = False) -> None:
        task = asyncio.create_task(work)
        self._tasks[task] = awaited
        task.add_done_callback(self._tasks.pop)

    async def settled(self) -> None:
        """Wait for a lock that is on its way."""
        if tasks := [task for task, awaited in self._tasks.items() if awaited]:
            await asyncio.wait(tasks, timeout=3)

    # Writing the audit trail.

    def record(self, event: str, detail: str, **fields: Unpack[Fields]) -> None:
        self._services.audit.record(self.user, event, detail, **fields)

    def record_prompt(
        self, event: str, service: str, said: str, address: str | None, why: Reason | None = None
    ) -> None:
        """What a PAM service was told. `address` is that of the device which decided it."""
        if why is Why.ARMED:
            worn = [each.address for each in self.machine.wearables.values() if each.wear.armed]
            address = only(worn)
        device = self.devices.get(address or "")
        code = why and (device.code_of(why) if device else codes.code_of(why))
        detail = f"{service}: {said}"
        self.record(event, detail, service=service, device=address, reason=said, reason_code=code)

    def _record_of(self, address: str, event: str, reason: str, code: str) -> None:
        self.record(event, f"{address}: {reason}", device=address, reason=reason, reason_code=code)

    def _record_change(self, change: Change, effect: effects.ForDevice) -> None:
        why: Reason | None = None
        if isinstance(effect, effects.Changed | effects.Left):
            why = effect.away if isinstance(effect, effects.Left) else effect.reason
        if why and change.state is State.LOCKED:
            self._left = (why, effect.address)
        event, code = "away" if change.away else change.state, codes.code_of(why) if why else None
        self._record_of(effect.address, event, change.reason, code or codes.BACK)

    def _record_errand(self, event: str, detail: str) -> None:
        """An errand knows what it did with the sessions, and the machine knows why."""
        fields, why = Fields(reason=detail), self.machine.left_because
        if event == "lock":
            fields = Fields(
                device=self._left[1] if self._left and self._left[0] is why else None,
                reason=why and wording.words(why),
                reason_code=why and codes.code_of(why),
            )
        elif event == "unlock":
            here = [wearable.address for wearable, doubt in self.machine.doubts() if not doubt]
            fields = Fields(device=only(here), reason="the wearer is back", reason_code=codes.BACK)
        self.record(event, detail, **fields)

    # Reading it.

    def status(self) -> Status:
        self.update()
        return self._status()

    def _status(self) -> Status:
        machine, ledger = self.machine, self.machine.ledger
        devices = {address: each.status(ledger.paused) for address, each in self.devices.items()}
        trusted, reason, code = False, wording.words(Why.NO_DEVICE), codes.code_of(Why.NO_DEVICE)
        for wearable, doubt in machine.doubts()[:1]:
            trusted, device = doubt is None, self.devices[wearable.address]
            reason = device.explain(doubt) if doubt else devices[wearable.address].reason
            code = device.code_of(doubt.reason if doubt else wearable.wear.reason)
        if not devices and self._roster.unpaired:
            reason, code = self._roster.unpaired[0].reason, codes.UNPAIRED
        password = None if trusted or ledger.paused else machine.why_password()
        return Status(
            user=self.user,
            trusted=trusted,
            reason=reason,
            paused=ledger.paused,
            failures=ledger.lockout.failures,
            lock=machine.settings.locks,
            guarded=machine.is_armed and not ledger.paused,
            devices=[*devices.values(), *self._roster.unpaired],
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
            reason_code=code,
            refused_time=self._refused_time,
            fault=self._fault.cause if self._fault else None,
            remedy=self._fault.remedy if self._fault else None,
        )
