"""Accepts connections and serves their requests, so that no user can starve another."""

import asyncio
import fcntl
import logging
import os
import socket
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from heartauthd.brokers.serving import activated_socket
from heartauthd.common.errors import HeartauthError, Unavailable
from heartauthd.common.locations import Home
from heartauthd.daemon.server.connection import REQUEST_S, Connection
from heartauthd.daemon.server.table import TABLE, Runs, serve
from heartauthd.ipc import protocol
from heartauthd.ipc.protocol import Request

if TYPE_CHECKING:
    from heartauthd.daemon.process import Daemon

MAX_FOR_A_USER = 64
# Users with no device share this many, so that owning many uids gains nothing.
MAX_FOR_STRANGERS = 128
MAX_FOR_ROOT = 512
_MAX_JOBS = 2
_BACKLOG = 512
# In place of a uid, it counts the connections of all who are not enrolled.
_STRANGERS = -1
# From 3.13, asyncio would remove the socket's file, which may be systemd's.
_LEAVE_THE_FILE: dict[str, Any] = {"cleanup_socket": False} if sys.version_info >= (3, 13) else {}
log = logging.getLogger(__name__)


@contextmanager
def listening_socket(home: Home) -> Iterator[socket.socket]:
    """The one that systemd has passed in, or else one of our own."""
    if activated := activated_socket():
        yield activated
        return
    path = home.socket
    try:
        path.parent.mkdir(0o700 if path.parent == home.data else 0o755, parents=True, exist_ok=True)
        folder = os.open(path.parent, os.O_RDONLY)
        fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)  # Held until the process ends.
        if path.is_socket():
            path.unlink()
        listener = socket.socket(socket.AF_UNIX)
        listener.bind(str(path))
        path.chmod(0o666)  # Callers are told apart by their credentials.
        listener.listen(_BACKLOG)
    except BlockingIOError:
        raise Unavailable(f"another heartauthd already serves {path}") from None
    except OSError as error:
        remedy = (
            "Start it through systemd (`heartauth setup`), or set HEARTAUTH_HOME to a short path."
        )
        raise Unavailable(f"cannot listen on {path}: {error.strerror or error}", remedy) from error
    try:
        yield listener
    finally:
        path.unlink(missing_ok=True)


class Server:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon
        # Both by uid.
        self._connections: Counter[int] = Counter()
        self._jobs: Counter[int] = Counter()

    async def start(self, listener: socket.socket) -> asyncio.Server:
        limit = protocol.MAX_REQUEST_BYTES
        return await asyncio.start_unix_server(
            self._accept, sock=listener, limit=limit, backlog=_BACKLOG, **_LEAVE_THE_FILE
        )

    async def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = Connection(reader, writer, self._daemon)
        uid = connection.peer.uid
        limits = {uid: MAX_FOR_ROOT if uid == 0 else MAX_FOR_A_USER}
        if uid != 0 and not self._daemon.is_enrolled(uid):
            limits[_STRANGERS] = MAX_FOR_STRANGERS
        if any(self._connections[key] >= limit for key, limit in limits.items()):
            connection.reply_with_error(Unavailable("too many connections"))
            writer.close()
            return
        self._connections.update(limits.keys())
        try:
            await self._exchange(connection)
            await connection.close()
        except asyncio.CancelledError:
            writer.close()  # The daemon is stopping.
        finally:
            self._connections -= Counter(limits.keys())

    async def _exchange(self, connection: Connection) -> None:
        try:
            request = protocol.parse_request(await connection.read_line(REQUEST_S))
            if isinstance(request, protocol.Pam):
                return await self._answer_pam(request, connection)
            result = await self._run(request, connection)
            if isinstance(result, bytes):
                await connection.reply_in_parts(result)
            else:
                connection.reply("result", result)
        except HeartauthError as error:
            connection.reply_with_error(error)
        except ConnectionError:
            pass
        except Exception:  # One request's fault must not end the daemon.
            log.exception("unexpected fault in a request")
            connection.reply_with_error(Unavailable("the daemon met an internal fault"))

    async def _answer_pam(self, request: protocol.Pam, connection: Connection) -> None:
        try:
            connection.reply_to_pam(0, await serve(request, connection))
        except HeartauthError as error:
            connection.reply_to_pam(int(error.exit_code), self._advice(request, error.cause))

    def _advice(self, request: protocol.Pam, why: str) -> str:
        """What a refused prompt shows. Whoever has no device is not troubled at every login."""
        if request.action == "require":
            return why
        if request.action == "unlock" and request.user in self._daemon.accounts:
            return why if "password" in why else f"{why}; use your password"
        return ""

    async def _run(self, request: Request[Any], connection: Connection) -> object:
        runs = TABLE[type(request)].runs
        uid = connection.peer.uid
        if runs is Runs.TO_THE_END:
            return await serve(request, connection)
        if runs is Runs.UNTIL_HANG_UP:
            return await _until_hang_up(request, connection)
        if uid != 0 and self._jobs[uid] >= _MAX_JOBS:
            raise Unavailable("you have other heartauth commands running", "Wait for them to end.")
        self._jobs[uid] += 1
        try:
            return await _until_hang_up(request, connection)
        finally:
            self._jobs[uid] -= 1


async def _until_hang_up(request: Request[Any], connection: Connection) -> object:
    if request.uploads:  # Reading the upload shows when the client has left.
        return await serve(request, connection)
    work = asyncio.create_task(serve(request, connection))
    hang_up = asyncio.create_task(connection.hung_up())
    try:
        await asyncio.wait([work, hang_up], return_when=asyncio.FIRST_COMPLETED)
        if not work.done():
            raise ConnectionResetError
        return work.result()
    finally:
        work.cancel()
        hang_up.cancel()
        await asyncio.gather(work, hang_up, return_exceptions=True)
