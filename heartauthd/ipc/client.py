"""Makes requests: `Backend` is what a command talks to, and `Client` takes them to the daemon."""

import asyncio
import socket
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import aclosing, asynccontextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from heartauthd.common.errors import HeartauthError, Unavailable, error_for
from heartauthd.common.locations import Home
from heartauthd.common.results import Ask, Question
from heartauthd.ipc import protocol
from heartauthd.ipc.protocol import Request, Result

if TYPE_CHECKING:  # `status` and `log` start faster without numpy.
    from heartauthd.signals.samples import Event
    from heartauthd.sources.source import Source, Stream

OnNews = Callable[[Any], None]
# A signal that arrives just before a wait begins is noticed only when that wait ends.
_LOOK_FOR_INTERRUPT_S = 0.2
_RESTART = "See `systemctl status heartauthd`."


def daemon_runs(path: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(protocol.ANSWER_S)
        try:
            probe.connect(str(path))
        except (TimeoutError, BlockingIOError, PermissionError):
            return path.is_socket()
        except OSError:
            return False
    return True


class Backend(ABC):
    """Whoever serves a command's requests: the daemon, or this very process."""

    @abstractmethod
    async def ask(
        self,
        request: Request[Result],
        upload: "Source | bytes | None" = None,
        on_news: OnNews | None = None,
        answer: Ask | None = None,
    ) -> Result:
        """`on_news` hears what comes before the result, and `answer` is given each question."""

    def run(
        self,
        request: Request[Result],
        upload: "Source | bytes | None" = None,
        on_news: OnNews | None = None,
        answer: Ask | None = None,
    ) -> Result:
        """As `ask`, for a caller that is no coroutine."""
        return finish(self.ask(request, upload, on_news, answer))

    async def news(self, request: Request[None]) -> AsyncGenerator[Any, None]:
        """What comes before the result, for a request that goes on until it is closed."""
        queue = asyncio.Queue[Any]()
        end = object()
        asking = asyncio.create_task(self.ask(request, on_news=queue.put_nowait))
        asking.add_done_callback(lambda _: queue.put_nowait(end))
        try:
            while (item := await queue.get()) is not end:
                yield item
            asking.result()
        finally:
            asking.cancel()
            await asyncio.gather(asking, return_exceptions=True)

    @asynccontextmanager
    async def listen(self, request: protocol.Signal) -> AsyncIterator["Stream"]:
        """A user's live signal, as a source."""
        from heartauthd.ipc import wire
        from heartauthd.sources.source import Stream

        async with aclosing(self.news(request)) as messages:
            sensor = (await anext(messages)).sensor

            async def events() -> AsyncIterator["Event"]:
                async for message in messages:
                    yield wire.to_event(message, sensor)

            yield Stream(sensor, events(), endless=True)


class Client(Backend):
    def __init__(self, path: Path) -> None:
        self._path = path

    async def ask(
        self,
        request: Request[Result],
        upload: "Source | bytes | None" = None,
        on_news: OnNews | None = None,
        answer: Ask | None = None,
    ) -> Result:
        parts: list[bytes] = []
        answering: asyncio.Task[None] | None = None  # The daemon may give up on it.
        try:
            async with aclosing(self._replies(request, upload)) as replies:
                while (reply := await anext(replies)).type != "result":
                    if reply.type == "part":
                        parts.append(msgspec.convert(reply.data, bytes))
                    elif reply.type == "question" and answer:
                        question = msgspec.convert(reply.data, Question)
                        answering = asyncio.create_task(self._answer(question, answer))
                    elif on_news:
                        on_news(_news_in(reply))
        finally:
            if answering:
                answering.cancel()
        data = b"".join(parts) if parts else reply.data
        return msgspec.convert(data, request.result_type())

    async def _answer(self, question: Question, answer: Ask) -> None:
        text = await answer(question)
        with suppress(HeartauthError):  # The request that led to the question tells of it.
            await self.ask(protocol.Answer(question.number, text))

    async def _replies(
        self, request: Request[Any], upload: "Source | bytes | None"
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
                    reply = await _read(reader, request.patience_s)
                    if reply.type == "more":
                        writer.write(await anext(lines))
                    else:
                        yield reply
        finally:
            writer.close()


def running_daemon(home: Home) -> Client | None:
    return Client(home.socket) if daemon_runs(home.socket) else None


def _news_in(reply: protocol.Reply) -> object:
    if reply.type == "event":
        from heartauthd.ipc import wire

        return wire.parse_message(reply.data)
    return msgspec.convert(reply.data, protocol.NEWS[reply.type])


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
            async for message in wire.messages_of(stream):
                yield protocol.line(message)
        yield protocol.line(wire.WireEnd())


def finish(work: Coroutine[Any, Any, Result]) -> Result:
    """As `asyncio.run`, but also where a loop is running already, as in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _finish_in_a_thread(work)
    return asyncio.run(work)


def _finish_in_a_thread(work: Coroutine[Any, Any, Result]) -> Result:
    wanted = Future[None]()

    async def while_wanted() -> Result:
        task = asyncio.create_task(work)
        asyncio.wrap_future(wanted).add_done_callback(lambda _: task.cancel())
        return await task

    with ThreadPoolExecutor(1) as thread:
        # Start it first: after an interrupt during its start, nothing would wait for it.
        thread.submit(lambda: None).result()
        try:
            outcome = thread.submit(asyncio.run, while_wanted())
            while not outcome.done():
                wait([outcome], _LOOK_FOR_INTERRUPT_S)
            return outcome.result()
        finally:
            wanted.cancel()  # After an interrupt, the work must end and let its device go.
