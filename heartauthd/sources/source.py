"""The one shape that every source has."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace
from math import ceil, inf

from heartauthd.common.keyholder import KeyHolder
from heartauthd.signals.samples import Event, Motion, Samples, Sensor


@dataclass(frozen=True)
class Stream:
    """An open source. An endless one must be left by its reader, or raises `LinkLost`."""

    sensor: Sensor
    events: AsyncIterator[Event]
    endless: bool
    keeper: KeyHolder | None = None


Source = AbstractAsyncContextManager[Stream]


@dataclass(frozen=True)
class Recording:
    """Signal that is read as fast as it is asked for. `read(start_s)` may start earlier.

    `describe` says what was read, and is empty if nothing had to be inferred.
    """

    sensor: Sensor
    read: Callable[[float], Iterator[Event]]
    describe: Callable[[], str] = str

    def events(self, start_s: float = 0.0, duration_s: float = inf) -> Iterator[Event]:
        return cut(self.read(start_s), start_s, start_s + duration_s)


def cut(events: Iterable[Event], start_s: float, end_s: float) -> Iterator[Event]:
    """The part of the streams from `start_s` up to `end_s`. Times keep their origin."""
    for event in events:
        if not isinstance(event, Samples | Motion):
            yield event
            continue
        if event.start_s >= end_s:
            if isinstance(event, Samples):
                return
            continue
        first = max(0, ceil((start_s - event.start_s) * event.rate_hz - 1e-3))
        last = ceil((min(end_s, event.end_s) - event.start_s) * event.rate_hz - 1e-3)
        if first >= last:
            continue
        if isinstance(event, Motion):
            yield event.part(first, last)
        else:
            begins_s = event.start_s + first / event.rate_hz
            ambient = None if event.ambient is None else event.ambient[first:last]
            yield replace(event, start_s=begins_s, values=event.values[first:last], ambient=ambient)


@asynccontextmanager
async def play(
    sensor: Sensor, events: Iterable[Event], endless: bool = False
) -> AsyncIterator[Stream]:
    """Present recorded events as a source."""

    async def replay() -> AsyncGenerator[Event, None]:
        for event in events:
            yield event
            await asyncio.sleep(0)  # Lets Ctrl-C through.

    stream = replay()
    try:
        yield Stream(sensor, stream, endless)
    finally:
        await stream.aclose()
