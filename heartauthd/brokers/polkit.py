"""The broker of polkit's prompts: says which action a prompt for a password is about.

polkit tells the action to the user's agent, and not to PAM. So this follows polkitd's calls to
agents on the system bus, which only root may do. A prompt always belongs to one of the calls that
are open, so while just one is open, its action is certain. Otherwise the answer is empty.

Any line is the question.
"""

import argparse
import asyncio
import os
import sys
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from dbus_fast import Message, MessageType
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

from heartauthd.brokers import origin
from heartauthd.common.bus import BUS_ITSELF, BUS_NAME, call, system_bus

_POLKIT = "org.freedesktop.PolicyKit1"
_PKEXEC = "org.freedesktop.policykit.exec"
_FIRST_USER_UID = 1000
_PATIENCE_S = 2.0


@dataclass(frozen=True)
class _OpenCall:
    agent: str
    action: str
    caller_pid: int


class Monitor:
    """A connection that monitors can send nothing, so there is a second one for asking."""

    def __init__(self, asking: MessageBus, monitoring: MessageBus) -> None:
        self._asking = asking
        self._monitoring = monitoring
        self._polkitd = ""
        self._open: dict[int, _OpenCall] = {}
        # Users' connections that are older than this monitor. Any might have a call open.
        self._unseen: set[str] = set()
        self._awaited: dict[int, asyncio.Event] = {}

    async def start(self) -> None:
        with suppress(DBusError):  # It may run without the bus's help.
            await self._ask_bus("StartServiceByName", "su", _POLKIT, 0)
        self._polkitd = await self._ask_bus("GetNameOwner", "s", _POLKIT)
        rules = [
            f"type=method_call,sender={self._polkitd},member=BeginAuthentication",
            f"type=method_return,destination={self._polkitd}",
            f"type=error,destination={self._polkitd}",
            f"type=method_call,sender={self._asking.unique_name},member=ListNames",
            f"type=signal,sender={BUS_NAME},member=NameOwnerChanged,arg0={_POLKIT}",
        ]
        self._monitoring.add_message_handler(self._seen)
        service, path, interface = BUS_ITSELF
        become = (f"{interface}.Monitoring", "BecomeMonitor", "asu", rules, 0)
        await call(self._monitoring, service, path, *become)
        for name in await self._connections():
            with suppress(DBusError):  # It has just gone.
                if await self._ask_bus("GetConnectionUnixUser", "s", name) >= _FIRST_USER_UID:
                    self._unseen.add(name)

    async def purpose(self) -> str:
        connected = await self._connections()
        self._open = {serial: c for serial, c in self._open.items() if c.agent in connected}
        if len(self._open) != 1 or self._unseen & connected:
            return ""
        (only,) = self._open.values()
        command = origin.command_of(only.caller_pid) if only.action == _PKEXEC else ""
        return f"pkexec {command}" if command else only.action

    async def _connections(self) -> set[str]:
        """It returns only once the monitor has seen this very call, and so all that came before."""
        message = Message(*BUS_ITSELF, "ListNames")
        message.serial = self._asking.next_serial()
        seen = asyncio.Event()
        self._awaited[message.serial] = seen
        try:
            reply = await self._asking.call(message)
            await seen.wait()
        finally:
            del self._awaited[message.serial]
        return {name for name in reply.body[0] if name.startswith(":")}

    async def _ask_bus(self, *method: Any) -> Any:
        return (await call(self._asking, *BUS_ITSELF, *method))[0]

    def _seen(self, message: Message) -> bool:
        """True keeps dbus-fast from answering, for which the bus would drop a monitor."""
        if message.destination == self._monitoring.unique_name:
            return False
        if message.member == "NameOwnerChanged":
            self._monitoring.disconnect()  # systemd starts this again, for the new polkitd.
        elif message.sender == self._asking.unique_name:
            if seen := self._awaited.get(message.serial):
                seen.set()
        elif message.message_type is MessageType.METHOD_CALL:
            action, _, _, details, *_ = message.body
            caller_pid = int(details.get("polkit.caller-pid", 0))
            self._open[message.serial] = _OpenCall(message.destination or "", action, caller_pid)
        else:
            answered = self._open.get(message.reply_serial)
            if answered and answered.agent == message.sender:
                del self._open[message.reply_serial]
        return True


async def serve(path: str) -> None:
    monitoring = await system_bus()
    monitor = Monitor(await system_bus(), monitoring)
    await monitor.start()

    async def answer(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError):
            async with asyncio.timeout(_PATIENCE_S):
                await reader.readline()
                writer.write(f"{await monitor.purpose()}\n".encode())
        writer.close()

    os.umask(0o117)  # The unit's group is the daemon's.
    async with await asyncio.start_unix_server(answer, path):
        await monitoring.wait_for_disconnect()
    sys.exit("polkitd has ended")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--socket", default="/run/heartauth/polkit.sock")
    asyncio.run(serve(parser.parse_args().socket))
