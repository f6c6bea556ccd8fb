"""One bound device in the daemon: reads what it streams, rests it off the body, and shares it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from math import inf

from msgspec import structs

from heartauthd.bluetooth import diagnosis
from heartauthd.bluetooth.event_queue import EventQueue
from heartauthd.bluetooth.link import Link
from heartauthd.bluetooth.profiles import Quirks
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.common.status import Change
from heartauthd.daemon import clock
from heartauthd.daemon.devices.connector import Connector, Radio
from heartauthd.daemon.devices.timing import Standby
from heartauthd.matching.observer import Observer
from heartauthd.sensing.device_reader import DeviceReader
from heartauthd.sensing.dry_run import DryRun
from heartauthd.signals.samples import Battery, Device, Event, HeartRate, Samples
from heartauthd.sources.source import Stream
from heartauthd.trust import events
from heartauthd.trust.reasons import Ending
from heartauthd.trust.view import GRACE_S
from heartauthd.wording import words

# So few seconds take less time to read than to hand to a thread.
_READ_AT_ONCE = 4
_WAIT_FOR_LINK_S = 10.0
# Longer than a search, the longest pause between two tries, and a slow start.
_WAIT_TO_DIAGNOSE_S = 30.0


class BoundDevice:
    """`on_wanted` is called while a command wants it. `on_pin` is as for `Connector`."""

    def __init__(
        self,
        device: Device,
        reader: DeviceReader,
        radio: Radio,
        on_wanted: Callable[[], None] = lambda: None,
        on_pin: Callable[[Device, Device], None] = lambda *_: None,
    ) -> None:
        self.reader = reader
        self.view = reader.view
        self.connector = Connector(device, reader, radio, on_pin)
        self.stream: Stream | None = None
        self.on_wanted = on_wanted
        self._strength = radio.strength
        self._standby = Standby()
        self._listeners: list[EventQueue] = []
        self._task: asyncio.Task[None] | None = None

    @property
    def device(self) -> Device:
        return self.connector.device

    @property
    def has_listeners(self) -> bool:
        return bool(self._listeners)

    def start(self) -> None:
        if not self._task:
            self.wake()
            self._task = asyncio.create_task(self.connector.keep(self._use))

    async def stop(self) -> None:
        task = self._task
        self._task = None
        if task:
            task.cancel()
            await asyncio.wait([task])

    def wake(self) -> None:
        """Someone needs it now."""
        self._standby.needed(clock.now())
        self.connector.look_now()

    def _tell(self, event: events.DeviceEvent) -> None:
        self.reader.tell(clock.now(), event)

    # One link.

    async def _use(self, link: Link) -> None:
        """Until the link fails, or should be given up."""
        first_data_s = link.profile.quirks.first_data_s
        warm_up_s = first_data_s if first_data_s > Quirks().first_data_s else 0.0
        self._tell(events.Linked(self.device.bonded and link.device.bonded, warm_up_s))
        try:
            await self._rest(link)
            while await self._stream(link):
                await self._rest(link)
        finally:
            self._tell(events.Unlinked())

    async def _rest(self, link: Link) -> None:
        had_touched = self.view.touches_skin is not None
        while self._standby.resting:
            self.connector.clear_fault()
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    self.reader.note(await anext(link.events), clock.now())
            if self.view.touches_skin and not had_touched:  # Its first contact: it has been put on.
                self._standby.needed(clock.now())
            elif self._standby.resting:
                self._standby.rested(clock.now(), self._claims_skin(link))

    def _claims_skin(self, link: Link) -> bool | None:
        """An H10 on the desk invents a heart rate, so that is only a hint."""
        return link.skin.seen if self.view.touches_skin is None else self.view.touches_skin

    async def _stream(self, link: Link) -> bool:
        """Until it is time to rest. False if the link should be given up instead."""
        async with link.streaming() as stream:
            self.stream = stream
            reading = asyncio.create_task(self._read_strength(link.device.address))
            try:
                self.reader.begin_stream(stream.keeper, clock.now)
                self._tell(events.Streaming(stream.sensor.can))
                self.connector.clear_fault()
                return await self._follow(link, stream)
            finally:
                self.stream = None
                reading.cancel()
                self.reader.end_stream()
                self._tell(events.Streaming(None))
                for listener in self._listeners:
                    listener.fail_with(link.events)

    async def _read_strength(self, address: str) -> None:
        async for dbm in self._strength.readings(address):
            self._tell(events.StrengthRead(dbm))

    async def _follow(self, link: Link, stream: Stream) -> bool:
        heart = self.reader.heart
        observer = Observer(heart.method, stream.sensor) if heart else None
        last_at = clock.now()
        warm_up_s = link.profile.quirks.first_data_s
        async for event in stream.events:
            if clock.now() - last_at > GRACE_S + warm_up_s:
                break  # The machine was suspended, so what is queued is old.
            last_at = clock.now()
            for listener in self._listeners:
                listener.put(event)
            self.reader.note(event, last_at)
            if warm_up_s:
                self._standby.needed(last_at)
            if isinstance(event, Samples | HeartRate):
                warm_up_s = 0.0
            if heart and observer:
                await self._read(event, observer, last_at)
                # A watch turns its own sensor off, and says when it is put on again.
                if not stream.keeper and self._may_rest(link, heart.lifeless_s, last_at):
                    return True
        return False

    async def _read(self, event: Event, observer: Observer, now: float) -> None:
        seconds = observer.cut(event)
        if len(seconds) > _READ_AT_ONCE:
            steps = await asyncio.to_thread(observer.read, seconds)
        else:
            steps = observer.read(seconds) if seconds else []
        for step in steps:
            self.reader.read(step, now)

    def _may_rest(self, link: Link, lifeless_s: float, now: float) -> bool:
        is_in_use = self.view.is_worn or self.has_listeners
        if is_in_use or self.view.touches_skin:
            self._standby.needed(now)
        if not is_in_use:  # A damp strap on the desk reports contact too.
            self._standby.streamed(now, lifeless_s, self._claims_skin(link))
        return self._standby.resting

    # Commands.

    @asynccontextmanager
    async def listen(self) -> AsyncIterator[Stream]:
        """Share the connection with a command."""
        assert self.stream
        queue = EventQueue(self.stream.sensor.label, stall_s=inf)
        if self.reader.battery is not None:
            queue.put(Battery(self.reader.battery))
        self._listeners.append(queue)
        try:
            yield replace(self.stream, events=queue)
        finally:
            self._listeners.remove(queue)

    async def diagnose(self) -> Diagnosis:
        """For `doctor --report`. It uses the daemon's own link, so that no wear ends."""
        try:
            async with listen_to_any([self], _WAIT_TO_DIAGNOSE_S) as stream:
                reception = await diagnosis.listen(stream, self._strength)
        except HeartauthError as error:
            return Diagnosis(list(self.connector.journeys), None, str(error))
        return Diagnosis(list(self.connector.journeys), reception, "")


@asynccontextmanager
async def listen_to_any(
    devices: Sequence[BoundDevice], wait_s: float = _WAIT_FOR_LINK_S
) -> AsyncIterator[Stream]:
    """One that gives a waveform, and is worn, comes first."""
    for each in devices:
        each.on_wanted()
        each.wake()
    with suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            while not any(each.stream for each in devices):
                if all(each.connector.must_be_bound_again for each in devices):
                    break
                await asyncio.sleep(0.1)
                for each in devices:
                    each.on_wanted()
                    each.connector.keep_looking()
    streaming = [each for each in devices if each.stream]
    if not streaming:
        raise devices[0].connector.fault or Unavailable("the bound device is not in range")
    best = max(streaming, key=lambda each: (each.view.can.gives_waveform, each.view.is_worn))
    async with best.listen() as stream:
        yield stream
        if best.reader.heart and best.reader.heart.replaying:
            raise Refused(words(Ending.REPLAY))


async def monitor_alone(
    device: Device, run: DryRun, radio: Radio, on_change: Callable[[Change], None]
) -> None:
    """Follow a device for ever, with no daemon. Nothing can vouch, and nothing is locked."""
    began = run.now
    bound = BoundDevice(device, run.reader, radio)
    bound.start()
    try:
        while True:
            run.tell(clock.now(), events.Tick(clock.now()))
            for change in run.changes():
                on_change(structs.replace(change, time=round(change.time - began, 2)))
            await asyncio.sleep(0.25)
    finally:
        await bound.stop()
