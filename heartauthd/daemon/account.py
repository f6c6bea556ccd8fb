"""One enrolled user in the daemon: runs their trust machine, and carries out its effects."""

import asyncio
import itertools
import logging
import time
from collections import deque
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from msgspec import structs

from heartauthd import wording
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.common.events import Change
from heartauthd.common.results import Verdict
from heartauthd.common.status import Notice, Status
from heartauthd.common.text import spelt
from heartauthd.common.vocabulary import Decision, SavedState, State
from heartauthd.daemon import callers, clock, status
from heartauthd.daemon.audit import only
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.services import Services
from heartauthd.daemon.sessions.actions import SessionActions
from heartauthd.daemon.trail import Trail
from heartauthd.sensing.device_reader import DeviceReader
from heartauthd.sensing.loading import load_template, reader_for, settings_of
from heartauthd.signals.samples import Device, Window
from heartauthd.store.enrolments import Description
from heartauthd.trust import effects, events
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Away, Doubt, Why

_LOOK_EVERY_S = 0.1
# Long enough for a lock to be sent, and for a desktop that does not report it to be found out.
_LOCK_S = 6.0
_PAUSED = "heartauth is paused, so the device was not tried. Run `heartauth resume`."
_VERDICTS = {
    Decision.MATCH: "the heart matched",
    Decision.NO_MATCH: "the heart did not match",
    Decision.UNDECIDED: "there was too little clear signal to decide",
}
_prompt_numbers = itertools.count(1)
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LastRefusal:
    """What the last refused unlock was told. Some lock screens do not show that."""

    cause: str
    is_untold: bool
    time: float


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
        self, user: str, saved: SavedState, enrolled_time: float, services: Services
    ) -> None:
        self.user = user
        self.machine = Machine(clock.now(), time.time(), saved, enrolled_time, clock.boot_id())
        self.devices: dict[str, BoundDevice] = {}
        self.trail = Trail(user, services.audit)
        self.record = self.trail.record
        self.followers: list[Callable[[Status], None]] = []
        self.watchers: list[Callable[[Change], None]] = []
        self.last_refusal: LastRefusal | None = None
        self._services = services
        self._sessions = SessionActions(user, services, self.trail, self.tell)
        self._descriptions: Sequence[Description] = ()
        self._prompts: dict[int, OpenPrompt] = {}
        self._to_do: deque[effects.Effect] = deque()
        self._is_carrying_out = False
        self._tasks: set[asyncio.Task[None]] = set()
        self._locks: set[asyncio.Task[None]] = set()
        self._warned_of_battery: set[str] = set()
        self._notice: Notice | None = None
        # Why the enrolment could not be loaded.
        self._fault: HeartauthError | None = None
        self.reconfigure()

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
        if self.machine.awaits_saved and self._services.audit.has_saved(self.user):
            self.tell(events.Saved())
        if any(device.has_listeners for device in self.devices.values()):
            self.tell(events.Wanted())
        self.tell(events.Tick(time.time()))

    def tick(self) -> None:
        self.update()
        for address, device in self.devices.items():
            if device.stream:
                self._warn_of_battery(address, status.low_battery(device))
        if self.followers:
            current = self._status()
            for follower in self.followers:
                follower(current)

    def reconfigure(self) -> None:
        """Take new settings. Every wear goes on."""
        config = self._services.config
        for device in self.devices.values():
            if device.reader.heart:
                device.reader.heart.level = config.trust.level
        self.tell(settings_of(config, self.user))

    async def sleep(self) -> None:
        self.tell(events.Slept())
        devices = list(self.devices.values())
        await asyncio.gather(*(device.stop() for device in devices), self.settled())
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

    # What requests ask of it.

    def pause(self, for_s: float | None, by: str) -> None:
        self.tell(events.Paused(for_s))
        length = f" for {spelt(for_s)}" if for_s else ""
        self.record("paused", f"paused{length} by {by}")

    def resume(self, by: str, is_root: bool) -> None:
        self.tell(events.Resumed(is_root))
        self.record("resumed", f"resumed by {by}")

    def try_lock(self) -> None:
        self.tell(events.TrialAsked())

    def verified(self, verdict: Verdict, address: str | None) -> None:
        self.record(
            "verify",
            f"`heartauth verify`: {_VERDICTS[verdict.decision]} at the {verdict.level} level",
            device=address or only(self.devices),
            reason=verdict.reason,
            reason_code=verdict.decision,
        )
        self.tell(events.Verified(verdict.decision))

    def enrolled(self, address: str, at_the_machine: bool) -> None:
        self.tell(events.Wanted())
        self.tell(events.EnrolledByRoot(address, at_the_machine))

    def confirm_desk(self) -> list[str]:
        """Returns the devices whose level is learned anew."""
        streaming = {a: d.stream for a, d in self.devices.items() if d.stream and d.view.is_worn}
        if not streaming:
            raise Unavailable("no device is connected and worn", "Wear it, and sit at the machine.")
        self.tell(events.DeskConfirmed())
        self.record("desk", "root said that the device is at the desk", device=only(streaming))
        return [stream.sensor.label for stream in streaming.values()]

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

    async def settled(self) -> None:
        """Wait for a lock that is being sent."""
        if self._locks:
            await asyncio.wait(self._locks, timeout=3)

    async def diagnose(self) -> list[Diagnosis]:
        devices = self.devices.values()
        if self.is_paused:
            return [Diagnosis(list(each.connector.journeys), None, _PAUSED) for each in devices]
        return await asyncio.gather(*(device.diagnose() for device in devices))

    def check_wearer(self) -> None:
        """Raises unless a passkey could be approved now. The wearer notices nothing."""
        self.update()
        address, doubt = self.machine.doubt_for_passkeys()
        if doubt:
            raise self._refused(doubt, address)

    async def approve(self, title: str, detail: str, wait_s: float) -> None:
        """Returns once the wearer has confirmed this one use of a passkey, and otherwise raises."""
        with self.prompt() as prompt:
            self.tell(events.ApprovalAsked(prompt.number, title, detail, wait_s))
            while True:
                match await prompt.next():
                    case effects.Gather():
                        why = await callers.block_reason(self.user, self._services.radio.records)
                        self.tell(events.Gathered(prompt.number, block_reason=why))
                    case effects.Grant():
                        return
                    case effects.Refuse(_, doubt, address):
                        raise self._refused(doubt, address)

    def _refused(self, doubt: Doubt, address: str | None) -> Refused:
        cause = status.explain(doubt, self.devices.get(address or ""))
        return Refused(cause, wording.advice(doubt))

    def notify(self, title: str, body: str) -> None:
        self._notice = Notice(time.time(), title, body)
        self.tick()

    # Keeping the devices in step with the store.

    async def bind(self, descriptions: Sequence[Description]) -> None:
        """Wears that go on are kept, and removed devices are dropped."""
        self._descriptions = descriptions
        bound = {each.slot: each for each in descriptions if each.sensor.device}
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
            self._fault = error
            raise
        self._fault = None
        self._hold_devices(self.machine.view().holds_devices)  # A stored pause lets none connect.
        for device in self.devices.values():
            device.start()

    async def _bind(self, address: str, description: Description) -> None:
        services, sensor = self._services, description.sensor
        assert sensor.device
        heart, template = await asyncio.to_thread(
            reader_for, services.templates, description, services.config.trust.level, live=True
        )
        services.radio.catalogue()  # A broken profile stops this before the machine hears of it.
        if replaced := self.devices.get(address):
            await replaced.stop()
        # With no broker, only a tap could ever show that a new wear is here, so it is assumed.
        away = Away.UNSEEN if services.radio.strength.has_reader else None
        self.tell(events.Bound(address, sensor.can, template, description.desk_dbm, away))

        def tell(now: float, event: events.DeviceEvent) -> None:
            if self.devices.get(address) is device:  # It may have been bound anew.
                self.tell(events.FromDevice(address, event), now)

        reader = DeviceReader(self.machine.device(address), heart, tell)
        device = BoundDevice(
            sensor.device, reader, services.radio, lambda: self.tell(events.Wanted()), self._pinned
        )
        self.devices[address] = device

    async def _reload_template(self, device: BoundDevice, description: Description) -> None:
        if heart := device.reader.heart:
            templates = self._services.templates
            loaded = await asyncio.to_thread(load_template, templates, heart, description)
            device.reader.tell(clock.now(), loaded)

    async def _learn(self, learn: effects.Learn, windows: Sequence[Window]) -> None:
        """Offer the template some signal of a vouched wear."""
        address, offer = learn.address, self._services.templates.offer
        for description in [each for each in self._descriptions if each.slot == address]:
            try:
                if await asyncio.to_thread(offer, description, windows, learn.day):
                    why = "learnt more of the heart, after the password was typed"
                    self.record("learned", why, device=address, reason=why)
                if device := self.devices.get(address):  # A candidate moves the day on too.
                    await self._reload_template(device, description)
            except HeartauthError as error:
                log.warning("cannot learn: %s", error)

    def _pinned(self, before: Device, after: Device) -> None:
        def pin(held: Description) -> Description:
            pinned = structs.replace(held, sensor=replace(held.sensor, device=after))
            return pinned if held.sensor.device == before else held

        self._amend(before.address, "bond", pin)

    def _amend(self, slot: str, what: str, change: Callable[[Description], Description]) -> None:
        enrolments = self._services.templates.enrolments
        self._services.audit.keep(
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
                _spawn(self._sessions.lock(effect), self._locks)
            case effects.LookAtSessions(and_account):
                _spawn(self._sessions.look(and_account), self._tasks)
            case effects.OpenSession():
                _spawn(self._sessions.open(effect), self._tasks)
            case effects.LockUnconfirmed():
                why = "the desktop did not say that it had locked"
                self.record(
                    "lock-unconfirmed", f"the screen may not have locked: {why}", reason=why
                )
            case effects.SetFailsafe():
                self._services.on_guard()
            case effects.PauseEnded():
                self.trail.because("resumed", "the pause ended", Why.TIME_UP)
            case effects.Save(saved):
                self._services.audit.save(self.user, saved)

    def _for_device(self, device: BoundDevice, effect: effects.ForDevice) -> None:
        address, now = effect.address, self.machine.now
        if change := wording.change_of(effect, now, device.view.can):
            self.trail.changed(change, effect)
            for watcher in self.watchers:
                watcher(structs.replace(change, device=address))
        elif isinstance(effect, effects.SaveLevel):
            self._amend(address, "level", lambda held: structs.replace(held, desk_dbm=effect.dbm))
        elif isinstance(effect, effects.Learn) and device.reader.heart:
            _spawn(self._learn(effect, device.reader.heart.moment), self._tasks)
        else:
            device.reader.obey(effect, now)

    def _hold_devices(self, on: bool) -> None:
        for device in self.devices.values():
            device.connector.hold(on)

    def _warn_of_battery(self, address: str, warning: str | None) -> None:
        if warning is None:
            self._warned_of_battery.discard(address)
        elif address not in self._warned_of_battery:
            self._warned_of_battery.add(address)
            self.record(
                "battery", warning, device=address, reason=warning, reason_code="low-battery"
            )

    # Reading it.

    @property
    def addresses(self) -> set[str]:
        return set(self.devices)

    @property
    def is_paused(self) -> bool:
        return self.machine.view().is_paused

    @property
    def may_verify(self) -> bool:
        return self.machine.may_verify

    def changes_now(self, at: float) -> list[Change]:
        """What `monitor` begins with. A wear that ended earlier is no news of a lock."""
        changes = []
        for shown in self.status().devices:
            device = self.devices.get(shown.address)
            if device and device.view.has_left and shown.away:
                changes.append(Change(at, State.LOCKED, shown.away, True, shown.address))
            elif device:
                state = State.ABSENT if shown.state is State.LOCKED else shown.state
                changes.append(Change(at, state, shown.reason, device=shown.address))
        return changes

    def status(self) -> Status:
        self.update()
        return self._status()

    def _status(self) -> Status:
        unpaired = [description for description in self._descriptions if description.unpaired]
        refusal, fault = self.last_refusal, self._fault
        return structs.replace(
            status.account_status(self.user, self.machine.view(), self.devices, unpaired),
            refused_because=refusal.cause if refusal else None,
            refused_time=refusal.time if refusal else None,
            untold=refusal.is_untold if refusal else False,
            warnings=self._services.warnings(),
            fault=fault.cause if fault else None,
            remedy=fault.remedy if fault else None,
            notice=self._notice,
        )


def _spawn(work: Coroutine[Any, Any, None], among: set[asyncio.Task[None]]) -> None:
    task = asyncio.create_task(work)
    among.add(task)
    task.add_done_callback(among.discard)
