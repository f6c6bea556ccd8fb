"""One bound device: puts its connector, streamer and senses together, and speaks for them."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from math import inf

from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Config
from heartauthd.common.errors import HeartauthError
from heartauthd.common.events import Change
from heartauthd.common.results import DeviceStatus
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT
from heartauthd.continuous.attendance import Attendance
from heartauthd.continuous.pulse_tracker import PulseTracker
from heartauthd.continuous.tracker import Tracker
from heartauthd.daemon import clock
from heartauthd.daemon.devices.connector import Connector
from heartauthd.daemon.devices.senses import Senses
from heartauthd.daemon.devices.streamer import Streamer
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Device
from heartauthd.sources.ble.link import Link
from heartauthd.sources.ble.profiles import Catalogue, Quirks
from heartauthd.sources.source import Stream
from heartauthd.trust.facts import Wearable
from heartauthd.trust.presence import Presence
from heartauthd.trust.wear import Powers


class Supervisor:
    """`on_news` is called after anything that may have changed the wear, and `on_pin` with the
    device before and after its bond was pinned. With a bare `PulseTracker` it can only lock."""

    def __init__(
        self,
        device: Device,
        tracker: PulseTracker,
        catalogue: Catalogue,
        resume_unbonded: bool,
        on_news: Callable[[], None],
        records: Records | None = None,
        on_pin: Callable[[Device, Device], None] = lambda *_: None,
        presence: Presence | None = None,
        strength: Strength | None = None,
    ) -> None:
        self.tracker, self.presence = tracker, presence or Presence()
        self.lock_only = not isinstance(tracker, Tracker)
        self.attendance = Attendance(tracker.wear, self.presence)
        self.connector = Connector(device, tracker.wear, catalogue, records or Records(), on_pin)
        self._senses = Senses(tracker, self.attendance, strength or Strength())
        self._streamer = Streamer(tracker, self._senses, self.connector.works, on_news)
        self._catalogue, self._on_news = catalogue, on_news
        self._resume_unbonded, self._bonded = resume_unbonded, False
        self._task: asyncio.Task[None] | None = None
        self._grant_powers()

    @property
    def device(self) -> Device:
        return self.connector.device

    @property
    def link(self) -> Link | None:
        return self.connector.link

    @property
    def fault(self) -> HeartauthError | None:
        return self.connector.fault

    @property
    def stream(self) -> Stream | None:
        return self._streamer.stream

    @property
    def gestures(self) -> Gestures:
        return self.attendance.gestures

    def start(self) -> None:
        if not self._task:
            self.wake()
            self._task = asyncio.create_task(self.connector.keep(self._use, self._on_news))

    async def stop(self) -> None:
        task, self._task = self._task, None
        if task:
            task.cancel()
            await asyncio.wait([task])

    def wake(self, by_command: bool = False) -> None:
        """Someone wants it now."""
        self._streamer.standby.needed(clock.now())
        self.connector.look_now(by_command)

    def listen(self) -> AbstractAsyncContextManager[Stream]:
        return self._streamer.listen()

    def reconfigure(self, config: Config) -> None:
        if isinstance(self.tracker, Tracker):
            self.tracker.level = config.trust.level
        self._resume_unbonded, settings = config.trust.resume_unbonded, config.presence
        self.presence.reconfigure(settings.walking, settings.near_db, settings.carried)
        self._grant_powers()

    def _grant_powers(self) -> None:
        tracker, powers = self.tracker, Powers(lock_only=True)
        if isinstance(tracker, Tracker):
            strong = self._bonded and tracker.enrolled is not None
            powers = Powers(strong, resumable=self._bonded or self._resume_unbonded)
        tracker.wear.powers = powers

    async def _use(self, link: Link) -> None:
        wear, self._bonded = self.tracker.wear, self.device.bonded and link.device.bonded
        self._grant_powers()
        self._senses.connected()
        warm_up_s = link.profile.quirks.first_data_s
        if self._bonded and not self.lock_only and warm_up_s > Quirks().first_data_s:
            wear.hold(clock.now(), warm_up_s)
        try:
            await self._streamer.run(link)
        finally:
            self._senses.contact.disconnected()
            wear.hold(clock.now(), 0)

    def use_tap(self) -> None:
        """A double tap counts once."""
        self._senses.tapped_at = -inf

    def facts(self, now: float) -> Wearable:
        return Wearable(
            self.device.address,
            self.absence,
            self.tracker.heart(now),
            self.presence.doubt(now),
            self.stream is not None,
            self._senses.tapped_at,
            self.presence.lag_s,
            self.lock_only,
        )

    def changes(self, now: float) -> list[Change]:
        """Bring the wear and the presence up to the present."""
        self._senses.check_contact(now)
        return self.attendance.changes(now)

    @property
    def absence(self) -> str | None:
        if self.stream:
            return "the device reports no skin contact" if self._senses.contact.doubtful else None
        if self.link:
            return f"the device is {'starting' if self.tracker.wear.ongoing else 'not being worn'}"
        return self.fault.cause if self.fault else "the device is not connected"

    @property
    def warning(self) -> str | None:
        battery = self._senses.battery
        if battery is not None and battery <= LOW_BATTERY_PERCENT:
            return f"the battery is low ({battery} %)"
        return str(self.fault) if self.fault else None

    def status(self) -> DeviceStatus:
        wear, profile = self.tracker.wear, self._catalogue.profiles.get(self.device.profile)
        waiting = self.link and wear.reason == "the device is not connected"
        return DeviceStatus(
            address=self.device.address,
            model=profile.model if profile else self.device.profile,
            connected=self.link is not None,
            bonded=self.device.bonded and not self.connector.must_be_bound_again,
            battery=self._senses.battery,
            heart_rate_bpm=self.tracker.heart_rate_bpm if self.stream else None,
            state=wear.state,
            reason="no pulse has been found yet" if waiting else wear.reason,
            warning=self.warning,
            streaming=self.stream is not None,
            away=self.presence.away if wear.ongoing else None,
            strength_dbm=self.presence.strength(clock.now()),
            desk_dbm=self.presence.level,
            lock_only=self.lock_only,
            days_learnt=self.tracker.days_learnt,
            bind_again=self.connector.must_be_bound_again,
        )
