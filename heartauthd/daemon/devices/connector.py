"""Finds one bound device and connects to it, again and again, and holds it to its bond."""

import asyncio
import logging
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from heartauthd.bluetooth import bonds, diagnosis, discovery, errors
from heartauthd.bluetooth.bangle.beacon import Advertiser
from heartauthd.bluetooth.bluez import BlueZ, open_bluez
from heartauthd.bluetooth.errors import KeysRefused, NotInRange, bluetooth_errors
from heartauthd.bluetooth.event_queue import background
from heartauthd.bluetooth.link import Link, Target, open_link
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.bluetooth.trace import Trace
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.diagnosis import Journey
from heartauthd.common.errors import HeartauthError, LinkLost, Refused, Unavailable
from heartauthd.daemon import clock
from heartauthd.daemon.devices.timing import Backoff, Search
from heartauthd.sensing.device_reader import DeviceReader
from heartauthd.signals.samples import Device
from heartauthd.trust.events import WearBroken
from heartauthd.trust.reasons import Ending
from heartauthd.trust.view import GRACE_S

# After a try that made no link.
_RETRY_S = (0.25, 8.0)
# A link was of use if it brought signal and lasted so long, or lasted beyond the grace.
_BRIEF_S = 2.0
# BlueZ ends a link up to 2.75 s after it is asked to, and the streams are stopped meanwhile.
_TIDY_S, _UNWIND_S = 0.15, 5.0
_JOURNEYS = 4
_PIN_RETRY_S = 5.0
# Their owner would not guess these, and they do not pass by themselves.
_LASTING_FAULTS = (
    errors.SubscriptionLost,
    errors.DualMode,
    errors.NeedsPairing,
    errors.BlockedBySELinux,
)
Use = Callable[[Link], Awaitable[None]]
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Radio:
    """What it takes to link a device: the profiles, and the two brokers."""

    catalogue: Callable[[], Catalogue]
    records: Records
    strength: Strength


class Connector:
    """`fault` is why there is no link. `on_pin` gets the device before and after its bond was
    pinned."""

    def __init__(
        self,
        device: Device,
        reader: DeviceReader,
        radio: Radio,
        on_pin: Callable[[Device, Device], None],
    ) -> None:
        self.device = device
        self.link: Link | None = None
        self.fault: HeartauthError | None = None
        self.journeys: deque[Journey] = deque(maxlen=_JOURNEYS)
        self.is_held = True
        # Whether the adapter can call a watch away from a phone.
        self.can_beckon = True
        self._reader = reader
        self._radio = radio
        self._catalogue = radio.catalogue()
        self._on_pin = on_pin
        self._search = Search()
        self._backoff = Backoff()
        self._refusals = 0  # Of its keys, with no other outcome in between.
        self._hurry = asyncio.Event()
        self._hold_changed = asyncio.Event()
        self._retry_s = _RETRY_S[0]
        self._failures = 0

    @property
    def model(self) -> str:
        profile = self._catalogue.profiles.get(self.device.profile)
        return profile.model if profile else self.device.profile

    @property
    def must_be_bound_again(self) -> bool:
        return isinstance(self.fault, Refused | KeysRefused)

    @property
    def obstacle(self) -> HeartauthError | None:
        """The fault, unless it is only that the device is away, or that one try has failed."""
        is_passing = isinstance(self.fault, LinkLost) and self._failures < 2
        return None if is_passing or isinstance(self.fault, NotInRange) else self.fault

    @property
    def needs_attention(self) -> bool:
        return isinstance(self.fault, _LASTING_FAULTS)

    def expect(self) -> None:
        """The device is likely to come soon, as when the machine has just woken."""
        self._search.lost(clock.now())
        self._retry_s = _RETRY_S[0]
        self._hurry.set()

    def look_now(self) -> None:
        self.keep_looking()
        self._hurry.set()

    def keep_looking(self) -> None:
        self._search.wanted(clock.now())

    def hold(self, on: bool) -> None:
        """Whether to keep the device connected, or to let it go."""
        self.is_held = on
        self._hold_changed.set()

    def clear_fault(self) -> None:
        self.fault = None
        self._refusals = 0

    async def keep(self, use: Use) -> None:
        """For ever. `use` has each link until it returns, fails, or the device is let go."""
        watching = asyncio.Event()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._watch_bond(watching))
            await watching.wait()
            while True:
                working = group.create_task(self._reconnect(use)) if self.is_held else None
                await self._until_held(False)
                await self._let_go(working)
                await self._until_held(True)

    async def _until_held(self, is_held: bool) -> None:
        while self.is_held is not is_held:
            self._hold_changed.clear()
            await self._hold_changed.wait()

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
        """Pins the bond of a device that was bound without a digest of its keys."""
        if self.device.bonded and not self.device.bond:
            self._pin(await _first_bond(self.device.address, self._radio.records, watching.set))
        watching.set()

    def _pin(self, bond: str) -> None:
        if not self.device.bond:
            before = self.device
            self.device = replace(before, bond=bond)
            self._on_pin(before, self.device)
            if bond == bonds.LOST and self.link:
                self.link.events.fail("has lost its bond", errors.BIND_AGAIN)

    async def _reconnect(self, use: Use) -> None:
        self.expect()
        while self.is_held:
            await asyncio.sleep(self._backoff.min_pause_s(clock.now()))
            await self._pause(await self._link_once(use))

    async def _link_once(self, use: Use) -> float:
        """Returns how long to wait before the next try."""
        trace, began = Trace(), None
        try:
            target = Target(
                bound=(self.device,),
                records=self._radio.records,
                seen=await self._find(trace),
                adapter=self._radio.strength,
                trace=trace,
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
                            self._search.lost(clock.now())
                            trace.journey.was_of_use = True
        except KeysRefused as error:
            self._refusals += 1
            self._fail(error if error.is_conclusive(self._refusals) else error.link_error, trace)
        except HeartauthError as error:
            self._refusals = 0
            self._fail(error, trace)
            if isinstance(error, Refused):
                self._pin(bonds.LOST)
                self._reader.tell(clock.now(), WearBroken(Ending.BOND))
        except Exception:  # One device's fault must not end the daemon.
            log.exception("unexpected fault with %s", self.device.address)
            cause = f"heartauth has failed with {self.device.address}, as its journal shows"
            self._fail(Unavailable(cause, errors.REPORT), trace)
        return self._pause_after(trace.journey)

    def _was_of_use(self, began: float) -> bool:
        lasted_s = clock.now() - began
        return lasted_s > GRACE_S or (self._reader.view.heard_at > began and lasted_s >= _BRIEF_S)

    def _pause_after(self, journey: Journey) -> float:
        now = clock.now()
        if journey.came_up and not journey.was_of_use:
            self._backoff.failed(now)
            return self._backoff.pause_s
        is_urgent = now - self._reader.view.heard_at < GRACE_S or isinstance(self.fault, NotInRange)
        self._retry_s = _RETRY_S[0] if is_urgent else min(2 * self._retry_s, _RETRY_S[1])
        return self._retry_s

    def _fail(self, error: HeartauthError, trace: Trace) -> None:
        """That the device has forgotten its bond holds also while it is away."""
        trace.journey.ending = str(error)
        self._failures = 0 if isinstance(error, NotInRange) else self._failures + 1
        if isinstance(self.fault, KeysRefused) and isinstance(error, LinkLost | NotInRange):
            return
        if str(error) != str(self.fault):
            log.info("%s", error)
        self.fault = error

    async def _find(self, trace: Trace) -> discovery.Sighting:
        """A lost bond is reported at once, but only a device that is heard is refused for it."""
        self.journeys.append(trace.journey)
        advertiser = Advertiser(self.device.secret)
        with bluetooth_errors(self.device.address):
            async with open_bluez() as bluez, background(advertiser.run()):
                while bluez.bus.connected:
                    self.can_beckon = not advertiser.has_failed
                    known = await diagnosis.known_obstacle(
                        bluez, self._radio.records, self.device, self._catalogue
                    )
                    if known:
                        self._fail(known, trace)
                    wait_s, scan_s = self._search.next_scan(clock.now())
                    if wait_s and await self._pause(wait_s):
                        continue
                    scan_ends_at = clock.now() + scan_s
                    if seen := await self._scan(bluez, scan_s, known, trace):
                        return seen
                    await self._pause(scan_ends_at - clock.now())  # A broken scan ends at once.
                raise EOFError

    async def _scan(
        self, bluez: BlueZ, scan_s: float, known: HeartauthError | None, trace: Trace
    ) -> discovery.Sighting | None:
        """An obstacle that is `known` stays the fault, whatever becomes of the scan."""
        trace.begin_again()
        try:
            with trace.stage("search"):
                seen = await discovery.find_by_address(bluez, (self.device.address,), scan_s)
        except (NotInRange, errors.CannotScan) as error:
            if not (known or isinstance(error, NotInRange)):
                raise
            self._fail(known or error, trace)
            return None
        return None if known and seen.unheard else seen

    async def _pause(self, seconds: float) -> bool:
        """Whether it was cut short."""
        self._hurry.clear()
        return await _wait_for(self._hurry, seconds)


async def _first_bond(address: str, records: Records, on_watching: Callable[[], None]) -> str:
    """The digest of its keys, or `LOST` if BlueZ changes the bond before a broker can tell it."""
    changed = asyncio.Event()
    while not changed.is_set():
        try:
            with bluetooth_errors(address):
                async with open_bluez() as bluez:
                    await bluez.on_bond_change(address, changed.set)
                    while bluez.bus.connected and not changed.is_set():
                        if (digest := await records.bond(address)) and not changed.is_set():
                            return digest
                        on_watching()
                        await _wait_for(changed, _PIN_RETRY_S)
        except HeartauthError:
            on_watching()
            await asyncio.sleep(_PIN_RETRY_S)
    return bonds.LOST


async def _wait_for(event: asyncio.Event, seconds: float) -> bool:
    """Whether it was set in that time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
