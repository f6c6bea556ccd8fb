"""Opens devices for the commands that the daemon serves."""

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager

from heartauthd.errors import NotEnrolled, Refused
from heartauthd.orders import Live
from heartauthd.readers.asking import Records
from heartauthd.service.account import Account
from heartauthd.service.keeper import listen_to_any
from heartauthd.signals.samples import Device
from heartauthd.sources.ble.link import Target, connect
from heartauthd.sources.ble.profiles import Catalogue
from heartauthd.sources.source import Stream


class SharedRadio:
    """A device takes one client at a time, and in the daemon its keeper is that client."""

    def __init__(
        self,
        accounts: Mapping[str, Account],
        catalogue: Callable[[], Catalogue],
        records: Records | None = None,
    ) -> None:
        self._accounts = accounts
        self._catalogue = catalogue
        self._records = records or Records()

    @asynccontextmanager
    async def __call__(
        self, live: Live, bound: tuple[Device, ...], may_pair: bool
    ) -> AsyncIterator[Stream]:
        everyone = {a: k for account in self._accounts.values() for a, k in account.keepers.items()}
        taken = frozenset(everyone) - {device.address for device in bound}
        if live.address in taken:
            raise Refused(f"{live.address} is bound to another user")
        wanted = [device.address for device in bound if live.address in (None, device.address)]
        keepers = [everyone[address] for address in wanted if address in everyone]
        if not may_pair and not keepers:
            raise NotEnrolled(
                "no such device is bound to this user", "Run `heartauth enroll` with it."
            )
        if not may_pair or any(keeper.link for keeper in keepers):
            async with listen_to_any(keepers) as stream:
                yield stream
            return
        for keeper in keepers:
            await keeper.stop()
        try:
            target = Target(
                bound, live.address, live.profile, may_pair, taken, records=self._records
            )
            async with connect(target, self._catalogue()) as stream:
                yield stream
        finally:
            for keeper in keepers:
                keeper.start()
