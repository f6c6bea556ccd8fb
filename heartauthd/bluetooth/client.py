"""bleak's client, made to bear with a device that is slow to start and with old BlueZ.

Before 5.84, BlueZ never answers an AcquireNotify that the device refuses or that loses its link.
It then refuses every subscription to that characteristic, and both StopNotify and removing the
device use freed memory (src/gatt-client.c, mended in 476ae809a). StartNotify fails cleanly,
so it is tried first there. It shows what it receives to every user, so it is tried on the battery
level in place of a characteristic that carries signal.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from functools import partial
from typing import Any, TypeVar

from bleak import BleakClient
from bleak.backends.characteristic import BleakGATTCharacteristic
from bleak.backends.device import BLEDevice
from bleak.exc import BleakError
from bleak.uuids import normalize_uuid_16

from heartauthd.bluetooth import faults
from heartauthd.bluetooth.bluez import KEEPS_SUBSCRIPTIONS, Version
from heartauthd.bluetooth.diary import Diary

CONNECT_S = 15.0
BATTERY_LEVEL = normalize_uuid_16(0x2A19)
# A Polar can refuse requests in its first seconds.
_PATIENCE_S, _AGAIN_S = 10.0, 0.5
# A device has 30 s to answer. After that, BlueZ ends the link.
_ANSWER_S = 32.0
T = TypeVar("T")


class Client(BleakClient):
    """`is_fresh` if nobody had the device connected before us. `gone` is set when the link ends.

    `is_on_trial` for an unpaired watch that may turn out to want pairing. Only a subscription to
    its heart rate shows that, and `has_shown_signal` tells whether a rate came meanwhile.
    """

    def __init__(
        self,
        device: BLEDevice,
        label: str,
        diary: Diary,
        bluez_version: Version | None,
        is_fresh: bool,
        is_on_trial: bool,
        on_gone: Callable[[], None],
    ) -> None:
        super().__init__(device, lambda _: self.ended(), timeout=CONNECT_S)
        self.diary, self.gone = diary, asyncio.Event()
        self._label, self._on_gone, self._is_fresh = label, on_gone, is_fresh
        self._is_old = bluez_version is not None and bluez_version < KEEPS_SUBSCRIPTIONS
        self._may_be_old = bluez_version is None or self._is_old
        self._is_on_trial, self.has_shown_signal = is_on_trial, False
        self._subscribed: set[str] = set()
        self._one_at_a_time = asyncio.Lock() if self._is_old else nullcontext()

    def ended(self) -> None:
        self.gone.set()
        self._on_gone()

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

    async def start_notify(self, char_specifier: Any, callback: Any, **options: Any) -> None:
        """`is_quiet` among the options is as for `private.subscription`."""
        name, is_quiet = _name_of(char_specifier), options.pop("is_quiet", False)
        is_private = options.get("bluez", {}).get("use_start_notify") is False
        count = self.diary.counter(name)

        def notified(characteristic: BleakGATTCharacteristic, data: bytearray) -> None:
            count(len(data))
            callback(characteristic, data)

        start = partial(super().start_notify, char_specifier, notified, **options)
        try:
            async with self._one_at_a_time:
                if self._is_old and is_private:
                    await self._probe(char_specifier, is_quiet)
                await self._patiently(f"subscribe to {name}", start)
                self._subscribed.add(name)
        except BleakError as error:
            # Another program's subscription would have ended with the last link.
            is_leftover = self._is_fresh and name not in self._subscribed
            if self._may_be_old and is_leftover and "Notify acquired" in str(error):
                raise faults.stuck(self._label) from error
            raise

    async def _probe(self, wanted: Any, is_quiet: bool) -> None:
        """Waits until the device accepts subscriptions, as far as that can be told."""
        if is_quiet or self._is_on_trial:
            probed = wanted
        else:
            probed = self.services.get_characteristic(BATTERY_LEVEL)
            if self._subscribed or not probed or "notify" not in probed.properties:
                return

        def heard(_characteristic: BleakGATTCharacteristic, _data: bytearray) -> None:
            self.has_shown_signal |= self._is_on_trial

        start = partial(super().start_notify, probed, heard)
        await self._patiently(f"try a subscription to {_name_of(probed)}", start)
        await self.while_linked(self.stop_notify(probed))

    async def _patiently(self, stage: str, request: Callable[[], Awaitable[None]]) -> None:
        until = time.monotonic() + _PATIENCE_S
        while True:
            try:
                with self.diary.stage(stage):
                    async with asyncio.timeout(_ANSWER_S):
                        return await self.while_linked(request())
            except BleakError as error:
                if not faults.may_pass(error) or time.monotonic() >= until:
                    raise
            await asyncio.sleep(_AGAIN_S)


def _name_of(specifier: object) -> str:
    """The first part of its UUID, which is all that differs within one service."""
    return str(getattr(specifier, "uuid", specifier)).lower()[:8].removeprefix("0000")
