"""The commands' work, done in this process. The daemon's client offers the same calls."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress

from msgspec.structs import replace

from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.config import Snapshot, load_config
from heartauthd.common.errors import NotEnrolled, Refused, Unavailable
from heartauthd.common.events import AuditEntry, Change
from heartauthd.common.locations import Home
from heartauthd.common.parameters import EnrolParameters, Live
from heartauthd.common.results import Ask, Enrolled, Identity, Summary
from heartauthd.common.vocabulary import Level
from heartauthd.daemon.memberships import look_up
from heartauthd.matching.engine import Engine, Radio, choose
from heartauthd.matching.enroller import CohortRows
from heartauthd.matching.identification import identify
from heartauthd.matching.listening import OnProgress
from heartauthd.matching.observer import Observer
from heartauthd.matching.templates import Templates
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.loading import reader_for, settings_of
from heartauthd.signals.samples import Device
from heartauthd.sources.source import Source
from heartauthd.store.accounts import Accounts
from heartauthd.store.database import Database
from heartauthd.store.enrolments import Enrolments
from heartauthd.store.erasure import erase_traces
from heartauthd.trust.events import Tick

# Has the daemon stop using the devices that are no longer enrolled.
LetGo = Callable[[], Awaitable[None]]
log = logging.getLogger(__name__)


class Local(Engine):
    def __init__(self, home: Home, radio: Radio | None = None) -> None:
        self.config = load_config(home.config)
        self._home = home
        self._records = Records(home.records)
        self._database = database = Database(home)
        self.accounts = Accounts(database)
        self.templates = Templates(Enrolments(database), home.backgrounds)
        super().__init__(self.templates, radio or self.connect, self.config.trust.level)

    def reconfigure(self) -> None:
        """A bad file raises, and changes nothing."""
        self.config = load_config(self._home.config)
        self._level = self.config.trust.level

    async def check_may_enrol(self, user: str) -> None:
        """Raises `Refused` unless `[enroll] users` is known to admit them."""
        config = self.config
        known = await look_up(config, [user])
        if (admitted := Snapshot.of(config, known or {}).admits(user)) is None:
            raise Refused(
                f"{user!r} may not enrol now: the groups in `[enroll] users` cannot be looked up",
                "Check their names and the directory service with `getent group NAME`.",
            )
        if not admitted:
            raise Refused(
                f"{user!r} may not enrol on this machine",
                f"An administrator can add them to `[enroll] users` in {self._home.config}.",
            )

    async def enrol(
        self,
        order: EnrolParameters,
        source: Live | Source,
        on_progress: OnProgress,
        cohort: CohortRows | None = None,
        ask: Ask | None = None,
        let_go: LetGo | None = None,
    ) -> Enrolled:
        await self.check_may_enrol(order.user)
        async with self._unpairing_the_replaced(order.user, let_go):
            return await super().enrol(order, source, on_progress, cohort, ask)

    async def import_enrolments(
        self, user: str, contents: bytes, replace: bool, let_go: LetGo | None = None
    ) -> list[Summary]:
        await self.check_may_enrol(user)
        async with self._unpairing_the_replaced(user, let_go):
            return await super().import_enrolments(user, contents, replace)

    @asynccontextmanager
    async def _unpairing_the_replaced(self, user: str, let_go: LetGo | None) -> AsyncIterator[None]:
        """Afterwards nothing says that their bonds are ours, so `remove` would leave them."""
        before = {d.slot: d.sensor.device for d in await self._held(user)}
        yield
        kept = {d.slot for d in await self._held(user) if d.sensor.device}
        if replaced := await self._unbound([before[slot] for slot in before.keys() - kept]):
            if let_go:
                await let_go()
            for note in await self._unpair(replaced):
                log.warning("%s", note)

    async def _unbound(self, devices: Sequence[Device | None]) -> list[Device]:
        """Those with a bond that no enrolment needs any more."""
        bonded, bound = [device for device in devices if device and device.bonded], set()
        with suppress(Unavailable):
            bound = {d.slot for d in await self._held(None) if d.sensor.device} if bonded else set()
        return [device for device in bonded if device.address not in bound]

    async def _unpair(self, devices: Sequence[Device]) -> list[str]:
        from heartauthd.daemon.unpairing import unpair  # Recordings do without bleak.

        return [await unpair(device, self._records) for device in devices]

    async def remove(self, user: str, slot: str | None, let_go: LetGo | None = None) -> list[str]:
        """Erase all that is kept of the user, or of one enrolment. Returns what they should know.

        `let_go` is awaited once the enrolment is gone. After it, nothing more may be written.
        """
        devices, notes, missing = [], [], None
        with suppress(Unavailable):  # A damaged enrolment can be removed too.
            devices = [d.sensor.device for d in await self._held(user) if slot in (None, d.slot)]
        try:
            notes = await super().remove(user, slot)
        except NotEnrolled as error:
            missing = error
        if let_go:
            await let_go()
        if unbound := await self._unbound(devices):
            notes += await self._unpair(unbound)
        had_traces = await asyncio.to_thread(erase_traces, self._database, user, slot)
        if missing and not had_traces:
            raise missing
        return [f"{missing.cause}, but something was left in the store."] if missing else notes

    def connect(
        self, live: Live, bound: tuple[Device, ...], may_pair: bool, ask: Ask | None = None
    ) -> Source:
        from heartauthd.bluetooth.link import Target, connect  # Recordings do without bleak.
        from heartauthd.bluetooth.profiles import Catalogue

        target = Target(
            bound,
            live.address,
            live.profile,
            may_pair,
            records=self._records,
            ask=ask,
            adapter=Strength(self._home.strength),
        )
        return connect(target, Catalogue.load(self._home.profiles))

    async def trail(
        self, user: str | None, count: int, since: float | None = None, events: Sequence[str] = ()
    ) -> list[AuditEntry]:
        return await asyncio.to_thread(self.accounts.trail, user, count, since, events)

    async def identify(self, source: Source, level: Level | None) -> Identity:
        return await identify(self.templates, await self._held(None), source, level or self._level)

    async def rehearse(
        self, user: str, source: Source, on_change: Callable[[Change], None]
    ) -> None:
        """Play a recording through the trust model."""
        held = await self.enrolled(user)
        async with source as stream:
            description = choose(held, stream.sensor)
            heart, template = await asyncio.to_thread(
                reader_for, self.templates, description, self._level, live=False
            )
            assert heart
            settings = await asyncio.to_thread(settings_of, self.config, user)
            run = DryRun(heart, stream.sensor.can, settings, template)
            observer = Observer(heart.method, stream.sensor)
            async for event in stream.events:
                for change in await asyncio.to_thread(list, run.play(observer.feed(event))):
                    on_change(change)
            for change in run.play(observer.finish()):
                on_change(change)

    async def monitor(self, user: str, live: Live, on_change: Callable[[Change], None]) -> None:
        """Follow the user's devices. With no daemon, nothing can vouch and nothing is locked."""
        from heartauthd.bluetooth.profiles import Catalogue
        from heartauthd.daemon import clock
        from heartauthd.daemon.devices.bound import BoundDevice

        held = await self.enrolled(user)
        async with self.bound_radio(
            held, live
        ) as stream:  # Fails at once if Bluetooth is unusable.
            sensor = stream.sensor
        assert sensor.device
        description, began = choose(held, sensor), clock.now()
        heart, template = reader_for(self.templates, description, self._level, live=True)
        run = DryRun(heart, sensor.can, settings_of(self.config, user), template, began)
        catalogue = Catalogue.load(self._home.profiles)
        device = BoundDevice(sensor.device, run.senses, catalogue, self._records)
        device.start()
        try:
            while True:
                run.tell(clock.now(), Tick(clock.now()))
                for change in run.changes():
                    on_change(replace(change, time=round(change.time - began, 2)))
                await asyncio.sleep(0.25)
        finally:
            await device.stop()
