"""One enrolled user in the daemon: runs their trust machine, and carries out its effects."""

import asyncio
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from msgspec import structs

from heartauthd import wording
from heartauthd.common.errors import HeartauthError, describe
from heartauthd.common.status import Change, Notice, Status
from heartauthd.common.vocabulary import SavedState
from heartauthd.daemon import callers, clock, status
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.trail import Trail, asked_to_lock
from heartauthd.sensing.device_reader import DeviceReader
from heartauthd.sensing.loading import load_template, reader_for, settings_of
from heartauthd.signals.samples import Device, Window
from heartauthd.store.enrolments import Description
from heartauthd.trust import effects, events
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Why

if TYPE_CHECKING:
    from heartauthd.daemon.process import Daemon

_LOOK_EVERY_S = 0.1
# Long enough for a lock to be sent, and for a desktop that does not report it to be found out.
_LOCK_S = 6.0
_SEND_LOCK_S = 3.0
_prompt_numbers = itertools.count(1)
log = logging.getLogger(__name__)


class OpenPrompt:
    """The daemon's end of one of the machine's prompts."""

    def __init__(self, account: "Account") -> None:
        self.number = next(_prompt_numbers)
        self.effects: asyncio.Queue[effects.ForPrompt] = asyncio.Queue()
        self._account = account

    async def next(self, meanwhile: Callable[[], None] = lambda: None) -> effects.ForPrompt:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_EVERY_S):
                    return await self.effects.get()
            meanwhile()
            self._account.update()


class Account:
    def __init__(
        self, user: str, saved: SavedState, enrolled_time: float, daemon: "Daemon"
    ) -> None:
        self.user = user
        self.machine = Machine(clock.now(), time.time(), saved, enrolled_time, clock.boot_id())
        self.trail = Trail(user, daemon.writer)
        self.enrolments: Sequence[Description] = ()
        self.devices: dict[str, BoundDevice] = {}
        # The `follow` and `monitor` requests that are open.
        self.followers: list[Callable[[Status], None]] = []
        self.monitors: list[Callable[[Change], None]] = []
        # Only `status` reads these. The fault is why an enrolment could not be loaded.
        self.fault: HeartauthError | None = None
        self.last_refusal: status.LastRefusal | None = None
        self.notice: Notice | None = None

        self._daemon = daemon
        self._prompts: dict[int, OpenPrompt] = {}
        self._to_do: deque[effects.Effect] = deque()
        self._is_carrying_out = False
        self._tasks: set[asyncio.Task[None]] = set()
        self._lock_tasks: set[asyncio.Task[None]] = set()
        # So that the trail has each fault once, and not at every try.
        self._last_lock_failed = False
        self._low_batteries: set[str] = set()
        self.reconfigure()

    @property
    def addresses(self) -> set[str]:
        return set(self.devices)

    @property
    def is_paused(self) -> bool:
        return self.machine.view().is_paused

    def status(self) -> Status:
        self.update()
        return status.account_status(self, self._daemon.warnings())

    # Telling the machine.

    def tell(self, event: events.TrustEvent, now: float | None = None) -> None:
        """Carrying out an effect can bring another event. Its effects wait their turn."""
        self._to_do += self.machine.handle(clock.now() if now is None else now, event)
        if self._is_carrying_out:
            return
        self._is_carrying_out = True
        try:
            while self._to_do:
                self._carry_out(self._to_do.popleft())
        finally:
            self._is_carrying_out = False

    def update(self) -> None:
        """Bring the machine up to the present."""
        if self.machine.awaits_saved and self._daemon.writer.has_saved(self.user):
            self.tell(events.Saved())
        if any(device.has_listeners for device in self.devices.values()):
            self.tell(events.Wanted())
        self.tell(events.Tick(time.time()))

    def tick(self) -> None:
        """As `update`, and then report."""
        self.update()
        for address, device in self.devices.items():
            if device.stream:
                self._warn_of_battery(address, status.low_battery(device))
        if self.followers:
            current = status.account_status(self, self._daemon.warnings())
            for follower in self.followers:
                follower(current)

    def reconfigure(self) -> None:
        """Take new settings. Every wear goes on."""
        config = self._daemon.config
        for device in self.devices.values():
            if device.reader.heart:
                device.reader.heart.level = config.trust.level
        self.tell(settings_of(config, self.user))

    async def sleep(self) -> None:
        self.tell(events.Slept())
        devices = list(self.devices.values())
        await asyncio.gather(*(device.stop() for device in devices), self.wait_until_lock_is_sent())
        for device in devices:  # With a new link, so that nothing from before the sleep is read.
            device.start()

    def woke(self) -> None:
        self.tell(events.Woke())
        self.expect_devices()

    def expect_devices(self) -> None:
        for device in self.devices.values():
            device.connector.expect()

    @contextmanager
    def prompt(self) -> Iterator[OpenPrompt]:
        prompt = OpenPrompt(self)
        self._prompts[prompt.number] = prompt
        try:
            yield prompt
        finally:
            del self._prompts[prompt.number]
            self.tell(events.HungUp(prompt.number))

    def revoke(self, address: str | None) -> bool:
        """One device, or all. Returns whether that calls for a lock."""
        locks = self.machine.view().locks
        for each in self.devices:
            if address in (None, each):
                self.tell(events.Revoked(each))
        self.tick()  # `heartauth guard` must hear of it before the account goes.
        return self.machine.view().locks > locks

    async def wait_for_lock(self) -> bool:
        """Whether logind has taken it."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOCK_S):
                while self.machine.view().lock_is_under_way:  # noqa: ASYNC110
                    await asyncio.sleep(_LOOK_EVERY_S)
        self.tick()  # The notification service may have to run a locker.
        return not self.machine.view().lock_is_owed

    async def wait_until_lock_is_sent(self) -> None:
        if self._lock_tasks:
            await asyncio.wait(self._lock_tasks, timeout=_SEND_LOCK_S)

    # Keeping the devices in step with the store.

    async def bind(self, enrolments: Sequence[Description]) -> None:
        """Wears that go on are kept, and removed devices are dropped."""
        self.enrolments = enrolments
        bound = {each.slot: each for each in enrolments if each.sensor.device}
        for address in self.devices.keys() - bound.keys():
            self.tell(events.Unbound(address))
            await self.devices.pop(address).stop()
        try:
            for address, description in bound.items():
                known = self.devices.get(address)
                if known and known.device == description.sensor.device:
                    await self._reload_template(known, description)
                else:
                    await self._bind(address, description)
        except HeartauthError as error:
            self.fault = error
            raise
        self.fault = None
        self._hold_devices(self.machine.view().holds_devices)  # A stored pause lets none connect.
        for device in self.devices.values():
            device.start()

    async def _bind(self, address: str, description: Description) -> None:
        daemon = self._daemon
        sensor = description.sensor
        assert sensor.device
        heart, template = await asyncio.to_thread(
            reader_for, daemon.local.templates, description, daemon.config.trust.level, live=True
        )
        daemon.radio.catalogue()  # A broken profile stops this before the machine hears of it.
        if replaced := self.devices.get(address):
            await replaced.stop()
        has_broker = daemon.radio.strength.has_reader
        self.tell(events.Bound(address, sensor.can, template, description.desk_dbm, has_broker))

        def tell(now: float, event: events.DeviceEvent) -> None:
            if self.devices.get(address) is device:  # It may have been bound anew.
                self.tell(events.FromDevice(address, event), now)

        reader = DeviceReader(self.machine.device(address), heart, tell)
        device = BoundDevice(
            sensor.device, reader, daemon.radio, lambda: self.tell(events.Wanted()), self._pinned
        )
        self.devices[address] = device

    async def _reload_template(self, device: BoundDevice, description: Description) -> None:
        if heart := device.reader.heart:
            templates = self._daemon.local.templates
            loaded = await asyncio.to_thread(load_template, templates, heart, description)
            device.reader.tell(clock.now(), loaded)

    def _pinned(self, before: Device, after: Device) -> None:
        def pin(held: Description) -> Description:
            pinned = structs.replace(held, sensor=replace(held.sensor, device=after))
            return pinned if held.sensor.device == before else held

        self._amend(before.address, "bond", pin)

    def _amend(self, slot: str, what: str, change: Callable[[Description], Description]) -> None:
        enrolments = self._daemon.local.templates.enrolments
        self._daemon.writer.keep_trying(
            self.user, f"{what} of {slot}", lambda: enrolments.amend(self.user, slot, change)
        )

    # Carrying out the machine's effects.

    def _carry_out(self, effect: effects.Effect) -> None:
        match effect:
            case effects.ForPrompt(number) if number in self._prompts:
                self._prompts[number].effects.put_nowait(effect)
            case effects.ForDevice(address) if address in self.devices:
                self._for_device(self.devices[address], effect)
            case effects.HoldDevices(on):
                self._hold_devices(on)
            case effects.LockSessions():
                _spawn(self._lock_sessions(effect), self._lock_tasks)
            case effects.LookAtSessions(and_account):
                _spawn(self._look_at_sessions(and_account), self._tasks)
            case effects.OpenSession(session, address):
                _spawn(self._open_session(session, address), self._tasks)
            case effects.LockUnconfirmed():
                why = "the desktop did not say that it had locked"
                detail = f"the screen may not have locked: {why}"
                self.trail.record("lock-unconfirmed", detail, reason=why)
            case effects.SetFailsafe():
                self._daemon.update_failsafe()
            case effects.PresumeLocked():
                self._daemon.security_key.refresh()
            case effects.PauseEnded():
                self.trail.because("resumed", "the pause ended", Why.TIME_UP)
            case effects.Save(saved):
                self._daemon.writer.save(self.user, saved)

    def _for_device(self, device: BoundDevice, effect: effects.ForDevice) -> None:
        address = effect.address
        if change := wording.change_of(effect, self.machine.now, device.view.can):
            self.trail.changed(change, effect)
            for monitor in self.monitors:
                monitor(structs.replace(change, device=address))
        elif isinstance(effect, effects.SaveLevel):
            self._amend(address, "level", lambda held: structs.replace(held, desk_dbm=effect.dbm))
        elif isinstance(effect, effects.Learn) and device.reader.heart:
            _spawn(self._learn(effect, device.reader.heart.moment), self._tasks)
        else:
            device.reader.obey(effect, self.machine.now)

    def _hold_devices(self, on: bool) -> None:
        for device in self.devices.values():
            device.connector.hold(on)

    async def _learn(self, learn: effects.Learn, windows: Sequence[Window]) -> None:
        """Offer the template some signal of a vouched wear."""
        templates = self._daemon.local.templates
        address = learn.address
        for description in [each for each in self.enrolments if each.slot == address]:
            try:
                if await asyncio.to_thread(templates.offer, description, windows, learn.day):
                    why = "learnt more of the heart, after the password was typed"
                    self.trail.record("learned", why, device=address, reason=why)
                # Also if nothing was learned, since a mere candidate changes the learning day.
                if device := self.devices.get(address):
                    await self._reload_template(device, description)
            except HeartauthError as error:
                log.warning("cannot learn: %s", error)

    async def _lock_sessions(self, lock: effects.LockSessions) -> None:
        try:
            sessions = await self._daemon.logind.lock_sessions(self.user)
        except Exception as error:  # Whatever went wrong, the machine must hear of it to try again.
            if not self._last_lock_failed:
                why = describe(error)
                detail = f"the screen could not be locked: {why}"
                self.trail.record("lock-failed", detail, reason=why)
            self._last_lock_failed = True
            self.tell(events.LockSent(None))
            return
        self._last_lock_failed = False
        self.trail.because("lock", asked_to_lock(len(sessions)), lock.reason, lock.address)
        self.tell(events.LockSent(frozenset(s.id for s in sessions if s.locked is False)))

    async def _look_at_sessions(self, and_account: bool) -> None:
        sessions = None
        block_reason: Why | None = Why.ACCOUNT_UNKNOWN
        if and_account:
            with suppress(HeartauthError):
                block_reason = await callers.block_reason(self.user, self._daemon.local.records)
        with suppress(Exception):  # The machine must get an answer, or it never looks again.
            sessions = await self._daemon.logind.sessions_of(self.user)
        self.tell(events.SessionsSeen(sessions, block_reason))

    async def _open_session(self, session: str, address: str) -> None:
        with suppress(HeartauthError):
            await self._daemon.logind.unlock(session)
            self.trail.because("unlock", f"unlocked session {session}", Why.BACK, address)

    def _warn_of_battery(self, address: str, warning: str | None) -> None:
        if warning is None:
            self._low_batteries.discard(address)
        elif address not in self._low_batteries:
            self._low_batteries.add(address)
            self.trail.record(
                "battery", warning, device=address, reason=warning, reason_code="low-battery"
            )


def _spawn(work: Coroutine[Any, Any, None], among: set[asyncio.Task[None]]) -> None:
    task = asyncio.create_task(work)
    among.add(task)
    task.add_done_callback(among.discard)
