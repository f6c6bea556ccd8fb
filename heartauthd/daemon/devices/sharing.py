"""Opens devices for the commands that the daemon serves."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager

from heartauthd.bluetooth.link import Target, connect
from heartauthd.common.errors import NotEnrolled, Refused
from heartauthd.common.parameters import Live
from heartauthd.common.results import Ask
from heartauthd.daemon.account import Account
from heartauthd.daemon.devices.bound import BoundDevice, listen_to_any
from heartauthd.daemon.devices.connector import Radio
from heartauthd.signals.samples import Device
from heartauthd.sources.source import Stream


class SharedRadio:
    """A device takes one client at a time, and in the daemon its `BoundDevice` is that client."""

    def __init__(self, accounts: Mapping[str, Account], radio: Radio) -> None:
        self._accounts = accounts
        self._radio = radio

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
        is_paused = any(a.is_paused for a in self._accounts.values() if a.addresses & set(wanted))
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
                records=self._radio.records,
                ask=ask,
                adapter=self._radio.strength,
            )
            async with connect(target, self._radio.catalogue()) as stream:
                for each in devices:
                    if stream.sensor.device and stream.sensor.device.address == each.device.address:
                        each.connector.clear_fault()
                yield stream
        finally:
            for each in devices:
                each.start()


def _is_usable(device: BoundDevice) -> bool:
    """A watch that is linked and silent has lost its program, which a set-up restores."""
    return bool(device.stream if device.view.can.keeps_wear else device.connector.link)
