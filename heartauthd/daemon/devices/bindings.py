"""One user's bound devices: keeps their supervisors in step with the store, both ways."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from msgspec import structs

from heartauthd.common.errors import HeartauthError
from heartauthd.continuous.attendance import new_presence
from heartauthd.continuous.loading import load_enrolment, tracker_for
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon.devices.supervisor import Supervisor
from heartauthd.daemon.services import Services
from heartauthd.signals.samples import Device, Window
from heartauthd.store.enrolments import Description
from heartauthd.trust.presence import Away
from heartauthd.trust.wear import Lockout

log = logging.getLogger(__name__)


class Bindings:
    def __init__(
        self, user: str, lockout: Lockout, services: Services, on_news: Callable[[], None]
    ) -> None:
        self.supervisors: dict[str, Supervisor] = {}
        self._user, self._lockout, self._services, self._on_news = user, lockout, services, on_news
        self._descriptions: dict[str, Description] = {}

    async def follow(self, descriptions: Sequence[Description]) -> None:
        """Keep wears that go on, and drop removed devices. New ones have yet to be started."""
        self._descriptions = {d.slot: d for d in descriptions if d.sensor.device}
        for address in set(self.supervisors) - set(self._descriptions):
            await self.supervisors.pop(address).stop()
        for address, description in self._descriptions.items():
            old = self.supervisors.get(address)
            if old and old.device == description.sensor.device:
                await self._reload(old, description)
            else:
                new = await self._supervisor(description)
                if old:
                    await old.stop()
                self.supervisors[address] = new

    async def _supervisor(self, description: Description) -> Supervisor:
        services, config = self._services, self._services.config
        tracker = await asyncio.to_thread(
            tracker_for,
            services.templates,
            description,
            self._lockout,
            config.trust.level,
        )
        # With no broker, only a tap could ever show that a new wear is here, so it is assumed.
        away = Away.UNSEEN if services.strength.has_reader else None
        assert description.sensor.device
        return Supervisor(
            description.sensor.device,
            tracker,
            services.catalogue(),
            config.trust.resume_unbonded,
            self._on_news,
            services.records,
            self._pinned,
            new_presence(config, description.desk_dbm, away),
            services.strength,
        )

    async def _reload(self, supervisor: Supervisor, description: Description) -> None:
        templates = self._services.templates
        if isinstance(supervisor.tracker, Tracker):
            await asyncio.to_thread(load_enrolment, templates, supervisor.tracker, description)

    async def adapt(self, address: str, windows: list[Window]) -> None:
        """Offer the template some signal of a vouched wear."""
        if (description := self._descriptions.get(address)) is None:
            return
        try:
            if await asyncio.to_thread(self._services.templates.learn, description, windows):
                detail = f"{address}: added a sitting from a vouched wear"
                self._services.audit.record(self._user, "learned", detail)
                if supervisor := self.supervisors.get(address):
                    await self._reload(supervisor, description)
        except HeartauthError as error:
            log.warning("cannot learn: %s", error)

    def keep_level(self, address: str, level: float | None) -> None:
        if (known := self._descriptions.get(address)) and known.desk_dbm != level:
            self._descriptions[address] = structs.replace(known, desk_dbm=level)
            self._amend(address, lambda held: structs.replace(held, desk_dbm=level))

    def _pinned(self, before: Device, after: Device) -> None:
        def pin(held: Description) -> Description:
            pinned = structs.replace(held, sensor=replace(held.sensor, device=after))
            return pinned if held.sensor.device == before else held

        self._amend(before.address, pin)

    def _amend(self, slot: str, change: Callable[[Description], Description]) -> None:
        enrolments = self._services.templates.enrolments
        self._services.audit.submit(lambda: enrolments.amend(self._user, slot, change))
