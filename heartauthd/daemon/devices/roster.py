"""One user's bound devices: keeps them in step with the store, both ways."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from msgspec import structs

from heartauthd.common.errors import HeartauthError
from heartauthd.common.status import DeviceStatus
from heartauthd.common.vocabulary import PAIR_IMPORTED, UNPAIRED, LearningDay, State
from heartauthd.daemon import clock
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.services import Services
from heartauthd.sensing.loading import load_template, reader_for
from heartauthd.sensing.senses import Senses
from heartauthd.signals.samples import Device, Window
from heartauthd.store.enrolments import Description
from heartauthd.trust import events
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Away

log = logging.getLogger(__name__)


class Roster:
    """`tell` hands an event to the `machine`, and carries out what comes of it."""

    def __init__(
        self,
        user: str,
        machine: Machine,
        services: Services,
        tell: Callable[[float, events.TrustEvent], None],
    ) -> None:
        self.devices: dict[str, BoundDevice] = {}
        self._user, self._machine, self._services, self._tell = user, machine, services, tell
        # Those that came with an import. Nothing connects to them, and the machine knows none.
        self.unpaired: list[DeviceStatus] = []
        self._descriptions: dict[str, Description] = {}

    async def follow(self, descriptions: Sequence[Description]) -> None:
        """Keep wears that go on, and drop removed devices. New ones have yet to be started."""
        self._descriptions = {d.slot: d for d in descriptions if d.sensor.device}
        self.unpaired = [_unpaired_status(d) for d in descriptions if d.unpaired]
        for address in set(self.devices) - set(self._descriptions):
            await self.devices[address].stop()
            self._tell(clock.now(), events.Unbound(address))
            del self.devices[address]
        for address, description in self._descriptions.items():
            old = self.devices.get(address)
            if old and old.device == description.sensor.device:
                await self._reload(old, description)
            else:
                await self._bind(address, description)

    async def _bind(self, address: str, description: Description) -> None:
        services, sensor = self._services, description.sensor
        heart, template = await asyncio.to_thread(
            reader_for, services.templates, description, services.config.trust.level, live=True
        )
        catalogue = services.catalogue()
        if old := self.devices.get(address):
            await old.stop()
        # With no broker, only a tap could ever show that a new wear is here, so it is assumed.
        away = Away.UNSEEN if services.strength.has_reader else None
        bound = events.Bound(address, sensor.can, template, description.desk_dbm, away)
        self._tell(clock.now(), bound)
        wearable = self._machine.wearables[address]

        def tell(now: float, sign: events.DeviceEvent) -> None:
            if self._machine.wearables.get(address) is wearable:  # It may have been bound anew.
                self._tell(now, events.FromDevice(address, sign))

        senses = Senses(wearable, heart, tell)
        assert sensor.device
        self.devices[address] = BoundDevice(
            sensor.device, senses, catalogue, services.records, services.strength, self._pinned
        )

    async def _reload(self, device: BoundDevice, description: Description) -> None:
        if heart := device.senses.heart:
            templates = self._services.templates
            loaded = await asyncio.to_thread(load_template, templates, heart, description)
            device.senses.tell(clock.now(), loaded)

    async def learn(self, address: str, windows: Sequence[Window], day: LearningDay) -> None:
        """Offer the template some signal of a vouched wear."""
        if (description := self._descriptions.get(address)) is None:
            return
        try:
            if await asyncio.to_thread(self._services.templates.offer, description, windows, day):
                why = "added a sitting from a vouched wear"
                self._services.audit.record(
                    self._user, "learned", f"{address}: {why}", device=address, reason=why
                )
            if device := self.devices.get(address):  # A candidate moves the day on too.
                await self._reload(device, description)
        except HeartauthError as error:
            log.warning("cannot learn: %s", error)

    def keep_level(self, address: str, level: float | None) -> None:
        self._amend(address, "level", lambda held: structs.replace(held, desk_dbm=level))

    def _pinned(self, before: Device, after: Device) -> None:
        def pin(held: Description) -> Description:
            pinned = structs.replace(held, sensor=replace(held.sensor, device=after))
            return pinned if held.sensor.device == before else held

        self._amend(before.address, "bond", pin)

    def _amend(self, slot: str, what: str, change: Callable[[Description], Description]) -> None:
        user, enrolments = self._user, self._services.templates.enrolments
        self._services.audit.keep(
            user, f"{what} of {slot}", lambda: enrolments.amend(user, slot, change)
        )


def _unpaired_status(description: Description) -> DeviceStatus:
    sensor, address = description.sensor, description.slot
    fault, remedy = f"{sensor.label} {UNPAIRED}", PAIR_IMPORTED.format(address)
    return DeviceStatus(
        address=address,
        model=sensor.label.removesuffix(f" {address}"),
        connected=False,
        bonded=False,
        battery=None,
        heart_rate_bpm=None,
        state=State.ABSENT,
        reason=f"the device {UNPAIRED}",
        warning=f"{fault}. {remedy}",
        streaming=False,
        lock_only=not sensor.can.proves_wear,
        bind_again=True,
        can=sensor.can,
        fault=fault,
        remedy=remedy,
    )
