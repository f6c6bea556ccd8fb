"""Finds one bound device and connects to it, again and again, and holds it to its bond."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace

from heartauthd.bluetooth import bonds, discovery, obstacles
from heartauthd.bluetooth.bluez import BlueZ, open_bluez
from heartauthd.bluetooth.confinement import Confined
from heartauthd.bluetooth.connected import Link
from heartauthd.bluetooth.diary import Diary
from heartauthd.bluetooth.faults import (
    REPORT,
    DualMode,
    NotInRange,
    Stuck,
    WantsKeys,
    bluetooth_errors,
)
from heartauthd.bluetooth.link import Target, open_link
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.diagnosis import Journey
from heartauthd.common.errors import HeartauthError, LinkLost, Refused, Unavailable
from heartauthd.daemon import clock
from heartauthd.daemon.devices.backoff import Backoff
from heartauthd.daemon.devices.pinning import first_bond
from heartauthd.daemon.devices.search import Search
from heartauthd.sensing.senses import Senses
from heartauthd.signals.samples import Device
from heartauthd.trust.device.wear import GRACE_S
from heartauthd.trust.events import WearBroken
from heartauthd.trust.reasons import Ending

# After a try that made no link.
_RETRY_S = (0.25, 8.0)
# A link was of use if it brought signal and lasted so long, or lasted beyond the grace.
_BRIEF_S = 2.0
# BlueZ ends a link up to 2.75 s after it is asked to, and the streams are stopped meanwhile.
_TIDY_S, _UNWIND_S = 0.15, 5.0
_JOURNEYS = 4
Use = Callable[[Link], Awaitable[None]]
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
        adapter: Strength | None = None,
    ) -> None:
        self.device, self.search, self.is_paused = device, Search(), False
        self.link: Link | None = None
        self.fault: HeartauthError | None = None
        self.journeys: deque[Journey] = deque(maxlen=_JOURNEYS)
        self.adapter = adapter or Strength()
        self._wear, self._tell = senses.wearable.wear, senses.tell
        self._catalogue, self._records, self._on_pin = catalogue, records, on_pin
        self._nudged, self._pause_changed = asyncio.Event(), asyncio.Event()
        self._backoff, self._rebuffs = Backoff(), bonds.Rebuffs()
        self._retry_s, self._failures = _RETRY_S[0], 0

    @property
    def must_be_bound_again(self) -> bool:
        return isinstance(self.fault, Refused | bonds.Rebuffed)

    @property
    def obstacle(self) -> HeartauthError | None:
        """The fault, unless it is only that the device is away, or that one try has failed."""
        is_passing = isinstance(self.fault, LinkLost) and self._failures < 2
        return None if is_passing or isinstance(self.fault, NotInRange) else self.fault

    @property
    def needs_attention(self) -> bool:
        """Whether the fault is one that its owner would not guess, and that will not pass."""
        return isinstance(self.fault, Stuck | DualMode | WantsKeys | Confined)

    def woke(self) -> None:
        """The machine has slept. Whoever woke it is likely to be at the lock screen."""
        self.search.lost(clock.now())
        self._retry_s = _RETRY_S[0]
        self._nudged.set()

    def look_now(self) -> None:
        self.search.wanted(clock.now())
        self._nudged.set()

    def pause(self, paused: bool) -> None:
        self.is_paused = paused
        self._pause_changed.set()

    def works(self) -> None:
        self.fault, self._rebuffs = None, bonds.Rebuffs()

    async def keep(self, use: Use) -> None:
        """For ever. `use` has each link until it returns, the link fails, or a pause begins."""
        watching = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch_bond(watching))
            await watching.wait()
            while True:
                working = None if self.is_paused else group.create_task(self._work(use))
                await self._until_paused(True)
                await self._let_go(working)
                await self._until_paused(False)

    async def _until_paused(self, paused: bool) -> None:
        while self.is_paused is not paused:
            self._pause_changed.clear()
            await self._pause_changed.wait()

    async def _let_go(self, working: asyncio.Task[None] | None) -> None:
        """Disconnect also keeps BlueZ from connecting by itself to a device that is away now."""
        if working:
            working.cancel()
            await asyncio.wait([working], timeout=_TIDY_S)
        with suppress(HeartauthError), bluetooth_errors(self.device.address):
            async with open_bluez() as bluez:
                for path in await bluez.paths_of(self.device.address):
                    await bluez.disconnect(path)
        while working and (await asyncio.wait([working], timeout=_UNWIND_S))[1]:
            working.cancel()
        if not self.must_be_bound_again:
            self.fault = None

    async def _watch_bond(self, watching: asyncio.Event) -> None:
        if self.device.bonded and not self.device.bond:
            self._pin(await first_bond(self.device.address, self._records, watching.set))
        watching.set()

    def _pin(self, bond: str) -> None:
        if not self.device.bond:
            before, self.device = self.device, replace(self.device, bond=bond)
            self._on_pin(before, self.device)
            if bond == bonds.LOST and self.link:
                self.link.inbox.fail("has lost its bond", bonds.BIND_AGAIN)

    async def _work(self, use: Use) -> None:
        self.woke()
        while not self.is_paused:
            await asyncio.sleep(self._backoff.bar_s(clock.now()))
            await self._wait(await self._try(use))

    async def _try(self, use: Use) -> float:
        """Returns how long to wait before the next."""
        diary, began = Diary(), None
        try:
            target = Target(
                bound=(self.device,),
                records=self._records,
                seen=await self._find(diary),
                adapter=self.adapter,
                diary=diary,
            )
            async with open_link(target, self._catalogue) as link:
                if self.device.bond != bonds.LOST:
                    self.link, began = link, clock.now()
                    try:
                        await use(link)
                    finally:
                        self.link = None
                        if self._was_of_use(began):
                            self._backoff.worked()
                            self._failures = 0
                            self.search.lost(clock.now())
                            diary.journey.was_of_use = True
        except bonds.Rebuffed as error:
            self._fail(error if self._rebuffs.settle(error) else error.plainly, diary)
        except HeartauthError as error:
            self._rebuffs = bonds.Rebuffs()
            self._fail(error, diary)
            if isinstance(error, Refused):
                self._pin(bonds.LOST)
                self._tell(clock.now(), WearBroken(Ending.BOND))
        except Exception:  # One device's fault must not end the daemon.
            log.exception("unexpected fault with %s", self.device.address)
            cause = f"heartauth has failed with {self.device.address}, as its journal shows"
            self._fail(Unavailable(cause, REPORT), diary)
        return self._pause_after(diary.journey)

    def _was_of_use(self, began: float) -> bool:
        lasted_s = clock.now() - began
        return lasted_s > GRACE_S or (self._wear.heard_at > began and lasted_s >= _BRIEF_S)

    def _pause_after(self, journey: Journey) -> float:
        now = clock.now()
        if journey.came_up and not journey.was_of_use:
            self._backoff.failed(now)
            return self._backoff.pause_s
        is_urgent = now - self._wear.heard_at < GRACE_S or isinstance(self.fault, NotInRange)
        self._retry_s = _RETRY_S[0] if is_urgent else min(2 * self._retry_s, _RETRY_S[1])
        return self._retry_s

    def _fail(self, error: HeartauthError, diary: Diary) -> None:
        """That the device has forgotten its bond holds also while it is away."""
        diary.journey.ending = str(error)
        self._failures = 0 if isinstance(error, NotInRange) else self._failures + 1
        if isinstance(self.fault, bonds.Rebuffed) and isinstance(error, LinkLost | NotInRange):
            return
        if str(error) != str(self.fault):
            log.info("%s", error)
        self.fault = error

    async def _find(self, diary: Diary) -> discovery.Sighting:
        """A lost bond is reported at once, but only a device that is heard is refused for it."""
        self.journeys.append(diary.journey)
        with bluetooth_errors(self.device.address):
            async with open_bluez() as bluez:
                while bluez.connected:
                    known = await obstacles.known_to(
                        bluez, self._records, self.device, self._catalogue
                    )
                    if known:
                        self._fail(known, diary)
                    wait_s, scan_s = self.search.next_scan(clock.now())
                    if wait_s and await self._wait(wait_s):
                        continue
                    scan_ends_at = clock.now() + scan_s
                    if seen := await self._scan(bluez, scan_s, known, diary):
                        return seen
                    await self._wait(scan_ends_at - clock.now())  # A broken scan ends at once.
                raise EOFError

    async def _scan(
        self, bluez: BlueZ, scan_s: float, known: HeartauthError | None, diary: Diary
    ) -> discovery.Sighting | None:
        """An obstacle that is `known` stays the fault, whatever becomes of the scan."""
        diary.begin_again()
        try:
            with diary.stage("search"):
                seen = await discovery.reach_any_of(bluez, (self.device.address,), scan_s)
        except (NotInRange, discovery.CannotScan) as error:
            if not (known or isinstance(error, NotInRange)):
                raise
            self._fail(known or error, diary)
            return None
        return None if known and seen.unheard else seen

    async def _wait(self, seconds: float) -> bool:
        """Whether it was cut short."""
        self._nudged.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._nudged.wait()
        return self._nudged.is_set()
