"""A wearable that is connected: checks its services, and starts and stops its streams."""

import asyncio
import importlib
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace
from typing import Protocol, cast

from bleak import BleakClient

from heartauthd.bluetooth import angel, faults, heart_rate, polar, standard
from heartauthd.bluetooth.diary import Diary
from heartauthd.bluetooth.faults import PAIR, bluetooth_errors
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.bluetooth.profiles import LOCK_ONLY, Profile
from heartauthd.common.errors import LinkLost, Unavailable
from heartauthd.common.keyholder import KeyHolder
from heartauthd.common.results import Ask
from heartauthd.signals.samples import Device, Sensor
from heartauthd.sources.source import Stream

_PROTOCOLS = {"angel": angel.stream, "polar": polar.stream, "heart-rate": heart_rate.stream}
_START_S = 90.0  # A Polar may take 30 s over one answer.
_UPDATE = "Update its firmware with the maker's app."


class Conversation(KeyHolder, Protocol):
    # What the machine must store with the device, to be trusted on the next link.
    secret: bytes


class WatchPackage(Protocol):
    """The module `keyholder`, in the package that a watch's profile names as its protocol."""

    async def knock(self, client: BleakClient, profile: Profile) -> None:
        """Raises if the watch must be paired before it can be spoken to."""

    def converse(
        self,
        client: BleakClient,
        profile: Profile,
        inbox: Inbox,
        secret: bytes | None,
        may_set_up: bool,
        ask: Ask | None,
    ) -> AbstractAsyncContextManager[Conversation]:
        """Authenticates the watch, or else sets it up, and puts its signal in the inbox."""


class NoService(Unavailable):
    """It lacks its profile's service. `broadcasts` if it could still be a lock-only device."""

    broadcasts = False


class Link:
    """A connected device. Until it is asked to stream, `inbox` has only battery and contact."""

    def __init__(
        self,
        client: BleakClient,
        profile: Profile,
        device: Device,
        inbox: Inbox,
        diary: Diary | None = None,
    ) -> None:
        self.profile, self.device, self.inbox = profile, device, inbox
        self.label = f"{profile.model} {device.address}"
        self.skin = standard.SkinSign(inbox, profile.quirks.contact_reliable)
        self.has_streamed = False
        self._client, self._diary = client, diary or Diary()

    @asynccontextmanager
    async def streaming(
        self, may_set_up: bool = False, ask: Ask | None = None
    ) -> AsyncIterator[Stream]:
        profile, heart, keeper = self.profile, self.profile.heart, None
        async with AsyncExitStack() as stack:
            stack.callback(self.inbox.expect_nothing)
            if profile.can.keeps_wear:
                ends = (self._client, profile, self.inbox)
                conversing = self._watch.converse(*ends, self.device.secret, may_set_up, ask)
                # It limits each of its own waits, and a set-up waits for a person.
                async with self._starting("start the streams", limit_s=None):
                    has_motion, keeper = True, await stack.enter_async_context(conversing)
                self.device = replace(self.device, secret=keeper.secret)
            else:
                streams = _PROTOCOLS[profile.protocol](self._client, profile, self.inbox)
                async with self._starting("start the streams"):
                    has_motion = await stack.enter_async_context(streams)
            gate, self.has_streamed = profile.gate.bounds(), True
            sensor = Sensor(self.label, heart.kind, heart.channels, has_motion, gate, self.device)
            yield Stream(replace(sensor, keeps_wear=bool(keeper)), self.inbox, True, keeper)

    async def knock(self) -> None:
        async with self._starting("see whether it must be paired"):
            await self._watch.knock(self._client, self.profile)

    @property
    def _watch(self) -> WatchPackage:
        name = f"heartauthd.bluetooth.{self.profile.protocol}.keyholder"
        return cast(WatchPackage, importlib.import_module(name))

    async def greet(self, stack: AsyncExitStack) -> None:
        client, gatt = self._client, self.profile.gatt
        async with self._starting("check the services"):
            needed = [uuid for uuid in (gatt.data, gatt.control) if uuid]
            if not all(client.services.get_characteristic(uuid) for uuid in needed):
                raise await self._no_service()
        if not self.profile.can.keeps_wear:  # An app of the owner's may offer those services.
            extras = asyncio.create_task(self._follow_extras())
            stack.push_async_callback(asyncio.wait, [extras])
            stack.callback(extras.cancel)

    async def _follow_extras(self) -> None:
        """Beside the streams, so that nothing optional can delay them or cost the link."""
        client = self._client
        with suppress(*faults.FOREIGN):
            async with AsyncExitStack() as stack:
                self._diary.journey.firmware = await standard.firmware_version(client)
                await standard.follow_battery(client, self.inbox)
                if self.profile.can.gives_waveform:
                    await self.skin.follow(client, stack)
                await asyncio.Event().wait()

    async def _no_service(self) -> NoService:
        if not self.profile.can.gives_waveform:
            remedy = (
                "Turn the broadcast on. Other devices need --profile; see `heartauth profiles`."
            )
            return NoService(f"{self.device.address} does not broadcast a heart rate", remedy)
        version, remedy = await standard.firmware_version(self._client), _UPDATE
        if rate := self._client.services.get_characteristic(standard.HEART_RATE_MEASUREMENT):
            remedy += f" To use it for the lock alone, add --profile {LOCK_ONLY}."
        error = NoService(f"{self.label} has no measurement service (firmware {version})", remedy)
        error.broadcasts = rate is not None
        return error

    @asynccontextmanager
    async def _starting(self, stage: str, limit_s: float | None = _START_S) -> AsyncIterator[None]:
        try:
            with self._diary.stage(stage), bluetooth_errors(self.label):
                async with asyncio.timeout(limit_s):
                    yield
        except LinkLost as error:
            if self.profile.pairing and not self.device.bonded and not self._client.is_connected:
                cause = f"{self.label} dropped the link when asked to stream"
                raise Unavailable(cause, PAIR) from error
            raise
