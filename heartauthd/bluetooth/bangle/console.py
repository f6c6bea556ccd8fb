"""The watch's JavaScript console, over the Nordic UART service."""

import asyncio
import itertools
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from bleak import BleakClient

from heartauthd.bluetooth.bangle import messages
from heartauthd.bluetooth.inbox import RETRY
from heartauthd.bluetooth.private import Write, sole_writer, subscription
from heartauthd.bluetooth.profiles import Profile
from heartauthd.common.errors import LinkLost

ANSWER_S = 5.0
_CLEAR, _WITHOUT_ECHO = b"\x03", "\x10"


class Console:
    """`hear` is called with every message. `greeting` is the program's last."""

    def __init__(self, client: BleakClient, label: str) -> None:
        self.label = label
        self.hear: Callable[[messages.Said], None] = lambda _: None
        self.greeting: messages.Greeting | None = None
        self._client, self._reader = client, messages.Reader()
        self._unsent: asyncio.Queue[bytes] = asyncio.Queue()
        self._awaited: list[tuple[Callable[[Any], bool], asyncio.Future[Any]]] = []
        self._numbers = itertools.count(1)
        self._unsent.put_nowait(_CLEAR)  # Of what an earlier link left half typed.

    def type(self, line: str) -> None:
        self._unsent.put_nowait(f"{_WITHOUT_ECHO}{line}\n".encode("ascii"))

    def order(self, order: messages.Order) -> None:
        self.type(messages.line_of(order))

    async def greet(self, hello: messages.Hello, wait_s: float) -> messages.Greeting | None:
        self.order(hello)
        return await self._next(lambda said: isinstance(said, messages.Greeting), wait_s)

    async def value(self, expression: str, wait_s: float = ANSWER_S) -> messages.Value | None:
        """None if the console stays silent, or the expression fails."""
        number = next(self._numbers)
        reply = f'JSON.stringify(["value",{number},{expression}])'
        self.type(f'Bluetooth.println("\\n{messages.MARK}"+{reply})')
        return await self._next(
            lambda said: isinstance(said, messages.Value) and said.number == number, wait_s
        )

    async def _next(self, fits: Callable[[Any], bool], wait_s: float) -> Any:
        entry = (fits, asyncio.get_running_loop().create_future())
        self._awaited.append(entry)
        try:
            with suppress(TimeoutError):
                return await asyncio.wait_for(entry[1], wait_s)
        finally:
            self._awaited.remove(entry)
        if not self._client.is_connected:
            raise LinkLost(f"{self.label} went away", RETRY)
        return None

    def notified(self, _characteristic: object, data: bytearray) -> None:
        for said in self._reader.feed(bytes(data)):
            if isinstance(said, messages.Greeting):
                self.greeting = said
            self.hear(said)
            for fits, future in self._awaited:
                if fits(said) and not future.done():
                    future.set_result(said)

    async def pump(self, write: Write) -> None:
        with suppress(Exception):  # The link is gone, which whoever awaits an answer finds out.
            while True:
                await write(await self._unsent.get())


async def knock(client: BleakClient, profile: Profile) -> None:
    """Raises if the console is closed. A subscription would hang on that for half a minute."""
    assert profile.gatt.control
    await asyncio.wait_for(client.write_gatt_char(profile.gatt.control, _CLEAR, True), ANSWER_S)


@asynccontextmanager
async def open_console(client: BleakClient, profile: Profile) -> AsyncIterator[Console]:
    assert profile.gatt.control
    console = Console(client, f"{profile.model} {client.address}")
    async with (
        subscription(client, profile.gatt.data, console.notified),
        sole_writer(client, profile.gatt.control) as write,
    ):
        pumping = asyncio.create_task(console.pump(write))
        try:
            yield console
        finally:
            pumping.cancel()
