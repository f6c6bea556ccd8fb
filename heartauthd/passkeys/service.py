"""heartauth-passkeys: the process that speaks CTAP, for as long as one device exists.

systemd starts it when the daemon connects, with that connection as standard input. The daemon's
first byte brings the socket on which the device's reports come and go.
"""

import asyncio
import itertools
import socket
from contextlib import suppress

import msgspec
from fido2.ctap import CtapError

from heartauthd.passkeys import orders, uhid
from heartauthd.passkeys.ctap import Authenticator
from heartauthd.passkeys.ctaphid import Transport

_MAX_ANSWER_BYTES = 2**25


class _KeyringClient:
    """The daemon's keyring, as this process reaches it."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[orders.Answer]] = {}

    async def ask(self, order: orders.AnyOrder) -> list[orders.Credential]:
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        self._send(orders.Question(number, order))
        try:
            answer = await self._waiting[number]
        except asyncio.CancelledError:
            self._send(orders.Question(number))
            raise
        finally:
            del self._waiting[number]
        if answer.status:
            raise CtapError(answer.status)
        return answer.credentials

    async def listen(self) -> None:
        while line := await self._reader.readline():
            answer = msgspec.json.decode(line, type=orders.Answer)
            waiting = self._waiting.get(answer.number)
            if waiting and not waiting.done():
                waiting.set_result(answer)

    def _send(self, question: orders.Question) -> None:
        self._writer.write(msgspec.json.encode(question) + b"\n")


async def run(daemon: socket.socket, device: socket.socket) -> None:
    """Until either of the two closes."""
    reader, writer = await asyncio.open_unix_connection(sock=daemon, limit=_MAX_ANSWER_BYTES)
    keyring = _KeyringClient(reader, writer)
    loop = asyncio.get_running_loop()
    outgoing: asyncio.Queue[bytes] = asyncio.Queue()
    transport = Transport(outgoing.put_nowait, Authenticator(keyring.ask).answer)
    device.setblocking(False)

    async def receive() -> None:
        while report := await loop.sock_recv(device, uhid.MAX_REPORT_BYTES):
            if report == uhid.ALL_CLOSED:
                transport.abandon()
            else:
                transport.receive(report)
            await asyncio.sleep(0)  # A flood of reports must not keep the answers from going out.

    async def send() -> None:
        while True:
            await loop.sock_sendall(device, await outgoing.get())

    tasks = [asyncio.create_task(work) for work in (keyring.listen(), receive(), send())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            with suppress(ConnectionError):
                task.result()
    finally:
        for task in tasks:
            task.cancel()
        transport.abandon()
        writer.close()


def serve(daemon: socket.socket) -> None:
    _, descriptors, _, _ = socket.recv_fds(daemon, 1, 1)
    if descriptors:
        with socket.socket(fileno=descriptors[0]) as device:
            asyncio.run(run(daemon, device))


if __name__ == "__main__":
    serve(socket.socket(fileno=0))
