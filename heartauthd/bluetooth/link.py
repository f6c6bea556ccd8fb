"""One link to a wearable: find it, check its bond or pair it, connect, and start its streams."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from heartauthd.bluetooth import access, angel, bonds, discovery, errors, polar, standard
from heartauthd.bluetooth.bangle import keyholder as bangle
from heartauthd.bluetooth.bluez import BlueZ, open_bluez
from heartauthd.bluetooth.client import Client, Progress
from heartauthd.bluetooth.discovery import Sighting
from heartauthd.bluetooth.errors import bluetooth_errors
from heartauthd.bluetooth.event_queue import background
from heartauthd.bluetooth.pairing import pair_if_needed
from heartauthd.bluetooth.profiles import LOCK_ONLY, Catalogue, Profile
from heartauthd.bluetooth.trace import Trace
from heartauthd.brokers.asking import Records, Strength
from heartauthd.common.errors import BadInput, LinkLost, Unavailable
from heartauthd.common.results import Ask
from heartauthd.signals.samples import Device, Sensor
from heartauthd.sources.source import Stream

# By a profile's protocol: the devices that only stream, and the watches that hold a key.
_STREAMS = {"angel": angel.stream, "polar": polar.stream, "heart-rate": standard.stream}
_WATCHES = {"bangle": bangle}
# A watch that wants pairing may just stay silent, for 30 s or for ever.
_FIRST_RATE_S = 12.0
_START_S = 90.0  # A Polar may take 30 s over one answer.
_RETRY_S = 0.5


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
    seen: Sighting | None = None  # If it has just been found.
    ask: Ask | None = None  # Someone who can agree to the set-up of a watch.
    adapter: Strength = field(default_factory=Strength)
    trace: Trace = field(default_factory=Trace)

    def bound_at(self, address: str) -> Device | None:
        return next((device for device in self.bound if device.address == address), None)


class _Pairing(Enum):
    """What the tries so far have shown, of a device that may be paired."""

    UNKNOWN = auto()  # Pairing can push a phone's bond out, so a watch is first tried without.
    WANTED = auto()
    FAILED = auto()  # Only its profile can still ask for it.
    ANEW = auto()  # It has forgotten its bond, so ours is dropped first.


class _FailedUnpaired(Exception):
    """A watch did not work without a bond. `fault` is how, unless by silence."""

    def __init__(self, fault: Unavailable | None) -> None:
        self.fault = fault
        self.is_a_drop = isinstance(fault, LinkLost) and not isinstance(fault, errors.NoAnswer)


class Link:
    """A connected device. Until it is asked to stream, `events` has only battery and contact."""

    def __init__(self, client: Client, device: Device, target: Target) -> None:
        self.client, self.device, self._target = client, device, target
        self.profile, self.events = client.profile, client.events
        self.skin = standard.SkinHint(self.events, self.profile.quirks.contact_reliable)
        self.has_streamed = False

    @asynccontextmanager
    async def streaming(self) -> AsyncIterator[Stream]:
        client, profile, keeper = self.client, self.profile, None
        async with AsyncExitStack() as stack:
            stack.callback(self.events.expect_nothing)
            if watch := _WATCHES.get(profile.protocol):
                may_set_up, ask = self._target.may_pair, self._target.ask
                conversation = watch.converse(client, self.device.secret, may_set_up, ask)
                # It limits each of its own waits, and a set-up waits for a person.
                async with self._stage("start the streams", limit_s=None):
                    has_motion, keeper = True, await stack.enter_async_context(conversation)
                self.device = replace(self.device, secret=keeper.secret)
            else:
                async with self._stage("start the streams"):
                    has_motion = await stack.enter_async_context(_STREAMS[profile.protocol](client))
            self.has_streamed = True
            heart, gate = profile.heart, profile.gate.bounds()
            sensor = Sensor(client.label, heart.kind, heart.channels, has_motion, gate, self.device)
            yield Stream(replace(sensor, keeps_wear=bool(keeper)), self.events, True, keeper)

    async def check_unpaired_access(self) -> None:
        async with self._stage("see whether it must be paired"):
            await _WATCHES[self.profile.protocol].check_unpaired_access(self.client)

    async def check_services(self) -> None:
        gatt = self.profile.gatt
        async with self._stage("check the services"):
            if not all(self.client.find(uuid) for uuid in (gatt.data, gatt.control) if uuid):
                raise await self._no_service()

    async def _no_service(self) -> errors.NoService:
        if not self.profile.can.gives_waveform:
            return errors.NoService(
                f"{self.device.address} does not broadcast a heart rate",
                "Turn the broadcast on. Other devices need --profile; see `heartauth profiles`.",
            )
        version = await standard.firmware_version(self.client)
        cause = f"{self.client.label} has no measurement service (firmware {version})"
        remedy = "Update its firmware with the maker's app."
        if broadcasts := bool(self.client.find(standard.HEART_RATE_MEASUREMENT)):
            remedy += f" To use it for the lock alone, add --profile {LOCK_ONLY}."
        error = errors.NoService(cause, remedy)
        error.broadcasts = broadcasts
        return error

    @asynccontextmanager
    async def _stage(self, name: str, limit_s: float | None = _START_S) -> AsyncIterator[None]:
        client = self.client
        try:
            with client.trace.stage(name), bluetooth_errors(client.label):
                async with asyncio.timeout(limit_s):
                    yield
        except LinkLost as error:
            if self.profile.pairing and not self.device.bonded and client.gone.is_set():
                cause = f"{client.label} dropped the link when asked to stream"
                raise Unavailable(cause, errors.PAIR) from error
            raise


@asynccontextmanager
async def connect(target: Target, catalogue: Catalogue) -> AsyncIterator[Stream]:
    """A link that fails as it is made is tried again. If it may pair, it pairs with a device that
    turns out to want that, and anew with one that has forgotten its bond."""
    pairing, unpaired_fault = _Pairing.UNKNOWN, None
    drops = refusals = 0
    async with AsyncExitStack() as stack:
        while True:
            try:
                stream = await stack.enter_async_context(_stream(target, catalogue, pairing))
                break
            except _FailedUnpaired as failure:
                if failure.is_a_drop:
                    drops += 1
                if not failure.is_a_drop or drops > 1:  # Any link can fail once.
                    pairing, unpaired_fault = _Pairing.WANTED, failure.fault
            except errors.PairingFailed:
                is_needed = isinstance(unpaired_fault, errors.NeedsPairing)
                if is_needed or pairing is not _Pairing.WANTED:
                    raise
                if isinstance(unpaired_fault, errors.NoAnswer):
                    raise unpaired_fault from None
                pairing = _Pairing.FAILED
            except errors.KeysRefused as error:
                refusals += 1
                if error.is_conclusive(refusals):
                    if pairing is _Pairing.ANEW or not target.may_pair:
                        raise
                    pairing = _Pairing.ANEW
            except errors.Dropped:
                drops, refusals = drops + 1, 0
                if drops >= errors.MAX_FAILED_LINKS:
                    raise
            await asyncio.sleep(_RETRY_S)
        yield stream


@asynccontextmanager
async def _stream(target: Target, catalogue: Catalogue, pairing: _Pairing) -> AsyncIterator[Stream]:
    async with open_link(target, catalogue, pairing) as link, AsyncExitStack() as stack:
        stream = None
        if link.client.tries_unpaired and not link.device.bonded:
            try:
                async with asyncio.timeout(_FIRST_RATE_S):
                    if link.profile.can.keeps_wear:
                        await link.check_unpaired_access()
                    else:
                        stream = await stack.enter_async_context(link.streaming())
                        await link.events.wait_for(standard.is_given)
            except TimeoutError:
                raise _FailedUnpaired(None) from None
            except (LinkLost, errors.NeedsPairing) as error:
                raise _FailedUnpaired(error) from error
        yield stream or await stack.enter_async_context(link.streaming())


@asynccontextmanager
async def open_link(
    target: Target, catalogue: Catalogue, pairing: _Pairing = _Pairing.UNKNOWN
) -> AsyncIterator[Link]:
    """One try."""
    if target.profile:
        catalogue.get(target.profile)  # A wrong name is refused before the search.
    async with AsyncExitStack() as stack:
        with bluetooth_errors(target.address or "the band"):
            bluez = await stack.enter_async_context(open_bluez())
            seen = target.seen or await _find(bluez, target, catalogue)
        target.trace.journey.advertised_dbm = seen.rssi
        await access.check_selinux()

        bound = target.bound_at(seen.address)
        recognised = bound.profile if bound else catalogue.recognise(seen.name, seen.services)
        # Not every watch advertises the service that it has.
        name = target.profile or recognised or LOCK_ONLY
        profile = catalogue.get(name)
        target.trace.journey.model = profile.model
        with bluetooth_errors(profile.label(seen.address)):
            client = await _prepare(bluez, target, seen, name, profile, pairing)
        stack.push_async_callback(client.close)

        link = None
        try:
            with bluetooth_errors(client.label):
                await client.open()
                # A watch encrypts its own link, and its owner's browser must reach it for apps.
                if not profile.can.keeps_wear:
                    rules = access.concealed(client, target.records, is_bound=bound is not None)
                    await stack.enter_async_context(rules)
                device = await _checked_bond(bluez, target, client.seen, name, client.label)
            link = Link(client, device, target)
            await link.check_services()
            if not profile.can.keeps_wear:  # An app of the owner's may offer those services.
                # Beside the streams, so that nothing optional can delay them.
                extras = standard.follow_extras(client, link.skin)
                await stack.enter_async_context(background(extras))
            yield link
        except Unavailable as error:
            if isinstance(error, errors.NoService) and not (target.profile or recognised):
                cause = f"no profile fits {client.seen.address} ({client.seen.name})"
                raise BadInput(cause, error.remedy) from error
            explained = await client.explain(error, has_streamed=bool(link and link.has_streamed))
            stalls = isinstance(explained, errors.NoAnswer) and client.progress >= Progress.LINK_UP
            if stalls and link is None and client.tries_unpaired:
                raise _FailedUnpaired(explained) from error
            if explained is error:
                raise
            raise explained from error


async def _find(bluez: BlueZ, target: Target, catalogue: Catalogue) -> Sighting:
    addresses = (target.address,) if target.address else tuple(d.address for d in target.bound)
    with target.trace.stage("search"):
        if addresses:
            return await discovery.find_by_address(
                bluez, addresses, target.scan_s, is_only_try=True
            )
        return await discovery.find_only_wearable(
            bluez, catalogue, target.profile, target.taken, target.scan_s
        )


async def _prepare(
    bluez: BlueZ, target: Target, seen: Sighting, name: str, profile: Profile, pairing: _Pairing
) -> Client:
    """Checks the device's bond, or makes one, and returns a client that is not yet open."""
    bound, label = target.bound_at(seen.address), profile.label(seen.address)
    if bound and not target.may_pair:
        bonds.check_secret(bound, profile, label)
    if target.may_pair and profile.can.keeps_wear:
        await bluez.disconnect(seen.path)  # That undoes a set-up whose command was killed.
    was_connected = await bluez.is_connected(seen.path)
    await check_subscriptions(bluez, seen.path, profile, label)
    # Checked before connecting: reading a protected value would make BlueZ pair anew.
    before = await _checked_bond(bluez, target, seen, name, label)
    tries_unpaired = False
    if target.may_pair:
        # Whoever made another bond may know its keys, so it is never taken over.
        if bound and bonds.is_replaced(bound, before):
            pairing = _Pairing.ANEW
        with target.trace.stage("pair, if that is needed"):
            seen = await _pair(bluez, seen, profile, pairing, target.ask)
        is_watch = profile.can.keeps_wear or not profile.can.gives_waveform
        tries_unpaired = is_watch and pairing is _Pairing.UNKNOWN and not before.bonded
    return Client(bluez, target.adapter, seen, profile, target.trace, was_connected, tries_unpaired)


async def _checked_bond(
    bluez: BlueZ, target: Target, seen: Sighting, profile_name: str, label: str
) -> Device:
    """The device with its present bond. Unless it may be paired, that must be the bound one."""
    bound = target.bound_at(seen.address)
    device = Device(seen.address, profile_name, secret=bound.secret if bound else None)
    device = await bonds.read(bluez, target.records, seen.path, device)
    if bound and not target.may_pair:
        await bonds.check(bound, device, target.records, label)
    return device


async def _pair(
    bluez: BlueZ, seen: Sighting, profile: Profile, pairing: _Pairing, ask: Ask | None
) -> Sighting:
    if pairing is _Pairing.ANEW and await bluez.forget(seen.path):
        seen = await discovery.find_again(bluez, seen)
    is_wanted = profile.pairing or pairing in (_Pairing.WANTED, _Pairing.ANEW)
    ask = ask if profile.can.keeps_wear else None  # Its owner may have set a passkey.
    try:
        return await pair_if_needed(bluez, seen, profile.label(seen.address), is_wanted, ask)
    except BaseException:
        await bluez.disconnect(seen.path)  # Pairing connects too.
        raise


async def check_subscriptions(bluez: BlueZ, path: str, profile: Profile, label: str) -> None:
    """Raises if BlueZ can no longer subscribe to a stream that the profile needs."""
    needed = {uuid.lower() for uuid in (profile.gatt.data, profile.gatt.motion) if uuid}
    if needed & await bluez.lost_subscriptions(path):
        raise errors.subscription_lost(label)
