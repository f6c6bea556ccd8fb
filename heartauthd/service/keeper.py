"""Keeps one bound device connected, and its wear current."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from math import inf

from heartauthd.errors import HeartauthError, Refused, Unavailable
from heartauthd.results import DeviceStatus
from heartauthd.service import clock
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Battery, Contact, Device, Event, Motion
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.sources.ble.link import Target, connect
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.sources.source import Stream
from heartauthd.trust.observer import Observer
from heartauthd.trust.tracker import Tracker
from heartauthd.trust.wear import GRACE_S, Ending, Powers
from heartauthd.vocabulary import LOW_BATTERY_PERCENT

_RETRY_S = (0.25, 8.0)
_WAIT_FOR_LINK_S = 10.0
log = logging.getLogger(__name__)


class Keeper:
    """`on_news` is called after anything that may have changed the wear."""

    def __init__(
        self,
        device: Device,
        tracker: Tracker,
        catalogue: Catalogue,
        resume_unbonded: bool,
        on_news: Callable[[], None],
    ) -> None:
        self.device = device
        self.tracker = tracker
        self.gestures = Gestures()
        self.tapped_at = -inf
        self.battery: int | None = None
        self.stream: Stream | None = None
        self.fault: HeartauthError | None = None
        self._catalogue = catalogue
        self._resume_unbonded = resume_unbonded
        self._on_news = on_news
        self._listeners: list[Inbox] = []
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        self._task = self._task or asyncio.create_task(self._keep())

    async def stop(self) -> None:
        task, self._task = self._task, None
        if task:
            task.cancel()
            await asyncio.wait([task])

    async def _keep(self) -> None:
        delay_s = _RETRY_S[0]
        while True:
            began = clock.now()
            try:
                async with connect(Target(bound=(self.device,)), self._catalogue) as stream:
                    await self._follow(stream)
            except HeartauthError as error:
                if str(error) != str(self.fault):
                    log.info("%s", error)
                self.fault = error
                if isinstance(error, Refused):
                    self.tracker.wear.end(clock.now(), Ending.BOND)
            except Exception as error:  # One device's fault must not end the daemon.
                log.exception("unexpected fault with %s", self.device.address)
                self.fault = Unavailable(f"unexpected fault: {error!r}")
            self._on_news()
            # No back-off within the grace, or after a long scan that simply found nothing.
            urgent = clock.now() - self.tracker.wear.heard_at < GRACE_S
            delay_s = _RETRY_S[0] if urgent or clock.now() - began > 4 else 2 * delay_s
            await asyncio.sleep(min(delay_s, _RETRY_S[1]))

    async def _follow(self, stream: Stream) -> None:
        tracker, sensor = self.tracker, stream.sensor
        bonded = bool(self.device.bonded and sensor.device and sensor.device.bonded)
        strong = bonded and tracker.enrolled is not None
        tracker.wear.powers = Powers(strong, resumable=bonded or self._resume_unbonded)
        tracker.contact(clock.now(), touching=True)
        observer, self.gestures = Observer(tracker.method, sensor), Gestures()
        self.stream, self.fault, last = stream, None, clock.now()
        try:
            async for event in stream.events:
                if clock.now() - last > GRACE_S:  # We were suspended: what is queued is old.
                    return
                last = clock.now()
                for listener in self._listeners:
                    listener.put(event)
                self._note(event)
                if seconds := observer.cut(event):
                    for step in await asyncio.to_thread(observer.read, seconds):
                        tracker.step(step, last)
                    self._on_news()
        finally:
            self.stream = None
            for listener in self._listeners:
                listener.fail("went away")

    def _note(self, event: Event) -> None:
        if isinstance(event, Motion) and self.gestures.add(event):
            self.tapped_at = clock.now()
        elif isinstance(event, Battery):
            self.battery = event.percent
        elif isinstance(event, Contact):
            self.tracker.contact(clock.now(), event.touching)
            self._on_news()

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
            return None
        return self.fault.cause if self.fault else "the device is not connected"

    @property
    def warning(self) -> str | None:
        if self.battery is not None and self.battery <= LOW_BATTERY_PERCENT:
            return f"the battery is low ({self.battery} %)"
        return str(self.fault) if self.fault else None

    def status(self) -> DeviceStatus:
        wear, profile = self.tracker.wear, self._catalogue.profiles.get(self.device.profile)
        waiting = self.stream and wear.reason == "the device is not connected"
        return DeviceStatus(
            address=self.device.address,
            model=profile.model if profile else self.device.profile,
            connected=self.stream is not None,
            bonded=self.device.bonded and not isinstance(self.fault, Refused),
            battery=self.battery,
            heart_rate_bpm=self.tracker.heart_rate_bpm if self.stream else None,
            state=wear.state,
            reason="no pulse has been found yet" if waiting else wear.reason,
            warning=self.warning,
        )


@asynccontextmanager
async def listen_to_any(keepers: list[Keeper]) -> AsyncIterator[Stream]:
    with suppress(TimeoutError):
        async with asyncio.timeout(_WAIT_FOR_LINK_S):
            while not any(keeper.stream for keeper in keepers):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
    connected = sorted((k for k in keepers if k.stream), key=lambda k: not k.tracker.wear.ongoing)
    if not connected:
        raise keepers[0].fault or Unavailable("the bound device is not in range")
    async with connected[0].listen() as stream:
        yield stream
        if connected[0].tracker.replaying:
            raise Refused(Ending.REPLAY.value)
