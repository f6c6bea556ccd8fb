"""systemd-logind: who is at the machine, locking their sessions, and sleep."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from dbus_fast import Message, unpack_variants
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError, DBusFastError

from heartauthd.common.bus import call, reply_to, system_bus, watch
from heartauthd.common.errors import Unavailable, describe
from heartauthd.trust.callers import Session

_LOGIN1 = "org.freedesktop.login1"
_MANAGER = ("/org/freedesktop/login1", f"{_LOGIN1}.Manager")
_CALL_S = 2.0
_FAULTS = (DBusFastError, OSError, EOFError)


@dataclass(frozen=True)
class Listener:
    """`on_lock` gets a session's id when anyone locks it. For our own lock, before that returns."""

    before_sleep: Callable[[], Awaitable[None]]
    on_wake: Callable[[], None]
    on_lock: Callable[[str], None]


class Logind:
    """Connects on first use, and again whenever the bus has gone."""

    def __init__(self, listener: Listener | None = None) -> None:
        self._listener = listener
        self._bus: MessageBus | None = None
        self._connecting = asyncio.Lock()
        # Each session's id, by its object path.
        self._ids: dict[str, str] = {}
        self._inhibitor: int | None = None
        # The event loop does not keep a task alive by itself.
        self._task: asyncio.Task[None] | None = None

    async def connected(self) -> MessageBus:
        async with self._connecting:
            if self._bus is None or not self._bus.connected:
                self._bus = await system_bus(pass_descriptors=True)
                if self._listener:
                    await self._listen(self._bus, self._listener)
            return self._bus

    async def _listen(self, bus: MessageBus, listener: Listener) -> None:
        def preparing_for_sleep(signal: Message) -> None:
            if signal.body[0]:
                self._task = asyncio.create_task(self._sleep(listener))
            else:
                self._task = asyncio.create_task(self._inhibit())
                listener.on_wake()

        def locked(signal: Message) -> None:
            listener.on_lock(self._ids.get(signal.path or "", ""))

        await watch(bus, _LOGIN1, "PrepareForSleep", preparing_for_sleep)
        await watch(bus, _LOGIN1, "Lock", locked)
        self._task = asyncio.create_task(self._inhibit())

    async def watch_sessions(self, on_change: Callable[[], None]) -> None:
        """Calls back when a session begins, changes or ends, and when the bus goes."""
        bus = await self.connected()

        def changed(_signal: Message) -> None:
            on_change()

        async def notice_the_end() -> None:
            with suppress(Exception):
                await bus.wait_for_disconnect()
            on_change()

        await watch(bus, _LOGIN1, "PropertiesChanged", changed, arg0=f"{_LOGIN1}.Session")
        await watch(bus, _LOGIN1, "SessionNew", changed)
        await watch(bus, _LOGIN1, "SessionRemoved", changed)
        self._task = asyncio.create_task(notice_the_end())

    @property
    def is_connected(self) -> bool:
        return self._bus is not None and self._bus.connected

    async def keep_connected(self) -> None:
        with suppress(*_FAULTS):
            await self.connected()

    def close(self) -> None:
        if self._bus:
            self._bus.disconnect()

    async def session_of(self, pid: int) -> Session | None:
        # To logind, pid 0 means the one who asks. The kernel gives it for another pid namespace.
        if pid == 0:
            return None
        found = await self._call(*_MANAGER, "GetSessionByPID", "u", pid, absent=("NoSession",))
        return await self._session(found[0]) if found else None

    async def owner_of(self, pid: int) -> str | None:
        """The user in whose slice a process runs, as those of `systemd --user` do."""
        if pid == 0:
            return None
        absent = ("NoUser", "NoSuchUser", "UnknownMethod")
        found = await self._call(*_MANAGER, "GetUserByPID", "u", pid, absent=absent)
        return (await self._properties(found[0], "User")).get("Name") if found else None

    async def sessions_of(self, user: str | None) -> list[Session]:
        """None is everyone."""
        (listed,) = await self._call(*_MANAGER, "ListSessions") or [[]]
        self._ids = {path: id_ for id_, *_, path in listed}
        asked = (
            self._session(path, id_, name, seat)
            for id_, _uid, name, seat, path in listed
            if user in (None, name)
        )
        sessions = await asyncio.gather(*asked)
        return [session for session in sessions if session]

    async def lock_sessions(self, user: str) -> list[Session]:
        """Ask the user's local sessions to lock. Returns them as they were before."""
        sessions = [session for session in await self.sessions_of(user) if session.at_the_machine]
        asked = (
            self._call(*_MANAGER, "LockSession", "s", s.id, absent=("NoSuchSession",))
            for s in sessions
        )
        await asyncio.gather(*asked)
        return sessions

    async def unlock(self, session: str) -> None:
        await self._call(*_MANAGER, "UnlockSession", "s", session, absent=("NoSuchSession",))

    async def _session(
        self, path: str, id_: str = "", user: str | None = None, seat: str | None = None
    ) -> Session | None:
        if not (known := await self._properties(path, "Session")):
            return None
        if seat is None and "Seat" not in known:
            (listed,) = await self._call(*_MANAGER, "ListSessions") or [[]]
            seat = next((row[3] for row in listed if row[4] == path), "")
        return Session(
            id=id_,
            user=known.get("Name", user),
            remote=known.get("Remote", True),
            active=known.get("Active", False),
            kind=known.get("Class", "user"),
            seat=known.get("Seat", [seat])[0],
            type=known.get("Type", "unspecified"),
            locked=known.get("LockedHint"),
            closing=known.get("State") == "closing",
        )

    async def _properties(self, path: str, kind: str) -> dict[str, Any]:
        get_all = ("org.freedesktop.DBus.Properties", "GetAll", "s", f"{_LOGIN1}.{kind}")
        found = await self._call(path, *get_all, absent=("UnknownObject",))
        return unpack_variants(found[0]) if found else {}

    async def _call(self, *arguments: Any, absent: tuple[str, ...] = ()) -> list[Any] | None:
        """None if the error is one that `absent` names."""
        try:
            return await call(await self.connected(), _LOGIN1, *arguments, timeout_s=_CALL_S)
        except _FAULTS as error:
            if isinstance(error, DBusError) and any(name in error.type for name in absent):
                return None
            raise Unavailable(f"logind does not answer ({describe(error)})") from error

    async def _sleep(self, listener: Listener) -> None:
        try:
            await listener.before_sleep()
        finally:
            self._allow_sleep()

    async def _inhibit(self) -> None:
        """Have logind wait for us, so that the lock comes before the sleep."""
        body = ["sleep", "heartauth", "Lock sessions", "delay"]
        with suppress(*_FAULTS):
            request = Message(_LOGIN1, *_MANAGER, "Inhibit", signature="ssss", body=body)
            reply = await reply_to(await self.connected(), request, _CALL_S)
            if reply.unix_fds:
                self._allow_sleep()
                self._inhibitor = reply.unix_fds[0]

    def _allow_sleep(self) -> None:
        if self._inhibitor is not None:
            os.close(self._inhibitor)
            self._inhibitor = None


async def sessions_now(user: str) -> list[Session]:
    """For a command, which keeps no connection."""
    with closing(Logind()) as logind:
        return await logind.sessions_of(user)
