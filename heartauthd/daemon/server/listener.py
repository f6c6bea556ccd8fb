"""Accepts connections, within limits that keep one user from starving another."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable

from heartauthd.common.errors import HeartauthError, Unavailable
from heartauthd.daemon.server.connection import REQUEST_S, Connection
from heartauthd.ipc import protocol

MAX_FOR_A_USER = 64
# Users with no device share this many, so that owning many uids gains nothing.
MAX_FOR_STRANGERS = 128
MAX_FOR_ROOT = 512
log = logging.getLogger(__name__)


class Server:
    def __init__(
        self,
        handle: Callable[[protocol.Request, Connection], Awaitable[None]],
        is_enrolled: Callable[[int], bool],
    ) -> None:
        self._handle = handle
        self._is_enrolled = is_enrolled
        self._open: Counter[int | None] = Counter()

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = Connection(reader, writer)
        uid = connection.peer.uid
        limits: dict[int | None, int] = {uid: MAX_FOR_A_USER if uid else MAX_FOR_ROOT}
        if uid and not self._is_enrolled(uid):
            limits[None] = MAX_FOR_STRANGERS
        if any(self._open[key] >= most for key, most in limits.items()):
            connection.reply("error", protocol.Fault.of(Unavailable("too many connections")))
            writer.close()
            return
        self._open.update(limits.keys())
        try:
            await self._serve(connection)
            await connection.close()
        except asyncio.CancelledError:
            writer.close()  # The daemon is stopping.
        finally:
            self._open -= Counter(limits.keys())

    async def _serve(self, connection: Connection) -> None:
        try:
            request = protocol.parse_request(await connection.read_line(REQUEST_S))
            await self._handle(request, connection)
        except HeartauthError as error:
            connection.reply("error", protocol.Fault.of(error))
        except ConnectionError:
            pass
        except Exception:  # One request's fault must not end the daemon.
            log.exception("unexpected fault in a request")
            connection.reply(
                "error", protocol.Fault.of(Unavailable("the daemon met an internal fault"))
            )
