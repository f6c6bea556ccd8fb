"""Finds one bound device and connects to it, again and again, and holds it to its bond."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from math import inf

from heartauthd.brokers.asking import Records
from heartauthd.common.errors import HeartauthError, Refused, Unavailable
from heartauthd.continuous.senses import Senses
from heartauthd.daemon import clock
from heartauthd.daemon.devices.pinning import first_bond
from heartauthd.daemon.devices.search import Search
from heartauthd.signals.samples import Device
from heartauthd.sources.ble import bonds, discovery
from heartauthd.sources.ble.bluez import open_bluez
from heartauthd.sources.ble.faults import bluetooth_errors
from heartauthd.sources.ble.link import Link, Target, open_link
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.trust.device.wear import GRACE_S
from heartauthd.trust.events import WearBroken
from heartauthd.trust.reasons import Ending

_RETRY_S = (0.25, 8.0)
# One dropped link is bad luck.
_REBUFFS = 2
log = logging.getLogger(__name__)


class Connector:
    """`fault` is why there is no link. `on_pin` is as for `BoundDevice`."""

    def __init__(
        self,
        device: Device,
        senses: Senses,
        catalogue: Catalogue,
        records: Records,
        on_pin: Callable[[Device, Device], None],
    ) -> None:
        self.device, self.search = device, Search()
        self.link: Link | None = None
        self.fault: HeartauthError | None = None
        self._wear, self._tell = senses.wearable.wear, senses.tell
        self._catalogue, self._records, self._on_pin = catalogue, records, on_pin
        self._nudged = asyncio.Event()
        self._scan: asyncio.Timeout | None = None
        self._rebuffs = 0

    @property
    def must_be_bound_again(self) -> bool:
        return isinstance(self.fault, Refused) or self._rebuffs >= _REBUFFS

    @property
    def obstacle(self) -> HeartauthError | None:
        """The fault, unless it is only that the device is away."""
        return None if isinstance(self.fault, discovery.NotInRange) else self.fault

    def woke(self) -> None:
        """The machine has slept. Whoever woke it is likely to be at the lock screen."""
        self.search.lost(clock.now())
        self._nudged.set()

    def look_now(self, by_command: bool = False) -> None:
        self.search.wanted(clock.now(), by_command)
        self._nudged.set()

    def pause(self, paused: bool) -> None:
        if self.search.paused and not paused:
            self.search.lost(clock.now())
        self.search.paused = paused
        self._nudged.set()
        if paused and self._scan and not self._scan.expired():
            self._scan.reschedule(0)

    async def keep(self, use: Callable[[Link], Awaitable[None]]) -> None:
        """For ever. `use` has each link until it returns or the link fails."""
        self.search.lost(clock.now())
        watching = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch_bond(watching))
            await watching.wait()
            delay_s = _RETRY_S[0]
            while True:
                await self._try(use)
                urgent = clock.now() - self._wear.heard_at < GRACE_S
                delay_s = _RETRY_S[0] if urgent else min(2 * delay_s, _RETRY_S[1])
                await self._wait(delay_s)

    async def _watch_bond(self, watching: asyncio.Event) -> None:
        if self.device.bonded and not self.device.bond:
            self._pin(await first_bond(self.device.address, self._records, watching.set))
        watching.set()

    def _pin(self, bond: str) -> None:
        if not self.device.bond:
            before, self.device = self.device, replace(self.device, bond=bond)
            self._on_pin(before, self.device)
            if bond == bonds.LOST and self.link:
                self.link.inbox.fail("has lost its bond")

    async def _try(self, use: Callable[[Link], Awaitable[None]]) -> None:
        try:
            seen = await self._find()
            target = Target(bound=(self.device,), records=self._records, seen=seen)
            async with open_link(target, self._catalogue) as link:
                if self.device.bond != bonds.LOST:
                    await self._use(link, use)
        except bonds.Rebuffed as error:
            self._rebuffs += 1
            self._fail(error if self._rebuffs >= _REBUFFS else error.plainly)
        except HeartauthError as error:
            self._fail(error)
            if isinstance(error, Refused):
                self._pin(bonds.LOST)
                self._tell(clock.now(), WearBroken(Ending.BOND))
        except Exception as error:  # One device's fault must not end the daemon.
            log.exception("unexpected fault with %s", self.device.address)
            self.fault = Unavailable(f"unexpected fault: {error!r}")

    async def _use(self, link: Link, use: Callable[[Link], Awaitable[None]]) -> None:
        self.link, began = link, clock.now()
        try:
            await use(link)
        finally:
            self.link = None
            if self._wear.heard_at > began or clock.now() - began > GRACE_S:
                self.search.lost(clock.now())

    def works(self) -> None:
        self.fault, self._rebuffs = None, 0

    def _fail(self, error: HeartauthError) -> None:
        if str(error) != str(self.fault):
            log.info("%s", error)
        self.fault = error

    async def _find(self) -> discovery.Sighting:
        with bluetooth_errors(self.device.address):
            async with open_bluez() as bluez:
                while bluez.connected:
                    wait_s, scan_s = self.search.next_scan(clock.now())
                    if wait_s and await self._wait(wait_s):
                        continue
                    try:
                        async with asyncio.timeout(None) as self._scan:
                            return await discovery.find_any_of(
                                bluez, (self.device.address,), scan_s
                            )
                    except discovery.NotInRange as error:
                        if not self.must_be_bound_again:
                            self._fail(error)
                    except TimeoutError:
                        if not self.search.paused:
                            raise
                    finally:
                        self._scan = None
                raise EOFError("the bus connection closed")

    async def _wait(self, seconds: float) -> bool:
        """Whether it was cut short."""
        self._nudged.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._nudged.wait(), None if seconds == inf else seconds)
        return self._nudged.is_set()
