"""Calls and signals on the D-Bus system bus, each bounded in time."""

import asyncio
from collections.abc import Callable
from typing import Any

from dbus_fast import BusType, Message, MessageType
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

_CALL_S = 5.0
BUS_NAME = "org.freedesktop.DBus"
# The service, path and interface of the bus's own methods.
BUS_ITSELF = (BUS_NAME, "/org/freedesktop/DBus", BUS_NAME)


async def system_bus(pass_descriptors: bool = False) -> MessageBus:
    async with asyncio.timeout(_CALL_S):
        return await MessageBus(
            bus_type=BusType.SYSTEM, negotiate_unix_fd=pass_descriptors
        ).connect()


async def call(
    bus: MessageBus,
    service: str,
    path: str,
    interface: str,
    member: str,
    signature: str = "",
    *body: object,
    timeout_s: float = _CALL_S,
) -> list[Any]:
    message = Message(service, path, interface, member, signature=signature, body=list(body))
    reply = await reply_to(bus, message, timeout_s)
    return list(reply.body)


async def reply_to(bus: MessageBus, message: Message, timeout_s: float = _CALL_S) -> Message:
    """The whole reply, for a method that returns a file descriptor."""
    async with asyncio.timeout(timeout_s):
        reply = await bus.call(message)
    if reply is None:
        raise EOFError("the bus connection closed")
    if reply.message_type is MessageType.ERROR:
        raise DBusError(reply.error_name or "", str(reply.body[0]) if reply.body else "")
    return reply


async def watch(
    bus: MessageBus,
    sender: str,
    member: str,
    callback: Callable[[Message], None],
    path: str | None = None,
    arg0: str | None = None,
) -> None:
    """Call back on each broadcast of a signal. The bus vouches for the sender of those alone.

    `path` narrows it to one object, and `arg0` to signals with that first argument.
    """

    def received(message: Message) -> None:
        if message.message_type is not MessageType.SIGNAL or message.destination:
            return
        # A handler hears all that any rule of this connection matches.
        if message.member != member or path not in (None, message.path):
            return
        if arg0 is None or message.body[0] == arg0:
            callback(message)

    bus.add_message_handler(received)
    match = {"type": "signal", "sender": sender, "member": member, "path": path, "arg0": arg0}
    rule = ",".join(f"{key}='{value}'" for key, value in match.items() if value)
    await call(bus, *BUS_ITSELF, "AddMatch", "s", rule)
