"""Carries events from bleak's callbacks to the reader, and notices loss and stalls."""

import asyncio
import time
from collections import deque

from heartauthd.common.errors import LinkLost
from heartauthd.signals.samples import Battery, Contact, Event

_MOST_EVENTS = 200_000
RETRY = "Bring it closer and check that it is worn and charged."


class Inbox:
    """An endless iterator of events. Those that arrived are delivered before any failure is."""

    def __init__(self, label: str, stall_s: float, first_data_s: float = 10.0) -> None:
        self.dropped_frames = 0
        self._label = label
        self._stall_s = stall_s
        self._first_data_s = first_data_s
        self._events: deque[Event] = deque()
        self._changed = asyncio.Event()
        self._due: dict[str, float] = {}
        self._failure: LinkLost | None = None

    def put(self, event: Event) -> None:
        if len(self._events) >= _MOST_EVENTS:
            self.fail("sends faster than it can be read")
        elif not self._failure:
            self._events.append(event)
            self._changed.set()

    def expect(self, stream: str) -> None:
        self._due[stream] = time.monotonic() + max(self._first_data_s, self._stall_s)

    def expect_nothing(self) -> None:
        """The streams were stopped. What is left of them must not pass for their next start."""
        self._due.clear()
        self._events = deque(e for e in self._events if isinstance(e, Battery | Contact))

    def heard(self, stream: str) -> None:
        self._due[stream] = time.monotonic() + self._stall_s

    def fail(self, what: str) -> None:
        self._failure = self._failure or LinkLost(f"{self._label} {what}", RETRY)
        self._changed.set()

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def __aiter__(self) -> "Inbox":
        return self

    async def __anext__(self) -> Event:
        while True:
            await asyncio.sleep(0)
            late = [stream for stream, due in self._due.items() if due < time.monotonic()]
            if late:
                await asyncio.sleep(0.1)  # We may be the late one: let the bus be read first.
                if any(self._due[stream] < time.monotonic() for stream in late):
                    self.fail("stopped sending")
            if self._events:
                return self._events.popleft()
            if self._failure:
                raise self._failure
            self._changed.clear()
            timer = asyncio.get_running_loop().call_later(0.5, self._changed.set)
            try:
                await self._changed.wait()
            finally:
                timer.cancel()
