"""Reads a connected device into its tracker, rests it off the body, and shares what it sends."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from math import inf

from heartauthd.continuous.pulse_tracker import PulseTracker
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon import clock
from heartauthd.daemon.devices.senses import Senses
from heartauthd.daemon.devices.standby import Standby
from heartauthd.matching.observer import Observer
from heartauthd.signals.samples import Battery, Event, HeartRate, Samples
from heartauthd.sources.ble.inbox import Inbox
from heartauthd.sources.ble.link import Link
from heartauthd.sources.source import Stream
from heartauthd.trust.wear import GRACE_S

# So few seconds take less time to read than to hand to a thread.
_READ_AT_ONCE = 4


class Streamer:
    """`on_well` is called when the device does as it should, and `on_news` after new signal."""

    def __init__(
        self,
        tracker: PulseTracker,
        senses: Senses,
        on_well: Callable[[], None],
        on_news: Callable[[], None],
    ) -> None:
        self.stream: Stream | None = None
        self.standby = Standby()
        self._tracker, self._senses = tracker, senses
        self._on_well, self._on_news = on_well, on_news
        self._listeners: list[Inbox] = []

    async def run(self, link: Link) -> None:
        """Until the link fails, or should be given up."""
        while True:
            await self._rest(link)
            async with link.streaming() as stream:
                self.stream = stream
                reading = asyncio.create_task(self._senses.read_strength(link.device.address))
                try:
                    if not await self._follow(link, stream):
                        return
                finally:
                    self.stream = None
                    reading.cancel()
                    for listener in self._listeners:
                        listener.fail("went away")

    async def _rest(self, link: Link) -> None:
        contact = self._senses.contact
        proven = contact.proven
        while self.standby.resting:
            self._on_well()
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    self._senses.note(await anext(link.inbox), clock.now())
            if contact.proven and not proven:  # Its first contact: it has been put on.
                self.standby.needed(clock.now())
            elif self.standby.resting:
                self.standby.rested(clock.now(), contact.sign(link.skin.seen))

    async def _follow(self, link: Link, stream: Stream) -> bool:
        """Until it is time to rest. False if the link should be given up instead."""
        tracker, last, warming_up = self._tracker, clock.now(), True
        observer = Observer(tracker.method, stream.sensor) if isinstance(tracker, Tracker) else None
        self._senses.attendance.restart()
        self._on_well()
        if isinstance(tracker, Tracker) and not tracker.wear.ongoing:
            tracker.look_afresh()
        async for event in stream.events:
            if clock.now() - last > GRACE_S + warming_up * link.profile.quirks.first_data_s:
                break  # We were suspended: what is queued is old.
            last = clock.now()
            for listener in self._listeners:
                listener.put(event)
            self._senses.note(event, last)
            if warming_up:
                self.standby.needed(last)
                warming_up = not isinstance(event, Samples | HeartRate)
            await self._read(event, observer, last)
            if observer and self._may_rest(link, last):
                return True
        return False

    async def _read(self, event: Event, observer: Observer | None, now: float) -> None:
        tracker = self._tracker
        if isinstance(event, HeartRate):
            tracker.rate(now, event.bpm)
            alive = bool(tracker.heart_rate_bpm)
        elif isinstance(tracker, Tracker) and observer and (seconds := observer.cut(event)):
            if len(seconds) > _READ_AT_ONCE:
                steps = await asyncio.to_thread(observer.read, seconds)
            else:
                steps = observer.read(seconds)
            for step in steps:
                tracker.step(step, now)
            alive = any(step.reading for step in steps)
        else:
            return
        if alive:
            self._senses.contact.pulse()
        self._on_news()

    def _may_rest(self, link: Link, now: float) -> bool:
        in_use = self._tracker.wear.ongoing or self._listeners
        if in_use or self._senses.contact.touching:
            self.standby.needed(now)
        if not in_use:  # A damp strap on the desk reports contact too.
            self.standby.streamed(
                now, self._tracker.lifeless_s, self._senses.contact.sign(link.skin.seen)
            )
        return self.standby.resting

    @asynccontextmanager
    async def listen(self) -> AsyncIterator[Stream]:
        """Share the connection with a command."""
        assert self.stream
        inbox = Inbox(self.stream.sensor.label, stall_s=inf)
        if self._senses.battery is not None:
            inbox.put(Battery(self._senses.battery))
        self._listeners.append(inbox)
        try:
            yield Stream(self.stream.sensor, inbox, endless=True)
        finally:
            self._listeners.remove(inbox)
