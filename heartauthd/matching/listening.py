"""Listens to an open source until an enrolment or an attempt has heard enough."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from heartauthd.common.errors import NotEnoughSignal
from heartauthd.common.results import Progress
from heartauthd.matching.enrolment import Gathering
from heartauthd.matching.method import Method
from heartauthd.matching.observer import Observer
from heartauthd.matching.verification import Attempt, drain
from heartauthd.signals.samples import HeartRate, Sensor
from heartauthd.sources.source import Stream

_FIRST_RATE_S = 30.0
OnProgress = Callable[[Progress], None]


async def first_rate(stream: Stream) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_FIRST_RATE_S):
            async for event in stream.events:
                if isinstance(event, HeartRate) and event.bpm:
                    return
    raise no_pulse(stream.sensor)


def no_pulse(sensor: Sensor) -> NotEnoughSignal:
    return NotEnoughSignal(f"{sensor.label} finds no pulse", "Put it on, and try again.")


async def consume(
    stream: Stream,
    method: Method,
    sink: Gathering | Attempt,
    needed_s: float | None,
    on_progress: OnProgress,
    deadline: float | None = None,
) -> None:
    """Feed the sink until it is done. Signal work runs in a thread, off the event loop."""
    observer = Observer(method, stream.sensor)
    tally = sink.tally
    while not sink.done:
        try:
            async with asyncio.timeout_at(deadline):
                event = await anext(stream.events, None)
        except TimeoutError:
            return
        if event is None:
            await asyncio.to_thread(drain, observer.finish, sink)
            return
        before_s = tally.elapsed_s
        await asyncio.to_thread(drain, partial(observer.feed, event), sink)
        if tally.elapsed_s != before_s:
            hint = tally.hint if stream.endless else tally.flaw
            on_progress(Progress(tally.usable_s, needed_s, tally.heart_rate_bpm, hint))
