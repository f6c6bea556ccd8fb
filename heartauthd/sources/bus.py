"""Calls and signals on the D-Bus system bus, each bounded in time."""

import asyncio
from collections.abc import Callable
from typing import Any

from dbus_fast import BusType, Message, MessageType
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

_CALL_S = 5.0
_DBUS = "org.freedesktop.DBus"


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
    async with asyncio.timeout(timeout_s):
        reply = await bus.call(message)
    if reply is None:
        raise EOFError("the bus connection closed")
    if reply.message_type is MessageType.ERROR:
        raise DBusError(reply.error_name or "", str(reply.body[0]) if reply.body else "")
    return list(reply.body)


async def watch(
    bus: MessageBus, sender: str, member: str, callback: Callable[[list[Any]], None]
) -> None:
    """Call back on each broadcast of a signal. The bus vouches for the sender of those alone."""

    def received(message: Message) -> None:
        broadcast = message.message_type is MessageType.SIGNAL and not message.destination
        if broadcast and message.member == member:
            callback(list(message.body))

    bus.add_message_handler(received)
    rule = f"type='signal',sender='{sender}',member='{member}'"
    await call(bus, _DBUS, "/org/freedesktop/DBus", _DBUS, "AddMatch", "s", rule)


async def watch_owner(bus: MessageBus, name: str, on_exit: Callable[[], None]) -> None:
    def changed(body: list[Any]) -> None:
        if body[0] == name and body[1]:
            on_exit()

    await watch(bus, _DBUS, "NameOwnerChanged", changed)
