"""The GATT client of one link: it connects, subscribes, disconnects, and tells why the link failed.

BlueZ is asked to connect here and not by bleak, which tries again without a pause after the very
error that a forgotten bond gives, and hides that error behind a timeout.

Before 5.84, BlueZ never answers an AcquireNotify that the device refuses or that loses its link.
It then refuses every subscription to that characteristic, and both StopNotify and removing the
device use freed memory (src/gatt-client.c, mended in 476ae809a). StartNotify fails cleanly,
so it is tried first there. It shows what it receives to every user, so it is tried on the battery
level in place of a characteristic that carries signal.
"""

import asyncio
import logging
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager, nullcontext, suppress
from enum import IntEnum, auto
from functools import partial
from math import inf
from typing import Any, TypeVar

from bleak import BleakClient
from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.exc import BleakCharacteristicNotFoundError, BleakDBusError, BleakError
from bleak.uuids import normalize_uuid_16
from dbus_fast import Message
from dbus_fast.errors import DBusError

from heartauthd.bluetooth import errors
from heartauthd.bluetooth.bluez import CHARACTERISTIC, SERVICE, BlueZ, announces_classic, bonded
from heartauthd.bluetooth.discovery import Sighting
from heartauthd.bluetooth.event_queue import WENT_AWAY, EventQueue
from heartauthd.bluetooth.profiles import Profile
from heartauthd.bluetooth.trace import Trace
from heartauthd.brokers.asking import Strength
from heartauthd.common.bus import reply_to, system_bus
from heartauthd.common.errors import LinkLost, Unavailable

BATTERY_LEVEL = normalize_uuid_16(0x2A19)
_CONNECT_S, _CONNECT_UNHEARD_S = 15.0, 4.0
_DISCONNECT_S = 4.0  # BlueZ waits about 2 s before it ends a link.
# A Polar can refuse requests in its first seconds.
_RETRY_FOR_S, _RETRY_EVERY_S = 10.0, 0.5
# A device has 30 s to answer. After that, BlueZ ends the link.
_ANSWER_S = 32.0
# A link that has lasted so long has worked, even if the device only rested on it.
_SETTLED_S = 40.0
_WEAK_DBM = -85  # Below this, links fail by themselves.
_SAFE_ACQUIRE_VERSION = (5, 84)
_IN_USE = ("org.bluez.Error.InProgress", "org.bluez.Error.NotPermitted")
_ATT_HEADER_BYTES, _MIN_PACKET_BYTES = 3, 20
# BlueZ gives these from 5.83.
_DISCONNECT_REASONS = {
    "Timeout": ("it is out of range or switched off", "Wear it near this machine, and charge it."),
    "Remote": ("it ended the link itself", "Check that it is worn, and that no phone has it."),
    "Local": ("this machine ended the link", "Close other programs that use the device."),
    "Suspend": ("the machine went to sleep", "It is connected again when the machine wakes."),
}
_FORGOTTEN = "If it was reset, run `bluetoothctl remove {}` and then `sudo heartauth enroll --add`."
# Addresses at which BlueZ's own Connect has failed, and a link made for it has not.
_dual_mode: set[str] = set()
Notified = Callable[[bytes], None]
Write = Callable[[bytes], Awaitable[None]]
T = TypeVar("T")
log = logging.getLogger(__name__)


class Progress(IntEnum):
    """How far a link has come. It keeps that after it has ended."""

    CONNECTING = auto()
    LINK_UP = auto()  # BlueZ has reported a link, and has not yet answered Connect.
    DISCOVERING = auto()
    READY = auto()


class Client(BleakClient):
    """What the device sends goes to `events`, and `gone` is set when the link ends.

    `was_connected` if another program had the device connected before us. `tries_unpaired` for a
    watch that may turn out to want pairing, which only a subscription to its heart rate shows.
    """

    def __init__(
        self,
        bluez: BlueZ,
        adapter: Strength,
        seen: Sighting,
        profile: Profile,
        trace: Trace,
        was_connected: bool,
        tries_unpaired: bool,
    ) -> None:
        super().__init__(seen.device, lambda _: self._ended(), timeout=_CONNECT_S)
        self.seen, self.profile, self.trace = seen, profile, trace
        self.label = profile.label(seen.address)
        self.events = EventQueue(self.label, profile.quirks.stall_s, profile.quirks.first_data_s)
        self.tries_unpaired = tries_unpaired
        self.progress = Progress.CONNECTING
        self.gone = asyncio.Event()
        self._bluez, self._adapter, self._was_connected = bluez, adapter, was_connected
        # What `explain` goes by.
        self._is_bonded = False
        self._refusals_before: int | None = None
        self._disconnect_reason: str | None = None
        self._ready_at = inf
        # For BlueZ before 5.84. None if its version is not known.
        self._is_old_bluez: bool | None = None
        self._subscribing = asyncio.Lock()
        self._subscribed: set[str] = set()
        self._has_shown_signal = False

    # Connecting.

    async def open(self) -> None:
        """Whatever comes of it, `close` must follow."""
        bluez, path = self._bluez, self.seen.path
        stopped = ("was lost when BlueZ stopped", "See `systemctl status bluetooth`.")
        await bluez.on_exit(lambda: self.events.fail(*stopped))
        await bluez.on_link(path, self._link_changed, self._note_reason)
        known = await bluez.device(path)
        self.trace.note_traits(known)
        self._is_bonded = bonded(known)
        if self._is_bonded:
            self._refusals_before = await self._adapter.refusals()
        if version := await bluez.version():
            self._is_old_bluez = version < _SAFE_ACQUIRE_VERSION
        if not known.get("Connected"):
            with self.trace.stage("connect"):
                await self._connect_low_energy(known)
        self._link_changed(True)
        self.progress = Progress.DISCOVERING
        with self.trace.stage("discover the services"):
            await self.while_linked(self.connect())
        self.progress, self._ready_at = Progress.READY, time.monotonic()

    async def close(self) -> None:
        """Disconnect also ends a try that is pending, and keeps BlueZ from connecting by itself."""
        if self.events.dropped_frames:
            log.warning("dropped %d unreadable frames", self.events.dropped_frames)
        bleak_disconnects = self.is_connected
        if self.progress >= Progress.DISCOVERING:
            with suppress(Exception):  # Whatever went wrong, the link is being given up.
                await asyncio.wait_for(self.disconnect(), _DISCONNECT_S)
        if not bleak_disconnects:
            await self._bluez.disconnect(self.seen.path)
        if self._has_shown_signal:
            with suppress(Unavailable, *errors.BUS_ERRORS):
                if not bonded(await self._bluez.device(self.seen.path)):
                    await self._bluez.forget(self.seen.path)  # BlueZ would go on showing the value.

    def _link_changed(self, is_connected: bool) -> None:
        if is_connected:
            self.progress = max(self.progress, Progress.LINK_UP)
            self.trace.journey.came_up = True
        elif self.progress >= Progress.DISCOVERING:
            self._ended()

    def _note_reason(self, reason: str) -> None:
        self._disconnect_reason = reason

    def _ended(self) -> None:
        self.gone.set()
        self.events.fail(WENT_AWAY)

    async def _connect_low_energy(self, known: dict[str, Any]) -> None:
        """BlueZ tries classic Bluetooth on a public address that announces it, unless it can be
        told otherwise. Such a device gets its link from Linux, and BlueZ takes that over."""
        address, path = self.seen.address, self.seen.path
        limit_s = _CONNECT_UNHEARD_S if self.seen.unheard else _CONNECT_S
        prefers_low_energy = await self._bluez.prefer_low_energy(path, known)
        if prefers_low_energy or known.get("AddressType") != "public":
            await self._bluez.connect(path, limit_s)
            return
        is_dual_mode = address in _dual_mode or announces_classic(known)
        if is_dual_mode and await self._connect_through_linux(limit_s):
            return
        try:
            await self._bluez.connect(path, limit_s)
        except errors.BUS_ERRORS as error:
            if self.seen.unheard or not self._may_have_tried_classic(error):
                raise
            await self._bluez.disconnect(path)
            if is_dual_mode:
                raise errors.dual_mode(self.label) from error
            if not await self._connect_through_linux(limit_s):
                raise
            _dual_mode.add(address)

    def _may_have_tried_classic(self, error: Exception) -> bool:
        """BlueZ 5.66 never answers if its classic try fails on a device that has no bond."""
        fault = errors.translate(error, self.label)
        is_silent = isinstance(fault, errors.NoAnswer) and not self._is_bonded
        return is_silent or isinstance(fault, errors.DualMode)

    async def _connect_through_linux(self, limit_s: float) -> bool:
        """False if there is no way to."""
        own = await self._bluez.adapter_address(self.seen.path)
        async with self._adapter.linking(own, self.seen.address) as is_linking:
            if is_linking:
                with self.trace.stage("ask Linux for an LE link"):
                    async with asyncio.timeout(limit_s):
                        # BlueZ may have dropped its object, and then makes one that is connected.
                        while not await self._bluez.is_connected(self.seen.path):  # noqa: ASYNC110
                            await asyncio.sleep(0.1)
        return is_linking

    # Characteristics.

    def find(self, uuid: str | None) -> BleakGATTCharacteristic | None:
        return self.services.get_characteristic(uuid) if uuid else None

    async def while_linked(self, work: Awaitable[T]) -> T:
        """BlueZ leaves some calls unanswered when their link ends."""
        working, gone = asyncio.ensure_future(work), asyncio.ensure_future(self.gone.wait())
        try:
            await asyncio.wait([working, gone], return_when=asyncio.FIRST_COMPLETED)
            if not working.done():
                raise BleakError("Not connected")
            return working.result()
        finally:
            working.cancel()
            gone.cancel()
            await asyncio.gather(working, gone, return_exceptions=True)

    @asynccontextmanager
    async def subscription(
        self, uuid: str, notified: Notified, is_quiet: bool = False
    ) -> AsyncIterator[None]:
        """Through a private socket. `is_quiet` if it sends no signal until it is asked to."""
        characteristic = self.find(uuid)
        if characteristic and "NotifyAcquired" not in characteristic.obj[1]:
            raise Unavailable(
                f"{self.address} sends indications, which BlueZ would show to every local user",
                "Check its profile: the characteristic must offer notifications.",
            )
        try:
            await self.subscribe(uuid, notified, is_private=True, is_quiet=is_quiet)
        except BleakDBusError as error:
            if error.dbus_error not in _IN_USE or "paired" in str(error):
                raise
            raise errors.InUse(self.address, "listening to") from error
        try:
            yield
        finally:
            with suppress(BleakError, OSError, EOFError):
                await self.stop_notify(uuid)

    async def subscribe(
        self, uuid: str, notified: Notified, is_private: bool = False, is_quiet: bool = False
    ) -> None:
        """Unless it `is_private`, BlueZ shows each value to every local user."""
        name = _short_name(uuid)
        count = self.trace.counter(name)

        def received(_characteristic: object, data: bytearray) -> None:
            count(len(data))
            notified(bytes(data))

        start = partial(self.start_notify, uuid, received)
        if is_private:
            start = partial(start, bluez={"use_start_notify": False})
        try:
            async with self._subscribing if self._is_old_bluez else nullcontext():
                if self._is_old_bluez and is_private:
                    await self._probe(uuid, is_quiet)
                await self._retry(f"subscribe to {name}", start)
                self._subscribed.add(name)
        except BleakError as error:
            # Another program's subscription would have ended with the last link.
            is_leftover = not self._was_connected and name not in self._subscribed
            if self._is_old_bluez is not False and is_leftover and "Notify acquired" in str(error):
                raise errors.subscription_lost(self.label) from error
            raise

    async def _probe(self, uuid: str, is_quiet: bool) -> None:
        """Waits until the device accepts subscriptions, as far as that can be told."""
        may_show_signal = self.tries_unpaired and not self._is_bonded
        if not (is_quiet or may_show_signal):
            battery = self.find(BATTERY_LEVEL)
            if self._subscribed or not battery or "notify" not in battery.properties:
                return
            uuid = BATTERY_LEVEL

        def received(_characteristic: object, _data: bytearray) -> None:
            self._has_shown_signal |= may_show_signal

        start = partial(self.start_notify, uuid, received)
        await self._retry(f"try a subscription to {_short_name(uuid)}", start)
        await self.while_linked(self.stop_notify(uuid))

    async def _retry(self, stage: str, request: Callable[[], Awaitable[None]]) -> None:
        until = time.monotonic() + _RETRY_FOR_S
        while True:
            try:
                with self.trace.stage(stage):
                    async with asyncio.timeout(_ANSWER_S):
                        return await self.while_linked(request())
            except BleakError as error:
                if not errors.is_transient(error) or time.monotonic() >= until:
                    raise
            await asyncio.sleep(_RETRY_EVERY_S)

    @asynccontextmanager
    async def sole_writer(self, uuid: str) -> AsyncIterator[Write]:
        """While a socket from AcquireWrite is open, BlueZ refuses everyone else's writes."""
        characteristic = self.find(uuid)
        if characteristic is None:
            raise BleakCharacteristicNotFoundError(uuid)
        method = (SERVICE, characteristic.obj[0], CHARACTERISTIC, "AcquireWrite")
        request = Message(*method, signature="a{sv}", body=[{}])
        bus = await system_bus(pass_descriptors=True)
        with ExitStack() as stack:
            stack.callback(bus.disconnect)
            try:
                reply = await reply_to(bus, request)
            except DBusError as error:
                if error.type in _IN_USE:
                    raise errors.InUse(self.address, "writing to") from error
                raise
            index, mtu = reply.body
            size = max(mtu - _ATT_HEADER_BYTES, _MIN_PACKET_BYTES)
            pipe = stack.enter_context(socket.socket(fileno=reply.unix_fds[index]))
            pipe.setblocking(False)

            async def write(data: bytes) -> None:
                for at in range(0, len(data), size):
                    await asyncio.get_running_loop().sock_sendall(pipe, data[at : at + size])

            yield write

    # Why the link failed.

    async def explain(self, error: Unavailable, has_streamed: bool) -> Unavailable:
        """The error, with all that is known of its cause. Only here is a bond found forgotten."""
        if not isinstance(error, LinkLost | errors.NeedsPairing | errors.DualMode):
            return error
        has_worked = has_streamed or time.monotonic() - self._ready_at > _SETTLED_S
        if not has_worked and self._is_bonded and await self._keys_were_refused(error):
            return errors.KeysRefused(self.label, error, is_certain=True)
        if self.seen.unheard and self.progress is Progress.CONNECTING:
            return self.seen.unheard
        if not isinstance(error, LinkLost):
            return error
        if not has_worked and (rssi := self.seen.rssi) is not None and rssi <= _WEAK_DBM:
            cause = f"{error.cause}, and its signal is weak ({rssi} dBm)"
            return type(error)(cause, "Bring it closer to the machine.")
        failed_later = has_worked and not error.cause.endswith(WENT_AWAY)
        if failed_later or isinstance(error, errors.NoAnswer):
            return error  # We end such a link ourselves, so BlueZ's reason tells nothing.
        if self._disconnect_reason in _DISCONNECT_REASONS:
            why, remedy = _DISCONNECT_REASONS[self._disconnect_reason]
            return type(error)(f"{error.cause}: {why}", remedy)
        return error if has_worked else self._suspect_the_bond(error)

    async def _keys_were_refused(self, error: Unavailable) -> bool:
        if isinstance(error, errors.NeedsPairing) or self._disconnect_reason == "Authentication":
            return True
        # The count is of all devices. Keys are refused before a link has its services.
        if self._refusals_before is None or self.progress in (Progress.CONNECTING, Progress.READY):
            return False
        return (await self._adapter.refusals() or 0) > self._refusals_before

    def _suspect_the_bond(self, error: LinkLost) -> Unavailable:
        """For when neither BlueZ nor the adapter can say whether the keys were refused."""
        has_no_evidence = self._refusals_before is None and self._disconnect_reason is None
        dropped_at_once = isinstance(error, errors.Dropped) and self.progress is Progress.LINK_UP
        if not (self._is_bonded and has_no_evidence and dropped_at_once):
            return error
        if error.__cause__ and "abort-by-remote" in errors.in_words(error.__cause__):
            return errors.KeysRefused(self.label, error, is_certain=False)
        return errors.Dropped(error.cause, f"{error.remedy} {_FORGOTTEN.format(self.seen.address)}")


def _short_name(uuid: str) -> str:
    """The first part of a UUID, which is all that differs within one service."""
    return uuid.lower()[:8].removeprefix("0000")
