"""The asking side of the brokers' sockets."""

import asyncio
import json
import os
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from heartauthd.brokers import records, strength
from heartauthd.brokers.origin import Origin
from heartauthd.common.errors import Unavailable, describe
from heartauthd.common.vocabulary import STRENGTH_EVERY_S

SET_UP = "Run `sudo heartauth setup`."
_ANSWER_S = 10.0
_ACTION_S = 0.5


async def ask(path: Path | None, question: str, after_s: float = 0.0) -> str | None:
    """None where the broker is not installed, or not for this user. Any other fault is raised.

    An answer that is collected `after_s` is there by then, and costs no wake-up of its own.
    """
    if path is None:
        return None
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as broker:
            broker.connect(os.fspath(path))  # Such a socket connects at once, or not at all.
            broker.send(f"{question}\n".encode())
            await asyncio.sleep(after_s)
            return await _read_line(broker)
    except (OSError, EOFError) as error:
        if isinstance(error, PermissionError) or not path.is_socket():
            return None
        raise Unavailable(f"the broker at {path} failed ({describe(error)})", SET_UP) from error


async def _read_line(broker: socket.socket) -> str:
    line = b""
    async with asyncio.timeout(_ANSWER_S):
        while not line.endswith(b"\n"):
            more = await asyncio.get_running_loop().sock_recv(broker, 2**12)
            if not more:
                raise EOFError
            line += more
    return line.decode().strip()


@dataclass(frozen=True)
class Records:
    """records.py says what the answers mean."""

    socket: Path | None = None

    async def bond(self, address: str) -> str | None:
        return await ask(self.socket, f"bond {address}")

    async def is_authenticated(self, address: str) -> bool | None:
        """Whether its bond was made with a passkey, in a way that no listener can break."""
        said = await ask(self.socket, f"pairing {address}")
        return None if said is None else said == "secure"

    async def account(self, user: str) -> str:
        failure = "it cannot be told whether this account is locked"
        return await self._answer(f"account {user}", failure)

    async def home_is_encrypted(self, service: str, user: str) -> bool:
        failure = "it cannot be told whether this home is encrypted"
        return bool(await self._answer(f"home {quote(service, safe='+@')} {user}", failure))

    async def origin(self, pid: int) -> Origin:
        failure = "it cannot be told from where this request comes"
        return Origin(**json.loads(await self._answer(f"origin {pid}", failure)))

    async def polkit_action(self) -> str:
        """See polkit.py. It is only shown, so no prompt waits long for it."""
        path = self.socket and self.socket.with_name("polkit.sock")
        with suppress(Unavailable, TimeoutError):
            return await asyncio.wait_for(ask(path, "action"), _ACTION_S) or ""
        return ""

    async def _answer(self, question: str, failure: str) -> str:
        """With no broker it is looked up here, which takes the broker's rights. Silence is never
        taken for an answer."""
        try:
            if (said := await ask(self.socket, question)) is not None:
                return said
            return await asyncio.to_thread(records.answer, Path(), question)
        except (OSError, ValueError, Unavailable) as error:
            raise Unavailable(failure, SET_UP) from error


@dataclass(frozen=True)
class Strength:
    """Through the broker, or else directly, which works outside a sandbox."""

    socket: Path | None = None

    @property
    def has_reader(self) -> bool:
        return bool(self.socket and self.socket.is_socket())

    async def of(self, address: str, after_s: float = 0.0) -> int | None:
        with suppress(Unavailable, ValueError):
            if (said := await ask(self.socket, f"strength {address}", after_s)) is not None:
                return int(said)
            if strength.can_read():
                return await asyncio.to_thread(strength.read, address)
        return None

    async def refusals(self) -> int | None:
        """How often devices have refused this machine's keys. None if that cannot be told."""
        with suppress(Unavailable, ValueError):
            kind, count = (await ask(self.socket, "refusals") or "").split()
            return int(count) if kind == "refusals" else None
        return None

    @asynccontextmanager
    async def linking(self, adapter: str, address: str) -> AsyncIterator[bool]:
        """Meanwhile Linux tries for a Bluetooth LE link. Yields whether it could be asked to."""
        try:
            yield await self._about_links(f"link {adapter} {address}") == "linking"
        finally:
            await self._about_links(f"unlink {address}")

    async def _about_links(self, question: str) -> str:
        with suppress(Unavailable):
            said = await ask(self.socket, question)
            return strength.LINKS.answer(question) if said is None else said
        return ""

    async def readings(self, address: str) -> AsyncIterator[int | None]:
        """For ever, on a beat that all devices and the daemon's tick share."""
        while True:
            now = time.monotonic()
            wait_s = STRENGTH_EVERY_S - now % STRENGTH_EVERY_S
            dbm = await self.of(address, wait_s)
            if (left_s := now + wait_s - time.monotonic()) > 0:
                await asyncio.sleep(left_s)
            yield dbm
