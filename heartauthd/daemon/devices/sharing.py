"""Opens devices for the commands that the daemon serves."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager, suppress

from heartauthd.bluetooth.link import Target, connect
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.errors import NotEnrolled, Refused, Unavailable
from heartauthd.common.parameters import Live
from heartauthd.common.results import Ask
from heartauthd.daemon import clock
from heartauthd.daemon.account import Account
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.sensing.wording import words
from heartauthd.signals.samples import Device
from heartauthd.sources.source import Stream
from heartauthd.trust.reasons import Ending

_WAIT_FOR_LINK_S = 10.0


class SharedRadio:
    """A device takes one client at a time, and in the daemon its `BoundDevice` is that client."""

    def __init__(
        self,
        accounts: Mapping[str, Account],
        catalogue: Callable[[], Catalogue],
        records: Records | None = None,
        adapter: Strength | None = None,
    ) -> None:
        self._accounts = accounts
        self._catalogue = catalogue
        self._records, self._adapter = records or Records(), adapter or Strength()

    @asynccontextmanager
    async def __call__(
        self, live: Live, bound: tuple[Device, ...], may_pair: bool, ask: Ask | None = None
    ) -> AsyncIterator[Stream]:
        everyone = {
            a: each for account in self._accounts.values() for a, each in account.devices.items()
        }
        taken = frozenset(everyone) - {device.address for device in bound}
        if live.address in taken:
            raise Refused(f"{live.address} is bound to another user")
        wanted = [device.address for device in bound if live.address in (None, device.address)]
        devices = [everyone[address] for address in wanted if address in everyone]
        if not may_pair and not devices:
            raise NotEnrolled("no such device is bound to this user", "Run `sudo heartauth start`.")
        as_bound = all(live.profile in (None, each.device.profile) for each in devices)
        # In a pause, a command has the device to itself, and the trust machine hears nothing.
        is_paused = any(each.connector.is_paused for each in devices)
        if not is_paused and (not may_pair or (as_bound and any(map(_is_usable, devices)))):
            async with listen_to_any(devices) as stream:
                yield stream
            return
        for each in devices:
            await each.stop()
        try:
            target = Target(
                bound,
                live.address,
                live.profile,
                may_pair,
                taken,
                records=self._records,
                ask=ask,
                adapter=self._adapter,
            )
            async with connect(target, self._catalogue()) as stream:
                for each in devices:
                    if stream.sensor.device and stream.sensor.device.address == each.device.address:
                        each.connector.works()
                yield stream
        finally:
            for each in devices:
                each.start()


def _is_usable(device: BoundDevice) -> bool:
    """A watch that is linked and silent has lost its program, which a set-up restores."""
    return bool(device.stream if device.wearable.can.keeps_wear else device.link)


@asynccontextmanager
async def listen_to_any(
    devices: list[BoundDevice], wait_s: float = _WAIT_FOR_LINK_S
) -> AsyncIterator[Stream]:
    for each in devices:
        each.wake()
    with suppress(TimeoutError):
        async with asyncio.timeout(wait_s):
            while not any(each.stream for each in devices):
                if all(each.connector.must_be_bound_again for each in devices):
                    break
                await asyncio.sleep(0.1)
                for each in devices:
                    each.connector.search.wanted(clock.now())
    connected = sorted(
        (each for each in devices if each.stream),
        key=lambda each: (not each.wearable.can.gives_waveform, not each.wearable.wear.ongoing),
    )
    if not connected:
        raise devices[0].fault or Unavailable("the bound device is not in range")
    async with connected[0].listen() as stream:
        yield stream
        if (heart := connected[0].senses.heart) and heart.replaying:
            raise Refused(words(Ending.REPLAY))
