"""The commands' work, done by the daemon. It offers the same calls as `Local`."""

import asyncio
import socket
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec

from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import BadInput, HeartauthError, Unavailable, error_for
from heartauthd.common.events import AuditEntry, Change
from heartauthd.common.parameters import EnrolParameters, Live, VerifyParameters
from heartauthd.common.results import (
    Ask,
    Enrolled,
    Identity,
    Progress,
    Question,
    Summary,
    Verdict,
)
from heartauthd.common.status import Status
from heartauthd.common.vocabulary import Level
from heartauthd.ipc import protocol

if TYPE_CHECKING:  # `status` and `log` start faster without numpy.
    from heartauthd.signals.samples import Event
    from heartauthd.sources.source import Source, Stream

_ANSWER_S = 10.0
_FIRST_SIGNAL_S = 90.0
_WORK_S = 600.0
_RESTART = "See `systemctl status heartauthd`."
T = TypeVar("T")


def daemon_runs(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(_ANSWER_S)
        try:
            probe.connect(str(path))
        except (TimeoutError, BlockingIOError, PermissionError):
            return path.is_socket()
        except OSError:
            return False
    return True


class Client:
    def __init__(self, path: Path) -> None:
        self._path = path

    async def hello(self) -> dict[str, Any]:
        return await self._ask(protocol.Hello(), dict[str, Any])

    async def summaries(self, user: str | None) -> list[Summary]:
        return await self._ask(protocol.List(user), list[Summary])

    async def trail(
        self, user: str | None, count: int, since: float | None = None, events: Sequence[str] = ()
    ) -> list[AuditEntry]:
        return await self._ask(protocol.Log(user, count, since, tuple(events)), list[AuditEntry])

    async def status(self, user: str) -> Status:
        return await self._ask(protocol.Status(user), Status)

    async def follow(self, user: str) -> AsyncIterator[Status]:
        """At each change, and every few seconds. It ends only by raising."""
        async with aclosing(self._replies(protocol.Follow(user), None, _ANSWER_S)) as replies:
            async for reply in replies:
                yield msgspec.convert(reply.data, Status)

    async def pause(self, user: str, paused: bool, for_s: float | None = None) -> Status:
        return await self._ask(protocol.Pause(user, paused, for_s), Status)

    async def diagnose(self, user: str) -> list[Diagnosis]:
        return await self._ask(protocol.Diagnose(user), list[Diagnosis], timeout_s=_WORK_S)

    async def lock(self, user: str) -> None:
        await self._ask(protocol.Lock(user), type(None))

    async def reload(self) -> None:
        await self._ask(protocol.Reload(), type(None))

    async def remove(self, user: str, slot: str | None) -> list[str]:
        request = protocol.Remove(user, slot, explain=True)
        notes = await self._ask(request, object, timeout_s=_WORK_S)
        return msgspec.convert(notes or [], list[str])

    async def enrol(
        self,
        order: EnrolParameters,
        source: "Live | Source",
        on_progress: Callable[[Progress], None],
        cohort: object = None,
        ask: Ask | None = None,
    ) -> Enrolled:
        if cohort:
            raise BadInput(
                "--cohort is for stand-alone use: such a template never grants a login",
                "Set HEARTAUTH_HOME to a folder of your own.",
            )
        live, upload = (source, None) if isinstance(source, Live) else (None, source)
        request = protocol.Enroll(order, live, answers=bool(ask), judges=bool(ask))
        return await self._ask(request, Enrolled, upload, on_progress, _WORK_S, ask)

    async def export_enrolments(self, user: str) -> bytes:
        parts = []
        async with aclosing(self._replies(protocol.Export(user), None, _WORK_S)) as replies:
            while (reply := await anext(replies)).type != "result":
                parts.append(msgspec.convert(reply.data, bytes))
        return b"".join(parts)

    async def import_enrolments(self, user: str, contents: bytes, replace: bool) -> list[Summary]:
        request = protocol.Import(user, len(contents), replace)
        return await self._ask(request, list[Summary], contents, None, _WORK_S)

    async def verify(
        self,
        order: VerifyParameters,
        source: "Live | Source",
        on_progress: Callable[[Progress], None],
    ) -> Verdict:
        live, upload = (source, None) if isinstance(source, Live) else (None, source)
        timeout_s = (order.timeout_s or 120) + _ANSWER_S if live else _WORK_S
        return await self._ask(
            protocol.Verify(order, live), Verdict, upload, on_progress, timeout_s
        )

    async def identify(self, source: "Source", level: Level | None) -> Identity:
        return await self._ask(protocol.Identify(level), Identity, source, None, _WORK_S)

    async def rehearse(
        self, user: str, source: "Source", on_change: Callable[[Change], None]
    ) -> None:
        await self._ask(protocol.Rehearse(user), type(None), source, on_change, _WORK_S)

    async def monitor(self, user: str, live: Live, on_change: Callable[[Change], None]) -> None:
        await self._ask(protocol.Monitor(user), type(None), None, on_change, None)

    async def watch(self, user: str, live: Live) -> "Source":
        return self._signal(protocol.Signal(user, live))

    @asynccontextmanager
    async def _signal(self, request: protocol.Signal) -> AsyncIterator["Stream"]:
        from heartauthd.ipc import wire
        from heartauthd.sources.source import Stream

        async with aclosing(self._replies(request, None, _FIRST_SIGNAL_S)) as replies:
            opening = wire.parse_message((await anext(replies)).data)
            assert isinstance(opening, wire.WireSensor)

            async def events() -> AsyncIterator["Event"]:
                async for reply in replies:
                    yield wire.to_event(wire.parse_message(reply.data), opening.sensor)

            yield Stream(opening.sensor, events(), endless=True)

    async def _ask(
        self,
        request: protocol.Request,
        shape: type[T],
        upload: "Source | bytes | None" = None,
        on_news: Callable[[Any], None] | None = None,
        timeout_s: float | None = _ANSWER_S,
        ask: Ask | None = None,
    ) -> T:
        answering: asyncio.Task[None] | None = None  # The daemon may give up on it.
        try:
            async with aclosing(self._replies(request, upload, timeout_s)) as replies:
                while (reply := await anext(replies)).type != "result":
                    if reply.type == "question" and ask:
                        question = msgspec.convert(reply.data, Question)
                        answering = asyncio.create_task(self._answer(question, ask))
                    elif on_news:
                        news = Change if reply.type == "change" else Progress
                        on_news(msgspec.convert(reply.data, news))
                return msgspec.convert(reply.data, shape)
        finally:
            if answering:
                answering.cancel()

    async def _answer(self, question: Question, ask: Ask) -> None:
        answer = protocol.Answer(question.number, await ask(question))
        with suppress(HeartauthError):  # The request that led to the question tells of it.
            await self._ask(answer, type(None))

    async def _replies(
        self, request: protocol.Request, upload: "Source | bytes | None", timeout_s: float | None
    ) -> AsyncGenerator[protocol.Reply, None]:
        try:
            reader, writer = await asyncio.open_unix_connection(
                self._path, limit=protocol.MAX_REPLY_BYTES
            )
        except OSError as error:
            raise Unavailable(f"the daemon is not running at {self._path}", _RESTART) from error
        try:
            writer.write(protocol.line(request))
            async with aclosing(_lines(upload)) as lines:
                while True:
                    reply = await _read(reader, timeout_s)
                    if reply.type == "more":
                        writer.write(await anext(lines))
                    else:
                        yield reply
        finally:
            writer.close()


async def _read(reader: asyncio.StreamReader, timeout_s: float | None) -> protocol.Reply:
    try:
        async with asyncio.timeout(timeout_s):
            reply = msgspec.json.decode(await reader.readuntil(b"\n"), type=protocol.Reply)
    except TimeoutError:
        raise Unavailable("the daemon does not answer", _RESTART) from None
    except (OSError, EOFError, msgspec.MsgspecError) as error:
        raise Unavailable("the daemon went away", _RESTART) from error
    if reply.type == "error":
        fault = msgspec.convert(reply.data, protocol.Fault)
        raise error_for(fault.code, fault.cause, fault.remedy)
    return reply


async def _lines(upload: "Source | bytes | None") -> AsyncGenerator[bytes, None]:
    from heartauthd.ipc import wire

    if isinstance(upload, bytes):
        for part in protocol.parts(upload):
            yield protocol.line(part)
    elif upload:
        async with upload as stream:
            yield protocol.line(wire.WireSensor(stream.sensor, stream.endless))
            async for event in stream.events:
                for message in wire.to_messages(event):
                    yield protocol.line(message)
        yield protocol.line(wire.WireEnd())
