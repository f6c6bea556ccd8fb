"""Questions that the daemon puts to a client in the middle of a request."""

import asyncio
import secrets
from functools import partial

from msgspec.structs import replace

from heartauthd.common.errors import BadInput
from heartauthd.common.results import Ask, Question
from heartauthd.daemon.server.connection import Connection

_PATIENCE_S = 300.0


class Questions:
    def __init__(self) -> None:
        self._open: dict[int, asyncio.Future[str]] = {}

    def to(self, connection: Connection, judges: bool = False) -> Ask:
        """A client that does not know the question about a stranger goes on, as it always has."""
        return partial(self._ask, connection, judges)

    async def _ask(self, connection: Connection, judges: bool, question: Question) -> str:
        if question.kind == "stranger" and not judges:
            return "yes"
        number = secrets.randbits(48)
        self._open[number] = answer = asyncio.get_running_loop().create_future()
        try:
            connection.reply("question", replace(question, number=number))
            return await asyncio.wait_for(answer, _PATIENCE_S)
        except TimeoutError:
            return ""
        finally:
            del self._open[number]

    def answer(self, number: int, text: str) -> None:
        if number not in self._open or self._open[number].done():
            raise BadInput("no question with that number is open")
        self._open[number].set_result(text)
