"""One bound device in the daemon: its connector and its streamer, and its status."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

from heartauthd.bluetooth.connected import Link
from heartauthd.bluetooth.profiles import Catalogue, Quirks
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.errors import HeartauthError
from heartauthd.common.status import DeviceStatus
from heartauthd.common.vocabulary import LOW_BATTERY_PERCENT
from heartauthd.daemon import clock, codes
from heartauthd.daemon.devices.connector import Connector
from heartauthd.daemon.devices.streamer import Streamer
from heartauthd.sensing import wording
from heartauthd.sensing.senses import Senses
from heartauthd.signals.samples import Device
from heartauthd.sources.source import Stream
from heartauthd.trust import events
from heartauthd.trust.device.wear import UNOBSERVED
from heartauthd.trust.reasons import Away, Doubt, Reason, Why

# What a wear last heard of the link. It stays the wear's reason until a pulse begins the next one.
_OF_THE_LINK = (Why.NO_WEAR_YET, *UNOBSERVED)
_NO_PULSE_YET = "no pulse has been found yet"


class BoundDevice:
    """`on_pin` is called with the device before and after its bond was pinned. With no `strength`,
    that is not read."""

    def __init__(
        self,
        device: Device,
        senses: Senses,
        catalogue: Catalogue,
        records: Records,
        strength: Strength | None = None,
        on_pin: Callable[[Device, Device], None] = lambda *_: None,
    ) -> None:
        self.senses, self.wearable = senses, senses.wearable
        self.connector = Connector(device, senses, catalogue, records, on_pin, strength)
        self._streamer = Streamer(senses, strength, self.connector.works)
        self._catalogue = catalogue
        self._task: asyncio.Task[None] | None = None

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

    def start(self) -> None:
        if not self._task:
            self.wake()
            self._task = asyncio.create_task(self.connector.keep(self._use))

    async def stop(self) -> None:
        task, self._task = self._task, None
        if task:
            task.cancel()
            await asyncio.wait([task])

    def wake(self) -> None:
        """Someone wants it now."""
        self._streamer.standby.needed(clock.now())
        self.connector.look_now()

    def listen(self) -> AbstractAsyncContextManager[Stream]:
        return self._streamer.listen()

    async def _use(self, link: Link) -> None:
        warm_up_s = link.profile.quirks.first_data_s
        is_slow, bonded = (
            warm_up_s > Quirks().first_data_s,
            self.device.bonded and link.device.bonded,
        )
        self.senses.tell(clock.now(), events.Linked(bonded, warm_up_s if is_slow else 0.0))
        try:
            await self._streamer.run(link)
        finally:
            self.senses.tell(clock.now(), events.Unlinked())

    def explain(self, doubt: Doubt) -> str:
        """The machine knows only that there is no link. The connector knows why."""
        if doubt.reason is Why.NOT_CONNECTED and self.fault:
            return self.fault.cause
        if self._awaits_pulse(doubt.reason):
            return _NO_PULSE_YET
        return wording.words(replace(doubt, away=self._still(doubt.away)))

    def code_of(self, reason: Reason) -> str:
        return codes.NO_PULSE_YET if self._awaits_pulse(reason) else codes.code_of(reason)

    def _awaits_pulse(self, reason: Reason) -> bool:
        return self.link is not None and reason in _OF_THE_LINK

    def _still(self, away: Away | None) -> Away | None:
        """Once a lost link is back, all that holds is that the wearer has not been seen since."""
        return Away.UNSEEN if away is Away.LINK and self.link else away

    @property
    def low_battery(self) -> str | None:
        battery = self.senses.battery
        if battery is not None and battery <= LOW_BATTERY_PERCENT:
            return f"the battery is low ({battery} %)"
        return None

    @property
    def warning(self) -> str | None:
        return self.low_battery or (str(self.fault) if self.fault else None)

    def _is_outdated(self, fault: HeartauthError, paused: bool) -> bool:
        """The connector keeps its last fault until the device streams again."""
        if paused:
            return not self.connector.must_be_bound_again
        return self.link is not None and fault is not self.connector.obstacle

    def _reason(self, paused: bool) -> str:
        why = self.wearable.wear.reason
        if paused and why in _OF_THE_LINK:
            return wording.words(Why.PAUSED)
        if self._awaits_pulse(why):
            return _NO_PULSE_YET
        return wording.wear_words(why, self.wearable.can)

    def status(self, paused: bool = False) -> DeviceStatus:
        wear, presence, can = self.wearable.wear, self.wearable.presence, self.wearable.can
        profile, heart = self._catalogue.profiles.get(self.device.profile), self.senses.heart
        obstacle, warning = self.connector.obstacle, self.warning
        if self.fault and self._is_outdated(self.fault, paused):
            obstacle, warning = None, self.low_battery
        away = self._still(presence.away) if wear.ongoing and not paused else None
        return DeviceStatus(
            address=self.device.address,
            model=profile.model if profile else self.device.profile,
            connected=self.link is not None,
            bonded=self.device.bonded and not self.connector.must_be_bound_again,
            battery=self.senses.battery,
            heart_rate_bpm=self.senses.heart_rate_bpm if self.stream else None,
            state=wording.state_of(wear.stage, can),
            reason=self._reason(paused),
            warning=warning,
            streaming=self.stream is not None,
            away=wording.words(away) if away else None,
            strength_dbm=presence.strength(clock.now()),
            desk_dbm=presence.level,
            lock_only=not can.proves_wear,
            days_learnt=heart.days_learnt if heart and self.wearable.settings.learn else None,
            bind_again=self.connector.must_be_bound_again,
            can=can,
            needs_attention=self.connector.needs_attention and obstacle is not None,
            fault=obstacle.cause if obstacle else None,
            remedy=obstacle.remedy if obstacle else None,
        )
