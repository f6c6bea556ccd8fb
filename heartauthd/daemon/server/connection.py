"""One accepted connection as a `Call`, with bounded reading and writing."""

import asyncio
import secrets
import select
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING

import msgspec
from msgspec.structs import replace

from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.results import Question
from heartauthd.daemon.server.call import Call, Peer
from heartauthd.ipc import protocol, wire
from heartauthd.signals.samples import Event, Samples
from heartauthd.sources.limits import check_length
from heartauthd.sources.source import Stream

if TYPE_CHECKING:
    from heartauthd.daemon.process import Daemon

REQUEST_S = 5.0
_EVENT_S = 30.0
_QUESTION_S = 300.0
_LOOK_FOR_HANG_UP_S = 0.25
_MAX_UNREAD_BYTES = 2**22
_REPLY_TYPES = {shape: name for name, shape in protocol.NEWS.items()}


class Connection(Call):
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, daemon: "Daemon"
    ) -> None:
        self._socket = writer.get_extra_info("socket")
        credentials = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
        pid, uid, _gid = struct.unpack("iII", credentials)
        super().__init__(daemon.local, daemon, Peer(pid, uid), self._ask)
        self._reader = reader
        self._writer = writer
        self._questions = daemon.questions

    # Reading.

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

    async def contents(self, size: int) -> bytes:
        contents = bytearray()
        while len(contents) < size:
            part = b""
            with suppress(msgspec.MsgspecError, UnicodeError):
                part = msgspec.json.decode(await self._more(), type=bytes)
            if not 0 < len(part) <= size - len(contents):
                raise BadInput(f"malformed part: not base64 that adds up to {size} bytes")
            contents += part
        return bytes(contents)

    @asynccontextmanager
    async def recording(self) -> AsyncIterator[Stream]:
        opening = wire.recorded_sensor(wire.parse_message(await self._more()))

        async def events() -> AsyncIterator[Event]:
            total_s = 0.0
            while not isinstance(message := wire.parse_message(await self._more()), wire.WireEnd):
                event = wire.to_event(message, opening.sensor)
                heart_s = event.end_s - event.start_s if isinstance(event, Samples) else 0
                # Every message costs something, so that no upload lasts for ever.
                total_s += max(heart_s, 0.01) * 0.99
                check_length("the recording", total_s)
                yield event

        yield Stream(opening.sensor, events(), opening.endless)

    async def _more(self) -> bytes:
        self.reply("more")
        return await self.read_line(_EVENT_S)

    def has_left(self) -> bool:
        """Whether no reply can reach the client. One that only stops sending has not left."""
        if self._writer.transport.is_closing():
            return True
        poll = select.poll()
        poll.register(self._socket, select.POLLHUP)
        return bool(poll.poll(0))

    async def hung_up(self) -> None:
        """Returns when the client has left."""
        with suppress(OSError):
            await self._reader.read(1)  # This waits at no cost while the client keeps still.
        while not self.has_left():  # noqa: ASYNC110
            await asyncio.sleep(_LOOK_FOR_HANG_UP_S)

    # Writing.

    def tell(self, news: object) -> None:
        if isinstance(news, str):
            self.reply_to_pam("?", news)
        elif isinstance(news, wire.Message):
            self.reply("event", news)
        else:
            self.reply(_REPLY_TYPES[type(news)], news)

    def reply(self, kind: protocol.ReplyType, data: object = None) -> None:
        self._write(protocol.line(protocol.Reply(kind, data)))

    def reply_with_error(self, error: HeartauthError) -> None:
        self.reply("error", protocol.Fault(int(error.exit_code), error.cause, error.remedy))

    def reply_to_pam(self, mark: int | str, text: str) -> None:
        """In a plain line, so that the helper needs no JSON parser."""
        self._write(f"{mark} {' '.join(text.split())}\n".encode(errors="replace"))

    async def reply_in_parts(self, contents: bytes) -> None:
        """No faster than the client reads."""
        for part in protocol.parts(contents):
            self.reply("part", part)
            try:
                await asyncio.wait_for(self._writer.drain(), _EVENT_S)
            except TimeoutError:
                raise ConnectionResetError from None
        self.reply("result")

    def _write(self, data: bytes) -> None:
        """Never waits. A client that does not read is cut off."""
        transport = self._writer.transport
        if transport.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            transport.abort()
        if not transport.is_closing():
            self._writer.write(data)

    async def close(self) -> None:
        self._writer.close()
        try:
            await asyncio.wait_for(self._writer.wait_closed(), REQUEST_S)
        except OSError:
            self._writer.transport.abort()

    async def _ask(self, question: Question) -> str:
        """The answer comes on another connection, as an `Answer` request."""
        number = secrets.randbits(48)
        self._questions[number] = answer = asyncio.get_running_loop().create_future()
        try:
            self.reply("question", replace(question, number=number))
            return await asyncio.wait_for(answer, _QUESTION_S)
        except TimeoutError:
            return ""
        finally:
            del self._questions[number]
