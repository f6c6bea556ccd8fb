"""Keeps one bound device connected, and its wear current."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from math import inf

from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Config
from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.common.events import Change
from heartauthd.common.results import DeviceStatus
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT, STRENGTH_EVERY_S
from heartauthd.continuous.attendance import Attendance
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon import clock
from heartauthd.daemon.devices.pinning import first_bond
from heartauthd.daemon.devices.standby import Standby
from heartauthd.matching.observer import Observer
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Battery, Contact, Device, Event, Motion, Samples
from heartauthd.sources.ble.bonds import LOST
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.sources.ble.link import Link, Target, open_link
from heartauthd.sources.ble.profiles import Catalogue, Quirks
from heartauthd.sources.source import Stream
from heartauthd.trust.contact import ContactWatch
from heartauthd.trust.facts import Wearable
from heartauthd.trust.presence import Presence
from heartauthd.trust.wear import GRACE_S, Ending, Powers

_RETRY_S = (0.25, 8.0)
log = logging.getLogger(__name__)


class Supervisor:
    """`on_news` is called after anything that may have changed the wear, and `on_pin` with the
    device before and after its bond was pinned."""

    def __init__(
        self,
        device: Device,
        tracker: Tracker,
        catalogue: Catalogue,
        resume_unbonded: bool,
        on_news: Callable[[], None],
        records: Records | None = None,
        on_pin: Callable[[Device, Device], None] = lambda *_: None,
        presence: Presence | None = None,
        strength: Strength | None = None,
    ) -> None:
        self.device = device
        self.tracker = tracker
        self.presence = presence or Presence()
        self.attendance = Attendance(tracker.wear, self.presence)
        self.contact = ContactWatch()
        self.tapped_at = -inf
        self.battery: int | None = None
        self.link: Link | None = None
        self.stream: Stream | None = None
        self.fault: HeartauthError | None = None
        self._catalogue = catalogue
        self._resume_unbonded, self._bonded = resume_unbonded, False
        self._on_news, self._on_pin = on_news, on_pin
        self._records = records or Records()
        self._strength = strength or Strength()
        self._standby = Standby()
        self._listeners: list[Inbox] = []
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        if not self._tasks:
            self.wake()
            pinned = asyncio.Event()
            self._tasks = [asyncio.create_task(work(pinned)) for work in (self._watch, self._keep)]
            self._tasks.append(asyncio.create_task(self._read_strength()))

    async def stop(self) -> None:
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        if tasks:
            await asyncio.wait(tasks)

    @property
    def gestures(self) -> Gestures:
        return self.attendance.gestures

    def reconfigure(self, config: Config) -> None:
        self.tracker.level, self._resume_unbonded = config.trust.level, config.trust.resume_unbonded
        settings = config.presence
        self.presence.reconfigure(settings.walking, settings.near_db, settings.carried)
        self._grant_powers()

    def _grant_powers(self) -> None:
        strong = self._bonded and self.tracker.enrolled is not None
        self.tracker.wear.powers = Powers(strong, resumable=self._bonded or self._resume_unbonded)

    def wake(self) -> None:
        self._standby.needed(clock.now())

    def use_tap(self) -> None:
        """A double tap counts once."""
        self.tapped_at = -inf

    def facts(self, now: float) -> Wearable:
        heart, elsewhere = self.tracker.heart(now), self.presence.doubt(now)
        streaming = self.stream is not None
        return Wearable(
            self.device.address, self.absence, heart, elsewhere, streaming, self.tapped_at
        )

    def changes(self, now: float) -> list[Change]:
        """Bring the wear and the presence up to the present."""
        self._check_contact(now)
        return self.attendance.changes(now)

    def _check_contact(self, now: float) -> None:
        if self.contact.lost(now):
            self.tracker.contact(now, touching=False)

    async def _read_strength(self) -> None:
        while True:
            await asyncio.sleep(STRENGTH_EVERY_S)
            if self.stream:
                dbm = await self._strength.of(self.device.address)
                self.attendance.reading(clock.now(), dbm)

    async def _watch(self, ready: asyncio.Event) -> None:
        if self.device.bonded and not self.device.bond:
            self._pin(await first_bond(self.device.address, self._records, ready.set))
        ready.set()

    def _pin(self, bond: str) -> None:
        if not self.device.bond:
            before, self.device = self.device, replace(self.device, bond=bond)
            self._on_pin(before, self.device)
            if bond == LOST and self.link:
                self.link.inbox.fail("has lost its bond")

    async def _keep(self, ready: asyncio.Event) -> None:
        await ready.wait()
        delay_s = _RETRY_S[0]
        while True:
            began = clock.now()
            try:
                target = Target(bound=(self.device,), records=self._records)
                async with open_link(target, self._catalogue) as link:
                    if self.device.bond != LOST:
                        await self._use(link)
            except HeartauthError as error:
                if str(error) != str(self.fault):
                    log.info("%s", error)
                self.fault = error
                if isinstance(error, Refused):
                    self._pin(LOST)
                    self.tracker.wear.end(clock.now(), Ending.BOND)
            except Exception as error:  # One device's fault must not end the daemon.
                log.exception("unexpected fault with %s", self.device.address)
                self.fault = Unavailable(f"unexpected fault: {error!r}")
            self._on_news()
            # No back-off within the grace, or after a long scan that simply found nothing.
            urgent = clock.now() - self.tracker.wear.heard_at < GRACE_S
            delay_s = _RETRY_S[0] if urgent or clock.now() - began > 4 else 2 * delay_s
            await asyncio.sleep(min(delay_s, _RETRY_S[1]))

    async def _use(self, link: Link) -> None:
        wear, bonded = self.tracker.wear, self.device.bonded and link.device.bonded
        self._bonded = bonded
        self._grant_powers()
        self.tracker.contact(clock.now(), touching=True)
        self.contact.connected()
        if bonded and (warm_up_s := link.profile.quirks.first_data_s) > Quirks().first_data_s:
            wear.hold(clock.now(), warm_up_s)
        self.link = link
        try:
            while True:
                await self._idle(link)
                async with link.streaming() as stream:
                    if not await self._follow(link, stream):
                        return
        finally:
            self.link = None
            self.contact.disconnected()
            wear.hold(clock.now(), 0)

    async def _idle(self, link: Link) -> None:
        while self._standby.resting:
            self.fault = None
            with suppress(TimeoutError):
                async with asyncio.timeout(0.5):
                    self._note(await anext(link.inbox))
            if self._standby.resting:
                self._standby.rested(clock.now(), link.skin.seen)

    async def _follow(self, link: Link, stream: Stream) -> bool:
        """Until it is time to rest. False if the link should be given up instead."""
        tracker, last = self.tracker, clock.now()
        observer = Observer(tracker.method, stream.sensor)
        self.attendance.restart()
        self.stream, self.fault, warming_up = stream, None, True
        if not tracker.wear.ongoing:
            tracker.look_afresh()
        try:
            async for event in stream.events:
                if clock.now() - last > GRACE_S + warming_up * link.profile.quirks.first_data_s:
                    break  # We were suspended: what is queued is old.
                last = clock.now()
                for listener in self._listeners:
                    listener.put(event)
                self._note(event)
                if warming_up:
                    self.wake()
                    warming_up = not isinstance(event, Samples)
                if seconds := observer.cut(event):
                    for step in await asyncio.to_thread(observer.read, seconds):
                        tracker.step(step, last)
                        if step.reading:
                            self.contact.pulse()
                    self._on_news()
                if self._may_rest(link, last):
                    return True
            return False
        finally:
            self.stream = None
            for listener in self._listeners:
                listener.fail("went away")

    def _may_rest(self, link: Link, now: float) -> bool:
        in_use = self.tracker.wear.ongoing or self._listeners
        if in_use or self.contact.touching:
            self._standby.needed(now)
        if not in_use:  # A damp strap on the desk reports contact too.
            self._standby.streamed(now, self.tracker.lifeless_s, link.skin.seen)
        return self._standby.resting

    def _note(self, event: Event) -> None:
        if isinstance(event, Motion) and self.attendance.motion(clock.now(), event):
            self.tapped_at = clock.now()
        elif isinstance(event, Battery):
            self.battery = event.percent
        elif isinstance(event, Contact):
            self._check_contact(now := clock.now())
            self.contact.report(now, event.touching)
            if event.touching:
                self.tracker.contact(now, touching=True)

    @asynccontextmanager
    async def listen(self) -> AsyncIterator[Stream]:
        """Share the connection with a command."""
        assert self.stream
        inbox = Inbox(self.stream.sensor.label, stall_s=inf)
        if self.battery is not None:
            inbox.put(Battery(self.battery))
        self._listeners.append(inbox)
        try:
            yield Stream(self.stream.sensor, inbox, endless=True)
        finally:
            self._listeners.remove(inbox)

    @property
    def absence(self) -> str | None:
        if self.stream:
            return "the device reports no skin contact" if self.contact.doubtful else None
        if self.link:
            return f"the device is {'starting' if self.tracker.wear.ongoing else 'not being worn'}"
        return self.fault.cause if self.fault else "the device is not connected"

    @property
    def warning(self) -> str | None:
        if self.battery is not None and self.battery <= LOW_BATTERY_PERCENT:
            return f"the battery is low ({self.battery} %)"
        return str(self.fault) if self.fault else None

    def status(self) -> DeviceStatus:
        wear, profile = self.tracker.wear, self._catalogue.profiles.get(self.device.profile)
        waiting = self.link and wear.reason == "the device is not connected"
        return DeviceStatus(
            address=self.device.address,
            model=profile.model if profile else self.device.profile,
            connected=self.link is not None,
            bonded=self.device.bonded and not isinstance(self.fault, Refused),
            battery=self.battery,
            heart_rate_bpm=self.tracker.heart_rate_bpm if self.stream else None,
            state=wear.state,
            reason="no pulse has been found yet" if waiting else wear.reason,
            warning=self.warning,
            streaming=self.stream is not None,
            away=self.presence.away if wear.ongoing else None,
            strength_dbm=self.presence.strength(clock.now()),
            desk_dbm=self.presence.level,
        )
