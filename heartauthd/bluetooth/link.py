"""One connection to a wearable, from the scan to a clean disconnect."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace

from heartauthd.bluetooth import (
    bonds,
    confinement,
    discovery,
    faults,
    heart_rate,
    pairing,
    private,
)
from heartauthd.bluetooth.bluez import BlueZ, open_bluez
from heartauthd.bluetooth.connected import Link, NoService
from heartauthd.bluetooth.dialling import WENT_AWAY, Call
from heartauthd.bluetooth.diary import Diary
from heartauthd.bluetooth.faults import bluetooth_errors
from heartauthd.bluetooth.inbox import Inbox
from heartauthd.bluetooth.profiles import LOCK_ONLY, Catalogue, Profile
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.errors import BadInput, LinkLost, Unavailable
from heartauthd.common.results import Ask
from heartauthd.signals.samples import Device
from heartauthd.sources.source import Stream

# A watch that wants pairing may just stay silent, for 30 s or for ever.
_FIRST_RATE_S = 12.0
_AGAIN_S = 0.5
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """The device at `address`, else one of `bound`, else the only supported one in range."""

    bound: tuple[Device, ...] = ()
    address: str | None = None
    profile: str | None = None
    may_pair: bool = False
    taken: frozenset[str] = frozenset()  # Other users' devices, which a scan passes over.
    scan_s: float = discovery.SCAN_S
    records: Records = field(default_factory=Records)
    seen: discovery.Sighting | None = None  # If it has just been found.
    anew: bool = False  # Its bond is to be dropped, and made again.
    ask: Ask | None = None  # Someone who can agree to the set-up of a watch.
    adapter: Strength = field(default_factory=Strength)
    diary: Diary = field(default_factory=Diary)
    # For a device whose profile does not ask for pairing. None until that has been found out.
    wants_pairing: bool | None = None


class _MayWantPairing(Exception):
    """A watch did not work without a bond. `fault` is how, unless by silence."""

    def __init__(self, fault: Unavailable | None) -> None:
        self.fault = fault
        self.is_a_drop = isinstance(fault, LinkLost) and not isinstance(fault, faults.Unanswered)


@asynccontextmanager
async def connect(target: Target, catalogue: Catalogue) -> AsyncIterator[Stream]:
    """A link that fails as it is made is tried again. If it may pair, it pairs with a device that
    turns out to want that, and anew with one that has forgotten its bond."""
    drops, rebuffs, unpaired = 0, bonds.Rebuffs(), None
    async with AsyncExitStack() as stack:
        while True:
            try:
                stream = await stack.enter_async_context(_streaming(target, catalogue))
                break
            except _MayWantPairing as wish:
                drops += wish.is_a_drop
                if not wish.is_a_drop or drops > 1:  # Any link can fail once.
                    target, unpaired = replace(target, wants_pairing=True), wish
            except pairing.NotPaired:
                if not unpaired or target.anew or isinstance(unpaired.fault, faults.WantsKeys):
                    raise
                if isinstance(unpaired.fault, faults.Unanswered):
                    raise unpaired.fault from None
                target = replace(target, wants_pairing=False)
            except bonds.Rebuffed as error:
                if rebuffs.settle(error):
                    if target.anew or not target.may_pair:
                        raise
                    target = replace(target, anew=True)
            except faults.Dropped:
                rebuffs, drops = bonds.Rebuffs(), drops + 1
                if drops >= bonds.IN_A_ROW:
                    raise
            await asyncio.sleep(_AGAIN_S)
        yield stream


@asynccontextmanager
async def _streaming(target: Target, catalogue: Catalogue) -> AsyncIterator[Stream]:
    async with open_link(target, catalogue) as link, AsyncExitStack() as stack:
        streaming, stream = link.streaming(target.may_pair, target.ask), None
        if _is_on_trial(target, link.profile, link.device):
            try:
                async with asyncio.timeout(_FIRST_RATE_S):
                    if link.profile.can.keeps_wear:
                        await link.knock()
                    else:
                        stream = await stack.enter_async_context(streaming)
                        await link.inbox.holds(heart_rate.is_given)
            except TimeoutError:
                raise _MayWantPairing(None) from None
            except (LinkLost, faults.WantsKeys) as error:
                raise _MayWantPairing(error) from error
        yield stream or await stack.enter_async_context(streaming)


def _is_on_trial(target: Target, profile: Profile, device: Device) -> bool:
    """Pairing can push a phone's bond out, so a watch is first tried without."""
    is_open = target.may_pair and target.wants_pairing is None
    is_watch = profile.can.keeps_wear or not profile.can.gives_waveform
    return is_open and is_watch and not device.bonded


@asynccontextmanager
async def open_link(target: Target, catalogue: Catalogue) -> AsyncIterator[Link]:
    if target.profile:
        catalogue.get(target.profile)
    diary = target.diary
    async with AsyncExitStack() as stack:
        with bluetooth_errors(target.address or "the band"):
            bluez = await stack.enter_async_context(open_bluez())
            seen = target.seen or await _find(bluez, target, catalogue)
        diary.journey.advertised_dbm = seen.rssi
        await confinement.check()
        bound = next((device for device in target.bound if device.address == seen.address), None)
        known = bound.profile if bound else catalogue.recognise(seen.name, seen.services)
        # Not every watch advertises the service that it has.
        profile = catalogue.get(name := target.profile or known or LOCK_ONLY)
        diary.journey.model = profile.model
        label, required = f"{profile.model} {seen.address}", None if target.may_pair else bound
        if required:
            bonds.check_secret(required, profile, label)
        with bluetooth_errors(label):
            if target.may_pair and profile.can.keeps_wear:
                await bluez.disconnect(seen.path)  # That undoes a set-up whose command was killed.
            is_fresh = not await bluez.is_connected(seen.path)
            await check_subscriptions(bluez, seen.path, profile, label)
            # Checked before connecting: reading a protected value would make BlueZ pair anew.
            bond = bonds.Bond(bluez, target.records, seen.path, Device(seen.address, name))
            before = await bond.checked(required, label)
            if target.may_pair:
                # Whoever made another bond may know its keys, so it is never taken over.
                is_stale = target.anew or bool(bound and bonds.replaced(bound, before))
                with diary.stage("pair, if that is needed"):
                    seen = await _paired(bluez, target, profile, seen, is_stale)
            label = f"{profile.model} {seen.address}"
            found = Device(seen.address, name, secret=_secret_of(seen.address, target))
            bond = bonds.Bond(bluez, target.records, seen.path, found)
            inbox = Inbox(label, profile.quirks.stall_s, profile.quirks.first_data_s)
            call = Call(bluez, target.adapter, seen, label, diary, lambda: inbox.fail(WENT_AWAY))
            stack.push_async_callback(call.hang_up)
            stack.callback(_warn_of_dropped_frames, inbox)
            stopped = ("was lost when BlueZ stopped", "See `systemctl status bluetooth`.")
            await bluez.on_exit(lambda: inbox.fail(*stopped))
        link = None
        try:
            with bluetooth_errors(label):
                client = await call.connect(is_fresh, _is_on_trial(target, profile, before))
                # A watch encrypts its own link, and its owner's browser must reach it for apps.
                if not profile.can.keeps_wear:
                    rules = private.concealed(client, profile, target.records, bound is not None)
                    await stack.enter_async_context(rules)
                link = Link(client, profile, await bond.checked(required, label), inbox, diary)
            await link.greet(stack)
            yield link
        except Unavailable as error:
            if isinstance(error, NoService) and not (target.profile or known):
                cause = f"no profile fits {seen.address} ({seen.name})"
                raise BadInput(cause, error.remedy) from error
            judged = await call.judged(error, has_worked=bool(link and link.has_streamed))
            stalls = isinstance(judged, faults.Unanswered) and call.came_up
            if stalls and link is None and _is_on_trial(target, profile, before):
                raise _MayWantPairing(judged) from error
            if judged is error:
                raise
            raise judged from error


def _secret_of(address: str, target: Target) -> bytes | None:
    return next((device.secret for device in target.bound if device.address == address), None)


async def check_subscriptions(bluez: BlueZ, path: str, profile: Profile, label: str) -> None:
    """Raises if BlueZ can no longer subscribe to a stream that the profile needs."""
    needed = {uuid.lower() for uuid in (profile.gatt.data, profile.gatt.motion) if uuid}
    if needed & await bluez.lost_subscriptions(path):
        raise faults.stuck(label)


async def _paired(
    bluez: BlueZ, target: Target, profile: Profile, seen: discovery.Sighting, is_stale: bool
) -> discovery.Sighting:
    if is_stale and await bluez.forget(seen.path):
        seen = await discovery.find_again(bluez, seen)
    is_wanted = profile.pairing or is_stale or bool(target.wants_pairing)
    ask = target.ask if profile.can.keeps_wear else None  # Its owner may have set a passkey.
    try:
        return await pairing.pair_if_needed(
            bluez, seen, f"{profile.model} {seen.address}", is_wanted, ask
        )
    except BaseException:
        await bluez.disconnect(seen.path)  # Pairing connects too.
        raise


async def _find(bluez: BlueZ, target: Target, catalogue: Catalogue) -> discovery.Sighting:
    addresses = (target.address,) if target.address else tuple(d.address for d in target.bound)
    with target.diary.stage("search"):
        if addresses:
            return await discovery.reach_any_of(bluez, addresses, target.scan_s, insist=True)
        return await discovery.find_only_wearable(
            bluez, catalogue, target.profile, target.taken, target.scan_s
        )


def _warn_of_dropped_frames(inbox: Inbox) -> None:
    if inbox.dropped_frames:
        log.warning("dropped %d unreadable frames", inbox.dropped_frames)
