"""The Nordic UART service of a watch: its console during set-up, and our encrypted link after."""

import asyncio
import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec

from heartauthd.bluetooth.bangle import messages
from heartauthd.bluetooth.bangle.channel import Handshake, SecureChannel
from heartauthd.bluetooth.client import Client, Write
from heartauthd.bluetooth.event_queue import RETRY, WENT_AWAY
from heartauthd.common.errors import LinkLost

ANSWER_S = 5.0
_WITHOUT_ECHO = "\x10"
_LOOK_S = 0.25


class Console:
    """`hear` is called with every authentic message, and its count."""

    def __init__(self, client: Client) -> None:
        self.label = client.label
        self.hear: Callable[[messages.Said, int], None] = lambda _said, _count: None
        self._client, self._reader = client, messages.Reader()
        self._session: SecureChannel | None = None
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()
        self._awaited: list[tuple[Callable[[Any], bool], asyncio.Future[Any]]] = []
        self._numbers = itertools.count(1)
        # It ends what an earlier link left half sent. Ctrl-C could stop the watch in its debugger.
        self._unsent.put_nowait(b"\n")

    def type(self, line: str) -> None:
        self._unsent.put_nowait(f"{_WITHOUT_ECHO}{line}\n".encode("ascii"))

    def order(self, order: messages.Order) -> None:
        if self._session:
            self.type(messages.line_of(self._session.seal(msgspec.json.encode(order))))

    async def greet(self, machine: str, secret: bytes, wait_s: float) -> messages.Greeting | None:
        """Begin a session. None if nothing answers, and `WrongSecret` if a stranger does."""
        self._session, handshake = None, Handshake(machine, secret)
        self.type(messages.line_of(handshake.hello))
        frame = await self._next(
            lambda found: isinstance(found, bytes) and handshake.is_answered_by(found), wait_s
        )
        if frame is None:
            return None
        self._session, message = handshake.finish(frame)
        greeting = messages.decode(message)
        return greeting if isinstance(greeting, messages.Greeting) else None

    async def value(
        self, expression: str, data: str = "", wait_s: float = ANSWER_S
    ) -> messages.Value | None:
        """Run it in the session, or before there is one on the console. None if that is silent."""
        number = next(self._numbers)
        if self._session:
            self.order({"do": "run", "number": number, "code": expression, "data": data})
        else:
            reply = f'JSON.stringify(["value",{number},{expression}])'
            self.type(f'Bluetooth.println("\\n{messages.VALUE_MARK}"+{reply})')
        value: messages.Value | None = await self._next(
            lambda found: isinstance(found, messages.Value) and found.number == number, wait_s
        )
        return value

    async def _next(self, fits: Callable[[Any], bool], wait_s: float) -> Any:
        future = asyncio.get_running_loop().create_future()
        self._awaited.append((fits, future))
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s):
                    while self._client.is_connected and not future.done():
                        await asyncio.wait([future], timeout=_LOOK_S)
        finally:
            self._awaited.remove((fits, future))
        if future.done():
            return future.result()
        if not self._client.is_connected:
            raise LinkLost(f"{self.label} {WENT_AWAY}", RETRY)
        return None

    def notified(self, data: bytes) -> None:
        for found in self._reader.feed(data):
            if not self._session:
                self._settle(found)
            elif isinstance(found, bytes):
                message = self._session.open(found)
                if message and (said := messages.decode(message)):
                    self.hear(said, self._session.heard)
                    self._settle(said)

    def _settle(self, found: bytes | messages.Said) -> None:
        for fits, future in self._awaited:
            if fits(found) and not future.done():
                future.set_result(found)

    async def pump(self, write: Write) -> None:
        with suppress(Exception):  # The link is gone, which whoever awaits an answer finds out.
            while True:
                await write(await self._unsent.get())
