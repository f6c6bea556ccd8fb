"""Answers BlueZ's questions while one device is being paired."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

from dbus_fast import Message, MessageType
from dbus_fast.aio import MessageBus
from dbus_fast.errors import DBusError

from heartauthd.bluetooth.faults import gist
from heartauthd.common.bus import call
from heartauthd.common.errors import HeartauthError, Unavailable

_PATH = "/org/heartauth/agent"
_MANAGER = ("org.bluez", "/org/bluez", "org.bluez.AgentManager1")
# Just Works pairing asks these of an agent. A device with no display or keys can do no more.
_CONSENTS = ("RequestAuthorization", "RequestConfirmation", "AuthorizeService")
_REFUSALS = {
    "authentication rejected": "it does not accept pairing just now",
    "authentication failed": "it refused, or wants a passkey",
    "authentication canceled": "it broke the pairing off",
    "authentication timeout": "it did not finish the pairing in time",
    "connection attempt failed": "no link could be made",
    "in progress": "another program is pairing with it",
}
Passkey = Callable[[], Awaitable[int]]


class Agent:
    def __init__(self, bus: MessageBus, device: str, passkey: Passkey | None) -> None:
        self._bus, self._device, self._passkey = bus, device, passkey
        self._asking: asyncio.Task[None] | None = None
        self._refusal: HeartauthError | None = None
        self._typed = False

    @asynccontextmanager
    async def registered(self) -> AsyncIterator[None]:
        capability = "KeyboardOnly" if self._passkey else "NoInputNoOutput"
        self._bus.add_message_handler(self._called)
        try:
            with suppress(DBusError):  # Without it, the desktop's agent may still do.
                await call(self._bus, *_MANAGER, "RegisterAgent", "os", _PATH, capability)
            yield
        finally:
            self._bus.remove_message_handler(self._called)
            if self._asking:
                self._asking.cancel()
            with suppress(DBusError, TimeoutError):
                await call(self._bus, *_MANAGER, "UnregisterAgent", "o", _PATH)

    def fault(self, label: str, error: Exception) -> HeartauthError:
        """Why the pairing failed."""
        if self._refusal:
            return self._refusal
        if self._asking:
            why = "was wrong" if self._typed else "was not typed within 30 s"
            cause = f"pairing with {label} failed: the passkey {why}"
            return Unavailable(cause, "Run the command again.")
        return Unavailable(
            f"pairing with {label} failed: {_why(error)}",
            "Wear it, disconnect it from phones, and retry. "
            + (
                "If it has a whitelist of devices, turn that off meanwhile."
                if self._passkey
                else "Accept the request if it has a screen. A reset clears its bonds."
            ),
        )

    def _called(self, message: Message) -> Message | bool | None:
        if message.message_type is not MessageType.METHOD_CALL or message.path != _PATH:
            return None
        is_ours = message.body[:1] == [self._device]
        if is_ours and self._passkey and message.member == "RequestPasskey" and not self._asking:
            self._asking = asyncio.create_task(self._enter(message, self._passkey))
            return True
        consent = is_ours and message.member in _CONSENTS
        if consent or message.member in ("Release", "Cancel"):
            return Message.new_method_return(message)
        return _rejection(message)

    async def _enter(self, message: Message, passkey: Passkey) -> None:
        try:
            reply = Message.new_method_return(message, "u", [await passkey()])
            self._typed = True
        except HeartauthError as error:
            self._refusal, reply = error, _rejection(message)
        self._bus.send(reply)


def _why(error: Exception) -> str:
    said = gist(error)
    return next((why for mark, why in _REFUSALS.items() if mark in said.lower()), said)


def _rejection(message: Message) -> Message:
    return Message.new_error(message, "org.bluez.Error.Rejected", "not the pairing that was asked")
