"""Calls and signals on the D-Bus system bus, each bounded in time."""

import asyncio
from collections.abc import Callable, Collection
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
    return list((await _reply(bus, message, timeout_s)).body)


async def acquire(
    bus: MessageBus, service: str, path: str, interface: str, member: str
) -> tuple[int, int]:
    """For a method without options that returns a file descriptor and a number."""
    message = Message(service, path, interface, member, signature="a{sv}", body=[{}])
    reply = await _reply(bus, message, _CALL_S)
    return reply.unix_fds[reply.body[0]], reply.body[1]


async def _reply(bus: MessageBus, message: Message, timeout_s: float) -> Message:
    async with asyncio.timeout(timeout_s):
        reply = await bus.call(message)
    if reply is None:
        raise EOFError("the bus connection closed")
    if reply.message_type is MessageType.ERROR:
        raise DBusError(reply.error_name or "", str(reply.body[0]) if reply.body else "")
    return reply


async def watch(
    bus: MessageBus, sender: str, member: str, callback: Callable[[list[Any]], None]
) -> None:
    await _watch(bus, sender, member, "", lambda message: callback(list(message.body)))


async def watch_paths(
    bus: MessageBus, sender: str, member: str, callback: Callable[[str], None]
) -> None:
    """Call back with the path of the object that sent the signal."""
    await _watch(bus, sender, member, "", lambda message: callback(message.path or ""))


async def watch_object(
    bus: MessageBus, sender: str, path: str, member: str, callback: Callable[[list[Any]], None]
) -> None:
    def received(message: Message) -> None:
        if message.path == path:
            callback(list(message.body))

    await _watch(bus, sender, member, f",path='{path}'", received)


async def watch_properties(
    bus: MessageBus, sender: str, interface: str, callback: Callable[[str, Collection[str]], None]
) -> None:
    """Call back with an object's path, and the names of the properties that have changed."""

    def changed(message: Message) -> None:
        if message.body[0] == interface:
            callback(message.path or "", message.body[1])

    await _watch(bus, sender, "PropertiesChanged", f",arg0='{interface}'", changed)


async def _watch(
    bus: MessageBus, sender: str, member: str, more: str, callback: Callable[[Message], None]
) -> None:
    """Call back on each broadcast of a signal. The bus vouches for the sender of those alone."""

    def received(message: Message) -> None:
        broadcast = message.message_type is MessageType.SIGNAL and not message.destination
        if broadcast and message.member == member:
            callback(message)

    bus.add_message_handler(received)
    rule = f"type='signal',sender='{sender}',member='{member}'{more}"
    await call(bus, *BUS_ITSELF, "AddMatch", "s", rule)


async def watch_owner(bus: MessageBus, name: str, on_exit: Callable[[], None]) -> None:
    def changed(body: list[Any]) -> None:
        if body[0] == name and body[1]:
            on_exit()

    await watch(bus, BUS_NAME, "NameOwnerChanged", changed)
