"""`Supervisor` and `Bindings`, which kept devices connected for a caller that judged them."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import suppress
from math import inf

from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Config
from heartauthd.common.errors import HeartauthError
from heartauthd.common.events import Change
from heartauthd.continuous.loading import settings_of
from heartauthd.continuous.senses import Senses
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.devices.connector import log as log
from heartauthd.daemon.devices.roster import Roster
from heartauthd.daemon.devices.sharing import listen_to_any as listen_to_any
from heartauthd.daemon.services import Services
from heartauthd.earlier import facts
from heartauthd.earlier.attendance import Attendance
from heartauthd.earlier.learning import learn
from heartauthd.earlier.presence import Away, Doubt, Presence
from heartauthd.earlier.tracker import Tracker, heart_of, load_enrolment, new_tracker
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Device, Window
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.store.enrolments import Description
from heartauthd.trust import events, reasons
from heartauthd.trust.standing import Lockout


class Supervisor(BoundDevice):
    def __init__(
        self,
        device: Device,
        tracker: Tracker,
        catalogue: Catalogue,
        resume_unbonded: bool,
        on_news: Callable[[], None],
        records: Records | None = None,
        on_pin: Callable[[Device, Device], None] = lambda *_: None,
        presence: Presence | None = None,
        strength: Strength | None = None,
    ) -> None:
        self.tracker, self.presence = tracker, presence or Presence()
        self.attendance = Attendance(tracker.wear, self.presence)
        wearable = tracker.wearable = tracker.senses.wearable = self.attendance.wearable
        wearable.settings = events.Settings(resume_unbonded=resume_unbonded)

        def tell(now: float, sign: events.Sign) -> None:
            wearable.sense(now, events.TemplateLoaded(strong=tracker.enrolled is not None))
            tracker.senses.tell(now, sign)
            on_news()

        senses = Senses(wearable, tracker, tell)
        super().__init__(
            device, senses, catalogue, records or Records(), strength or Strength(), on_pin
        )

    @property
    def gestures(self) -> Gestures:
        return self.senses.motion.gestures

    @property
    def absence(self) -> str | None:
        return facts_of(self, 0.0).absence

    def reconfigure(self, config: Config) -> None:
        self.tracker.level = config.trust.level
        self.wearable.configure(settings_of(config, ""))

    def use_tap(self) -> None:
        self.wearable.tapped_at = -inf

    def facts(self, now: float) -> facts.Wearable:
        self.wearable.wear.tick(now)
        self.wearable.presence.tick(now)
        return facts_of(self, now)

    def changes(self, now: float) -> list[Change]:
        return self.attendance.changes(now)


def facts_of(device: BoundDevice, now: float) -> facts.Wearable:
    wearable = device.wearable
    why = wearable.absence() if wearable.can.proves_wear else reasons.Why.ONLY_LOCKS
    return facts.Wearable(
        device.device.address,
        device.explain(reasons.Doubt(why)) if why else None,
        heart_of(wearable),
        Doubt.of(wearable.presence.doubt(now)),
        wearable.streaming,
        wearable.tapped_at,
    )


class Bindings(Roster):
    """It has no machine, so it keeps only the roster's ways of writing to the store."""

    def __init__(
        self, user: str, lockout: Lockout, services: Services, on_news: Callable[[], None]
    ) -> None:
        self.supervisors: dict[str, Supervisor] = {}
        self._user, self._lockout, self._services, self._on_news = user, lockout, services, on_news
        self._descriptions = {}

    async def follow(self, descriptions: Sequence[Description]) -> None:
        known = {d.slot: d for d in descriptions if d.sensor.device and d.sensor.can.gives_waveform}
        self._descriptions, services = known, self._services
        for address, old in list(self.supervisors.items()):
            if address in known and old.device == known[address].sensor.device:
                await asyncio.to_thread(
                    load_enrolment, services.templates, old.tracker, known[address]
                )
            else:
                await self.supervisors.pop(address).stop()
        for address in known.keys() - self.supervisors.keys():
            self.supervisors[address] = await asyncio.to_thread(self._supervisor, known[address])

    def _supervisor(self, description: Description) -> Supervisor:
        services, config = self._services, self._services.config
        away = Away.UNSEEN if services.strength.has_reader else None
        assert description.sensor.device
        return Supervisor(
            description.sensor.device,
            new_tracker(services.templates, description, self._lockout, config.trust.level, True),
            services.catalogue(),
            config.trust.resume_unbonded,
            self._on_news,
            services.records,
            self._pinned,
            Presence(config.presence.walking, config.presence.near_db, description.desk_dbm, away),
            services.strength,
        )

    async def adapt(self, address: str, windows: list[Window]) -> None:
        if (description := self._descriptions.get(address)) is None:
            return
        with suppress(HeartauthError):
            if await asyncio.to_thread(learn, self._services.templates, description, windows):
                await self.follow(list(self._descriptions.values()))
