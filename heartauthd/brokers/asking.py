"""The asking side of the brokers' sockets."""

import asyncio
import json
import os
import socket
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from heartauthd.brokers import strength
from heartauthd.brokers.origin import Origin, trace
from heartauthd.common.errors import Unavailable, describe

SET_UP = "Run `sudo heartauth setup`."
_ANSWER_S = 10.0


async def ask(path: Path | None, question: str) -> str | None:
    """None where the broker is not installed, or not for this user. Any other fault is raised."""
    if path is None:
        return None
    try:
        async with asyncio.timeout(_ANSWER_S):
            with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as broker:
                broker.connect(os.fspath(path))  # Such a socket connects at once, or not at all.
                broker.send(f"{question}\n".encode())
                answer = b""
                while not answer.endswith(b"\n"):
                    if not (more := await asyncio.get_running_loop().sock_recv(broker, 2**16)):
                        raise EOFError
                    answer += more
                return answer.decode().strip()
    except (OSError, EOFError) as error:
        if isinstance(error, PermissionError) or not path.is_socket():
            return None
        raise Unavailable(f"the broker at {path} failed ({describe(error)})", SET_UP) from error


@dataclass(frozen=True)
class Records:
    """records.py says what the answers mean."""

    socket: Path | None = None

    async def bond(self, address: str) -> str | None:
        return await ask(self.socket, f"bond {address}")

    async def account(self, user: str) -> str | None:
        return await ask(self.socket, f"account {user}")

    async def home_is_encrypted(self, service: str, user: str) -> bool:
        return bool(await ask(self.socket, f"home {quote(service, safe='+@')} {user}"))

    async def origin(self, pid: int) -> Origin:
        """With no broker it is traced here, which works outside a sandbox."""
        try:
            if (said := await ask(self.socket, f"origin {pid}")) is not None:
                return Origin(**json.loads(said))
            return await asyncio.to_thread(trace, pid)
        except (OSError, Unavailable) as error:
            raise Unavailable("it cannot be told from where this request comes") from error


@dataclass(frozen=True)
class Strength:
    """Through the broker, or else directly, which works outside a sandbox."""

    socket: Path | None = None

    @property
    def has_reader(self) -> bool:
        return bool(self.socket and self.socket.is_socket())

    async def of(self, address: str) -> int | None:
        with suppress(Unavailable, ValueError):
            if (said := await ask(self.socket, f"strength {address}")) is None:
                return (
                    await asyncio.to_thread(strength.read, address) if strength.can_read() else None
                )
            return int(said)
        return None
