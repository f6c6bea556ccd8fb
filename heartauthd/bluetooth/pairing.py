"""Pairs a device, and answers BlueZ's questions meanwhile."""

import asyncio
import re
from contextlib import suppress
from dataclasses import replace

from dbus_fast import Message, MessageType
from dbus_fast.errors import DBusError

from heartauthd.bluetooth.bluez import DEVICE, SERVICE, BlueZ, bonded, rotates
from heartauthd.bluetooth.discovery import Sighting, sighting_of
from heartauthd.bluetooth.errors import PairingFailed, in_words
from heartauthd.common.bus import call
from heartauthd.common.errors import BadInput, HeartauthError, Unavailable
from heartauthd.common.results import Ask, Question

_PAIR_S, _PAIR_WITH_PASSKEY_S = 30.0, 60.0
_PATH = "/org/heartauth/agent"
_MANAGER = (SERVICE, "/org/bluez", "org.bluez.AgentManager1")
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
_CANNOT_WORK = (
    "heartauth cannot find such a device again. Put it in its pairing mode, accept the request on "
    "its screen, and try again, or use another device."
)


async def pair_if_needed(
    bluez: BlueZ, seen: Sighting, label: str, is_wanted: bool, ask: Ask | None
) -> Sighting:
    """Pairing reveals the lasting address of a device that rotates its own."""
    known = await bluez.device(seen.path)
    if bonded(known) or not (is_wanted or rotates(known)):
        return seen
    cause = f"{label} changes its address"
    try:
        await bluez.prefer_low_energy(seen.path, known)
        await _Agent(bluez, seen.path, label, ask).pair()
    except Unavailable as error:
        if rotates(known):
            raise Unavailable(f"{cause}, and {error.cause}", _CANNOT_WORK) from error
        raise PairingFailed(error.cause, error.remedy) from error
    known = await bluez.device(seen.path) or known
    if rotates(known):
        await bluez.forget(seen.path)
        raise Unavailable(f"{cause}, and reveals no lasting one when paired", _CANNOT_WORK)
    return replace(sighting_of(seen.path, known), rssi=seen.rssi)


class _Agent:
    """BlueZ asks the agent of the connection that called Pair, so no desktop is needed.

    With someone to `ask`, it can also give a passkey.
    """

    def __init__(self, bluez: BlueZ, path: str, label: str, ask: Ask | None) -> None:
        self._bluez, self._path, self._label, self._ask = bluez, path, label, ask
        self._asking: asyncio.Task[None] | None = None
        self._refusal: HeartauthError | None = None
        self._was_typed = False

    async def pair(self) -> None:
        try:
            await self._request_pairing()
        except (DBusError, TimeoutError) as error:
            if bonded(await self._bluez.device(self._path)):
                return
            with suppress(DBusError, TimeoutError):  # Else the next try finds it in progress.
                await call(self._bluez.bus, SERVICE, self._path, DEVICE, "CancelPairing")
            raise self._explain(error) from error

    async def _request_pairing(self) -> None:
        bus = self._bluez.bus
        capability = "KeyboardOnly" if self._ask else "NoInputNoOutput"
        timeout_s = _PAIR_WITH_PASSKEY_S if self._ask else _PAIR_S
        bus.add_message_handler(self._answer)
        try:
            with suppress(DBusError):  # Without it, the desktop's agent may still do.
                await call(bus, *_MANAGER, "RegisterAgent", "os", _PATH, capability)
            await call(bus, SERVICE, self._path, DEVICE, "Pair", timeout_s=timeout_s)
        finally:
            bus.remove_message_handler(self._answer)
            if self._asking:
                self._asking.cancel()
            with suppress(DBusError, TimeoutError):
                await call(bus, *_MANAGER, "UnregisterAgent", "o", _PATH)

    def _answer(self, message: Message) -> Message | bool | None:
        if message.message_type is not MessageType.METHOD_CALL or message.path != _PATH:
            return None
        is_ours = message.body[:1] == [self._path]
        if is_ours and self._ask and message.member == "RequestPasskey" and not self._asking:
            self._asking = asyncio.create_task(self._give_passkey(message, self._ask))
            return True
        consent = is_ours and message.member in _CONSENTS
        if consent or message.member in ("Release", "Cancel"):
            return Message.new_method_return(message)
        return _rejection(message)

    async def _give_passkey(self, message: Message, ask: Ask) -> None:
        prompt = f"Type the six digits of the passkey in the settings of {self._label}:"
        try:
            digits = "".join((await ask(Question("passkey", prompt))).split())
            if not re.fullmatch("[0-9]{6}", digits):
                raise BadInput("no passkey of six digits was typed", "Run the command again.")
            self._was_typed = True
            reply = Message.new_method_return(message, "u", [int(digits)])
        except HeartauthError as error:
            self._refusal, reply = error, _rejection(message)
        self._bluez.bus.send(reply)

    def _explain(self, error: Exception) -> HeartauthError:
        if self._refusal:
            return self._refusal
        failed = f"pairing with {self._label} failed"
        if self._asking:
            why = "was wrong" if self._was_typed else "was not typed within 30 s"
            return Unavailable(f"{failed}: the passkey {why}", "Run the command again.")
        said = in_words(error)
        why = next((why for mark, why in _REFUSALS.items() if mark in said.lower()), said)
        if self._ask:
            hint = "If it has a whitelist of devices, turn that off meanwhile."
        else:
            hint = "Accept the request if it has a screen. A reset clears its bonds."
        remedy = f"Wear it, disconnect it from phones, and retry. {hint}"
        return Unavailable(f"{failed}: {why}", remedy)


def _rejection(message: Message) -> Message:
    return Message.new_error(message, "org.bluez.Error.Rejected", "not the pairing that was asked")
