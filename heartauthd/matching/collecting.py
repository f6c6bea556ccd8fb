"""Collects the usable windows of a sitting or of a probe, until there are enough."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from math import inf

from heartauthd.common.results import Progress
from heartauthd.matching.method import Method, Observation
from heartauthd.matching.observer import Observer, Step, Tally
from heartauthd.signals.samples import Window
from heartauthd.sources.source import Stream

_MAX_STILL_S = 180
_MAX_WINDOWS = 400
OnProgress = Callable[[Progress], None]


class Collector(ABC):
    """A long recording's windows are thinned evenly, so that memory stays bounded."""

    # The usable signal that it is sure to wait for, to show as progress.
    needed_s: float | None = None

    def __init__(self, method: Method, timeout_s: float = inf) -> None:
        self.method = method
        self.tally = Tally()
        self.windows: list[Window] = []
        self.observations: list[Observation] = []
        self._timeout_s = timeout_s
        self._seen = 0
        self._stride = 1

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether it wants no more signal."""

    def add(self, step: Step) -> None:
        self.tally.add(step)
        if not step.reading or not step.reading.observation:
            return
        if self._seen % self._stride == 0:
            self.windows.append(step.reading.window)
            self.observations.append(step.reading.observation)
        self._seen += 1
        if len(self.windows) > _MAX_WINDOWS:
            del self.windows[1::2], self.observations[1::2]
            self._stride *= 2

    def take(self, steps: Iterator[Step]) -> None:
        """Each step is worked out only if it is still wanted."""
        while not self.done and (step := next(steps, None)):
            self.add(step)


class SittingCollector(Collector):
    """With no `needed_s`, it takes all of a recording."""

    def __init__(
        self, method: Method, needed_s: float | None = None, timeout_s: float = inf
    ) -> None:
        super().__init__(method, timeout_s)
        self.needed_s = needed_s

    @property
    def done(self) -> bool:
        return self.needed_s is not None and (
            self.tally.usable_s >= self.needed_s
            or self.tally.still_s >= _MAX_STILL_S
            or self.tally.elapsed_s >= self._timeout_s
        )

    @property
    def enough(self) -> bool:
        return round(self.tally.usable_s) >= self.method.min_enrolment_s


class ProbeCollector(Collector):
    """A probe's length is capped, or an impostor could simply wait for a lucky score."""

    def __init__(self, method: Method, timeout_s: float = inf, resuming: bool = False) -> None:
        super().__init__(method, timeout_s)
        self._max_s = method.resume_s if resuming and method.resume_s else method.attempt_s

    @property
    def done(self) -> bool:
        return round(self.tally.usable_s) >= self._max_s or self.tally.elapsed_s >= self._timeout_s


async def collect(
    stream: Stream,
    collectors: Sequence[Collector],
    on_progress: OnProgress | None = None,
    deadline: float | None = None,
) -> None:
    """Feed them until all are done, in a thread off the event loop. Progress is the first one's."""
    observers = {each: Observer(each.method, stream.sensor) for each in collectors}
    needed_s, tally = collectors[0].needed_s, collectors[0].tally
    while not all(each.done for each in collectors):
        try:
            async with asyncio.timeout_at(deadline):
                event = await anext(stream.events, None)
        except TimeoutError:
            return
        before_s = tally.elapsed_s
        for collector, observer in observers.items():
            steps = observer.finish() if event is None else observer.feed(event)
            await asyncio.to_thread(collector.take, steps)
        if event is None:
            return
        if on_progress and tally.elapsed_s != before_s:
            hint = tally.hint if stream.endless else tally.flaw
            on_progress(Progress(tally.usable_s, needed_s, tally.heart_rate_bpm, hint))
