"""Reads a connected device into its senses, rests it off the body, and shares what it sends."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from math import inf

from heartauthd.bluetooth.connected import Link
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.brokers.asking import Strength
from heartauthd.daemon import clock
from heartauthd.daemon.devices.standby import Standby
from heartauthd.matching.observer import Observer
from heartauthd.sensing.motion_reader import MotionReader
from heartauthd.sensing.senses import Senses
from heartauthd.signals.samples import Battery, Event, HeartRate, Samples
from heartauthd.sources.source import Stream
from heartauthd.trust.device.wear import GRACE_S
from heartauthd.trust.events import Streaming, StrengthRead

# So few seconds take less time to read than to hand to a thread.
_READ_AT_ONCE = 4


class Streamer:
    """`on_well` is called when the device does as it should."""

    def __init__(
        self, senses: Senses, strength: Strength | None, on_well: Callable[[], None]
    ) -> None:
        self.stream: Stream | None = None
        self.standby = Standby()
        self._senses, self._strength, self._on_well = senses, strength, on_well
        self._wear, self._contact = senses.wearable.wear, senses.wearable.contact
        self._listeners: list[Inbox] = []

    async def run(self, link: Link) -> None:
        """Until the link fails, or should be given up."""
        while True:
            await self._rest(link)
            async with link.streaming() as stream:
                self.stream = stream
                reading = asyncio.create_task(self._read_strength(link.device.address))
                try:
                    self._senses.talk_to(stream.keeper, clock.now)
                    self._senses.tell(clock.now(), Streaming(stream.sensor.can))
                    if not await self._follow(link, stream):
                        return
                finally:
                    self.stream = None
                    reading.cancel()
                    self._senses.talk_to(None, clock.now)
                    self._senses.tell(clock.now(), Streaming(None))
                    for listener in self._listeners:
                        listener.fail_with(link.inbox)

    async def _read_strength(self, address: str) -> None:
        if self._strength:
            async for dbm in self._strength.readings(address):
                self._senses.tell(clock.now(), StrengthRead(dbm))

    async def _rest(self, link: Link) -> None:
        contact, proven = self._contact, self._contact.proven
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
        heart, last, warming_up = self._senses.heart, clock.now(), True
        observer = Observer(heart.method, stream.sensor) if heart else None
        self._senses.motion = MotionReader()
        self._on_well()
        if heart and not self._wear.ongoing:
            heart.look_afresh()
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
            if heart and observer:
                await self._read(event, observer, last)
                # A watch turns its own sensor off, and says when it is put on again.
                if not stream.keeper and self._may_rest(link, heart.lifeless_s, last):
                    return True
        return False

    async def _read(self, event: Event, observer: Observer, now: float) -> None:
        if len(seconds := observer.cut(event)) > _READ_AT_ONCE:
            steps = await asyncio.to_thread(observer.read, seconds)
        else:
            steps = observer.read(seconds) if seconds else []
        for step in steps:
            self._senses.read(step, now)

    def _may_rest(self, link: Link, lifeless_s: float, now: float) -> bool:
        in_use = self._wear.ongoing or self._listeners
        if in_use or self._contact.touching:
            self.standby.needed(now)
        if not in_use:  # A damp strap on the desk reports contact too.
            self.standby.streamed(now, lifeless_s, self._contact.sign(link.skin.seen))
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
            yield replace(self.stream, events=inbox)
        finally:
            self._listeners.remove(inbox)
