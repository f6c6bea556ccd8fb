"""One accepted connection: who is calling, and bounded reading and writing."""

import asyncio
import pwd
import select
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

import msgspec

from heartauthd.common.errors import BadInput
from heartauthd.ipc import protocol, wire
from heartauthd.recordings.limits import check_length
from heartauthd.signals.samples import Event, Samples
from heartauthd.sources.source import Stream

REQUEST_S = 5.0
_EVENT_S = 30.0
_MAX_UNREAD_BYTES = 2**22


@dataclass(frozen=True)
class Peer:
    """The caller, as the kernel knows them."""

    pid: int
    uid: int

    @classmethod
    def of(cls, connection: socket.socket) -> "Peer":
        credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        pid, uid, _ = struct.unpack("iII", credentials)
        return cls(pid, uid)

    @property
    def name(self) -> str | None:
        try:
            return pwd.getpwuid(self.uid).pw_name
        except KeyError:
            return None


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.peer = Peer.of(writer.get_extra_info("socket"))
        self._reader = reader
        self._writer = writer

    async def read_line(self, timeout_s: float) -> bytes:
        try:
            async with asyncio.timeout(timeout_s):
                return await self._reader.readuntil(b"\n")
        except TimeoutError:
            raise BadInput(f"no whole line within {timeout_s:g} s") from None
        except asyncio.LimitOverrunError:
            raise BadInput(f"a line may have at most {protocol.MAX_REQUEST_BYTES} bytes") from None
        except asyncio.IncompleteReadError:
            raise ConnectionResetError from None

    async def hung_up(self) -> None:
        """Returns when the client leaves, or sends anything more."""
        await self._reader.read(1)

    def has_left(self) -> bool:
        """Whether no reply can reach the client. One that only stops sending has not left."""
        if self._writer.transport.is_closing():
            return True
        poll = select.poll()
        poll.register(self._writer.get_extra_info("socket"), select.POLLHUP)
        return bool(poll.poll(0))

    def write(self, data: bytes) -> None:
        """Never waits. A client that does not read is cut off."""
        transport = self._writer.transport
        if transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            transport.abort()
        if not transport.is_closing():
            self._writer.write(data)

    def reply(self, kind: Any, data: object = None) -> None:
        self.write(protocol.line(protocol.Reply(kind, data)))

    async def send_parts(self, contents: bytes) -> None:
        """No faster than the client reads."""
        for part in protocol.parts(contents):
            self.reply("part", part)
            try:
                await asyncio.wait_for(self._writer.drain(), _EVENT_S)
            except TimeoutError:
                raise ConnectionResetError from None

    async def read_parts(self, size: int) -> bytes:
        """One for each `more`."""
        contents = bytearray()
        while len(contents) < size:
            self.reply("more")
            part = b""
            with suppress(msgspec.MsgspecError, UnicodeError):
                part = msgspec.json.decode(await self.read_line(_EVENT_S), type=bytes)
            if not 0 < len(part) <= size - len(contents):
                raise BadInput(f"malformed part: not base64 that adds up to {size} bytes")
            contents += part
        return bytes(contents)

    async def close(self) -> None:
        self._writer.close()
        try:
            await asyncio.wait_for(self._writer.wait_closed(), REQUEST_S)
        except OSError:
            self._writer.transport.abort()

    @asynccontextmanager
    async def uploaded(self) -> AsyncIterator[Stream]:
        """A recording that the client reads and sends, one message for each `more`."""
        opening = wire.recorded_sensor(await self._next_message())

        async def events() -> AsyncIterator[Event]:
            total_s = 0.0
            while not isinstance(message := await self._next_message(), wire.WireEnd):
                event = wire.to_event(message, opening.sensor)
                # Every message costs something, so that no upload lasts for ever.
                heart_s = event.end_s - event.start_s if isinstance(event, Samples) else 0
                check_length("the recording", total_s := total_s + max(heart_s, 0.01) * 0.99)
                yield event

        yield Stream(opening.sensor, events(), opening.endless)

    async def _next_message(self) -> wire.Message:
        self.reply("more")
        return wire.parse_message(await self.read_line(_EVENT_S))
