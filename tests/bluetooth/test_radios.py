"""What real devices, adapters and releases of BlueZ do to a link."""

import asyncio
import re
import socket
from contextlib import ExitStack, suppress

import pytest
from bleak.exc import BleakDBusError, BleakError, BleakGATTProtocolError
from dbus_fast.errors import DBusError
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth import discovery, errors
from heartauthd.bluetooth.bluez import CHARACTERISTIC, open_bluez
from heartauthd.bluetooth.link import Target, connect, open_link
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers import hci
from heartauthd.brokers.asking import Strength
from heartauthd.common.bus import call, system_bus
from heartauthd.common.errors import LinkLost, Unavailable
from heartauthd.signals.samples import Contact, Device, HeartRate, Samples
from tests.rigs.band import HEART_RATE, INSUFFICIENT_AUTHENTICATION, AttError
from tests.rigs.polar import DATA, H10
from tests.rigs.programs import eventually
from tests.rigs.strength import broker
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer

OLD, NEW = 66, 87


def strap(**faults):
    band = H10(Wearer.simulated("alice", duration_s=100))
    vars(band).update(faults)
    return band


def watch(**faults):
    band = Watch("00:1B:66:00:00:01")
    vars(band).update(faults)
    return band


async def hear(band, until=Samples | HeartRate, **target):
    target = {"address": band.address, "may_pair": True} | target
    async with asyncio.timeout(120), connect(Target(**target), Catalogue.load()) as stream:
        async for event in stream.events:
            if isinstance(event, until):
                return stream.sensor.device


@pytest.fixture
def adapter(tmp_path):
    """Call it with a release of BlueZ for what stands in for the broker."""
    with ExitStack() as stack:

        def start(bluez):
            stack.enter_context(broker(tmp_path, bluez.answer))
            return Strength(tmp_path / "strength.sock")

        yield start


@pytest.mark.parametrize("minor", [OLD, NEW])
@pytest.mark.parametrize("make", [strap, watch])
async def test_a_device_that_refuses_subscriptions_at_first_streams_on_the_same_link(
    release_of_bluez, minor, make
):
    band = (bluez := release_of_bluez(minor)).bring(make(refuses_for_s=2))
    await hear(band, Contact if make is strap else HeartRate)
    assert band.connections == 1 and not bluez.lost


async def test_one_that_refuses_for_ever_is_named_in_words(release_of_bluez, monkeypatch):
    monkeypatch.setattr("heartauthd.bluetooth.client._RETRY_FOR_S", 0.6)
    band = release_of_bluez(NEW).bring(strap(refuses_for_s=9999))
    with pytest.raises(Unavailable, match=r"refuses a request \(invalid handle, ATT error 1\)"):
        await hear(band)
    assert band.connections == 1


async def test_a_lost_subscription_names_the_cure_and_nothing_crashes_bluez(release_of_bluez):
    band = (bluez := release_of_bluez(OLD)).bring(strap(drops_at=[DATA]))
    with pytest.raises(errors.SubscriptionLost, match="systemctl restart bluetooth"):
        await hear(band)
    async with open_bluez() as ours:
        with pytest.raises(errors.SubscriptionLost):
            await ours.forget(band.path)
    assert band.connections == 1 and band.bonded and not bluez.crashed
    await asyncio.to_thread(bluez.run, bluez.restart)
    assert await hear(band)


async def test_a_lost_subscription_to_the_heart_rate_costs_nothing(release_of_bluez):
    band = (bluez := release_of_bluez(OLD)).bring(strap(drops_at=[HEART_RATE]))
    with suppress(LinkLost):  # If that link has got as far as streaming.
        await hear(band)
    assert bluez.lost
    assert await hear(band) and not bluez.crashed


@pytest.mark.parametrize("fault", ["scan_is_stuck", "scan_is_deaf"])
async def test_a_bonded_device_is_reached_while_scanning_is_broken(release_of_bluez, fault):
    band = (bluez := release_of_bluez(NEW)).bring(strap(bonded=True))
    setattr(bluez, fault, True)
    assert await hear(band, may_pair=False, scan_s=1.0)
    band.in_range = False
    said = "does not start scanning" if fault == "scan_is_stuck" else "no band in range"
    with pytest.raises(Unavailable, match=said):
        await hear(band, may_pair=False, scan_s=1.0)


async def test_a_device_whose_signal_does_not_change_is_seen(release_of_bluez):
    band = release_of_bluez(88).bring(watch())
    assert [seen.address for seen in await discovery.scan(4)] == [band.address]


@pytest.mark.parametrize("minor", [OLD, NEW])
@pytest.mark.parametrize("mishap", ["Timeout", "Remote", "Unknown", None])
async def test_no_failed_link_costs_a_good_bond(
    release_of_bluez, adapter, monkeypatch, minor, mishap
):
    monkeypatch.setattr("heartauthd.bluetooth.client._CONNECT_S", 0.5)
    monkeypatch.setattr("heartauthd.bluetooth.link._RETRY_S", 0)
    band = (bluez := release_of_bluez(minor)).bring(strap(bonded=True))
    bluez.mishaps = [mishap] * 9
    with pytest.raises(LinkLost) as raised:
        await hear(band, adapter=adapter(bluez) if mishap else Strength())
    assert band.bonded and not bluez.removals and "closer" not in str(raised.value)


async def test_a_link_that_fails_twice_is_made_the_third_time(release_of_bluez):
    band = (bluez := release_of_bluez(NEW)).bring(strap(bonded=True))
    bluez.mishaps = ["Unknown"] * 2
    assert await hear(band) and not band.pairings


@pytest.mark.parametrize(("minor", "has_broker"), [(OLD, True), (NEW, False)])
async def test_a_bond_that_the_device_refuses_is_made_anew(
    release_of_bluez, adapter, minor, has_broker
):
    band = (bluez := release_of_bluez(minor)).bring(strap(bonded=True, forgot_bond=True))
    helps = {"adapter": adapter(bluez)} if has_broker else {}
    with pytest.raises(errors.KeysRefused, match="refuses this machine's keys"):
        await hear(band, may_pair=False, **helps)
    assert band.connections == 1 and not bluez.removals
    assert await hear(band, **helps) == Device(band.address, "polar-h10", bonded=True)
    assert band.pairings == 1


async def test_another_devices_refusal_is_not_held_against_a_link_that_has_its_services(
    release_of_bluez, adapter
):
    band = (bluez := release_of_bluez(OLD)).bring(strap(bonded=True))
    target = Target(address=band.address, adapter=adapter(bluez))
    with pytest.raises(LinkLost, match="went away"):
        async with open_link(target, Catalogue.load()) as link:
            bluez.refusals += 1
            band.drop_link()
            async for _ in link.events:
                pass


async def test_without_evidence_the_owner_is_told_how_to_drop_the_bond(release_of_bluez):
    band = (bluez := release_of_bluez(OLD)).bring(strap(bonded=True, forgot_bond=True))
    with pytest.raises(LinkLost, match=f"bluetoothctl remove {band.address}"):
        await hear(band)
    assert not bluez.removals


async def test_only_a_weak_signal_is_told_to_come_closer(release_of_bluez):
    band = (bluez := release_of_bluez(NEW)).bring(strap(bonded=True, advertised_dbm=-93))
    bluez.mishaps = ["Timeout"] * 3
    with pytest.raises(LinkLost, match=r"weak \(-93 dBm\). Bring it closer"):
        await hear(band)


@pytest.mark.parametrize(("minor", "experimental"), [(OLD, False), (NEW, False), (NEW, True)])
async def test_a_dual_mode_watch_gets_a_low_energy_link(
    release_of_bluez, adapter, monkeypatch, minor, experimental
):
    monkeypatch.setattr("heartauthd.bluetooth.client._dual_mode", set())
    band = (bluez := release_of_bluez(minor, experimental=experimental)).bring(
        watch(is_dual_mode=True)
    )
    helps = {} if experimental else {"adapter": adapter(bluez)}
    assert await hear(band, **helps) and await hear(band, **helps)
    assert bluez.classic_tries == (minor == OLD)  # Only a failure shows it there.


async def test_a_dual_mode_watch_that_cannot_be_linked_says_what_helps(release_of_bluez):
    with pytest.raises(errors.DualMode, match=r"classic Bluetooth.*Experimental = true"):
        await hear(release_of_bluez(NEW).bring(watch(is_dual_mode=True)))


class Guarded(Watch):
    pairs, shows = True, "refusal"

    def subscribe(self, uuid):
        if not self.bonded and self.shows == "refusal":
            raise AttError(INSUFFICIENT_AUTHENTICATION)
        self.stalled = not self.bonded
        super().subscribe(uuid)


@pytest.mark.parametrize("shows", ["refusal", "silence", "stall"])
async def test_a_watch_that_wants_pairing_is_paired(release_of_bluez, monkeypatch, shows):
    monkeypatch.setattr("heartauthd.bluetooth.link._FIRST_RATE_S", 1)
    band = (bluez := release_of_bluez(OLD)).bring(Guarded())
    band.shows, band.stalls_unpaired = shows, shows == "stall"
    assert (await hear(band)).bonded and band.pairings == 1 and not bluez.lost


async def test_a_stalled_subscription_fails_with_its_link(release_of_bluez):
    band = (bluez := release_of_bluez(OLD)).bring(watch(stalls_unpaired=True))
    await asyncio.to_thread(bluez.run, bluez.link, band, band.path)
    bus = await system_bus()
    request = (bluez.name, band.paths[HEART_RATE], CHARACTERISTIC, "StartNotify")
    subscribing = asyncio.create_task(call(bus, *request, timeout_s=60))
    await asyncio.to_thread(eventually, lambda: bluez.subscribers)
    await asyncio.to_thread(band.drop_link)
    with pytest.raises(DBusError, match="ATT error: 0x0e"):
        await subscribing
    bus.disconnect()


async def test_a_link_that_is_slow_to_end_leaves_no_subscriber_on_the_bus(
    release_of_bluez, monkeypatch
):
    """BlueZ would renew its subscriptions on the next link, and refuse that link's own."""
    monkeypatch.setattr("heartauthd.bluetooth.client._DISCONNECT_S", 0.2)
    band = (bluez := release_of_bluez(OLD)).bring(watch())
    bluez.lingers_s = 9999
    await hear(band)
    bus, dbus = await system_bus(), "org.freedesktop.DBus"
    (names,) = await call(bus, dbus, "/org/freedesktop/DBus", dbus, "ListNames")
    bus.disconnect()
    assert bluez.subscribers and not bluez.subscribers & set(names)


async def test_a_watch_that_works_unpaired_is_not_paired_for_one_failed_link(release_of_bluez):
    band = release_of_bluez(NEW).bring(watch(pairs=True, drops_at=[HEART_RATE]))
    assert not (await hear(band)).bonded and not band.pairings


async def test_a_watch_that_rotates_its_address_is_bound_by_its_lasting_one(release_of_bluez):
    band = release_of_bluez(NEW).bring(watch(pairs=True, private_address="5A:B4:98:1F:CC:04"))
    device = await hear(band, address=None)
    assert device == Device(band.address, "heart-rate", bonded=True)
    band.private_address = "4C:00:00:00:00:09"
    assert await hear(band, address=None, bound=(device,), may_pair=False) == device


@pytest.mark.parametrize("fault", [{"pairs": False}, {"pairs": True, "reveals_address": False}])
async def test_one_that_cannot_be_found_again_is_not_bound(release_of_bluez, fault):
    band = release_of_bluez(NEW).bring(watch(private_address="5A:B4:98:1F:CC:04", **fault))
    with pytest.raises(Unavailable, match=r"changes its address.*cannot find such a device again"):
        await hear(band, address=None)
    assert not band.bonded and not band.connected


NAMES = ["Failed", "InProgress", "NotPermitted", "NotSupported", "BREDR.ProfileUnavailable", "Odd"]
TEXTS = ["", "le-connection-unknown", "Operation failed with ATT error: 0x81", "no org.bluez.X1"]


@given(
    st.builds(
        lambda n, t: DBusError(f"org.bluez.Error.{n}", t), *map(st.sampled_from, (NAMES, TEXTS))
    )
    | st.builds(lambda n: BleakDBusError(f"org.bluez.Error.{n}", []), st.sampled_from(NAMES))
    | st.builds(BleakGATTProtocolError, st.integers(1, 255))
    | st.sampled_from([BleakError(), EOFError(), OSError(5, "I/O error"), TimeoutError()])
)
def test_no_message_shows_a_python_object_or_a_name_of_the_bus(error):
    with pytest.raises(Unavailable) as raised, errors.bluetooth_errors("the strap"):
        raise error
    assert raised.value.remedy
    assert not re.search(r"org\.|Error|[<>\[\]{}]|\(\d+,|closer", str(raised.value))


def test_strength_is_not_read_while_the_adapter_makes_a_link(monkeypatch):
    ours, adapters = socket.socketpair(type=socket.SOCK_SEQPACKET)
    monkeypatch.setattr(hci, "raw_socket", ours.dup)
    monkeypatch.setattr(hci, "adapters", lambda _: [0])
    monkeypatch.setattr(hci, "listen", lambda *_: None)
    with ours, adapters:
        broker = hci.Links()
        assert not broker.is_creating(0, has_pending_link=True)  # Linux only looks for it so far.
        for event in ("040f0400010d20", "04080406400000"):
            adapters.send(bytes.fromhex(event))
        assert broker.is_creating(0, True) and broker.answer("refusals") == "refusals 1"
        assert not broker.is_creating(0, False) and not broker.is_creating(0, True)
        broker._listeners[0].close()


def test_each_failure_that_bluez_names_has_a_cause_of_its_own():
    said = "abort-by-local abort-by-remote timeout busy concurrent-connection-limit key-missing"
    raised = [DBusError("org.bluez.Error.Failed", f"le-connection-{each}") for each in said.split()]
    told = [errors.translate(error, "it") for error in raised]
    assert len({each.cause for each in told}) == len({each.remedy for each in told}) == len(told)


@pytest.mark.parametrize(
    ("event", "is_refusal"),
    [
        ("04080406400000", True),  # Encryption failed: key missing.
        ("04080400400001", False),
        ("04080408400000", False),  # It timed out.
        ("0405040040003d", True),
        ("04050400400005", False),  # What follows the first.
        ("04050400400008", False),
        ("0408", False),
    ],
)
def test_the_adapters_events_that_show_refused_keys(event, is_refusal):
    assert hci.is_refusal(bytes.fromhex(event)) is is_refusal
