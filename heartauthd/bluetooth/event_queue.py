"""Carries events from bleak's callbacks to the reader, and notices loss and stalls."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from heartauthd.common.errors import LinkLost
from heartauthd.signals.samples import Battery, Contact, Event

_MAX_EVENTS = 200_000
RETRY = "Check that it is worn, charged and near this machine."
WENT_AWAY = "went away"
_RESTART = "Switch it off and on if this goes on."


class EventQueue:
    """An endless iterator of events. Those that arrived are delivered before any failure is."""

    def __init__(self, label: str, stall_s: float, first_data_s: float = 10.0) -> None:
        self.dropped_frames = 0
        self._label = label
        self._stall_s = stall_s
        self._first_data_s = first_data_s
        self._events: deque[Event] = deque()
        self._changed = asyncio.Event()
        self._due: dict[str, float] = {}
        self._alarm: asyncio.TimerHandle | None = None
        self._failure: LinkLost | None = None

    def put(self, event: Event) -> None:
        if len(self._events) >= _MAX_EVENTS:
            self.fail("sends faster than it can be read", _RESTART)
        elif not self._failure:
            self._events.append(event)
            self._changed.set()

    def expect(self, stream: str) -> None:
        """From now on, the link fails if that stream is not `heard` in time."""
        self._due[stream] = time.monotonic() + max(self._first_data_s, self._stall_s)
        self._changed.set()

    def expect_nothing(self) -> None:
        """The streams were stopped. What is left of them must not pass for their next start."""
        self._due.clear()
        self._events = deque(e for e in self._events if isinstance(e, Battery | Contact))

    def heard(self, stream: str) -> None:
        self._due[stream] = time.monotonic() + self._stall_s

    def fail(self, what: str, remedy: str = RETRY) -> None:
        self._failure = self._failure or LinkLost(f"{self._label} {what}", remedy)
        self._changed.set()

    def fail_with(self, other: "EventQueue") -> None:
        """For one that is fed from another, whose stream has ended."""
        self._failure = self._failure or other._failure
        self.fail(WENT_AWAY)

    @property
    def backlog(self) -> int:
        return len(self._events)

    async def wait_for(self, is_wanted: Callable[[Event], bool]) -> None:
        """Wait for such an event, and leave it for the reader."""
        while not any(map(is_wanted, self._events)):
            if self._failure:
                raise self._failure
            self._changed.clear()
            await self._changed.wait()

    def __aiter__(self) -> "EventQueue":
        return self

    async def __anext__(self) -> Event:
        if self._events:
            await asyncio.sleep(0)  # A flood must not keep all else from running.
        while True:
            if late := self._late():
                await asyncio.sleep(0.1)  # We may be the late one: let the bus be read first.
                if late & self._late():
                    self.fail("stopped sending", f"{RETRY} {_RESTART}")
            if self._events:
                return self._events.popleft()
            if self._failure:
                raise self._failure
            self._changed.clear()
            if self._due and not self._alarm:  # No stream can fall due sooner than this.
                wait_s = min(min(self._due.values()) - time.monotonic(), self._stall_s)
                self._alarm = asyncio.get_running_loop().call_later(wait_s, self._ring)
            await self._changed.wait()

    def _late(self) -> set[str]:
        now = time.monotonic()
        return {stream for stream, due_at in self._due.items() if due_at <= now}

    def _ring(self) -> None:
        self._alarm = None
        self._changed.set()


@asynccontextmanager
async def background(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Runs the work as a task, which is cancelled on leaving."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
