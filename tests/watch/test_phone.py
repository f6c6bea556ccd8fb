"""How the watch goes between a phone and a machine."""

import asyncio
import time

import pytest

from heartauthd.bluetooth.bangle.beacon import COMPANY, Advertiser, beacon
from heartauthd.bluetooth.event_queue import background
from heartauthd.signals.samples import Device
from tests.rigs.advertising import DEFAULT_INTERVAL_S, Phone
from tests.rigs.bangle_machine import EPOCH_S, Machine
from tests.rigs.programs import eventually

INTERVALS_S = [0.1, DEFAULT_INTERVAL_S]
# What the Android app's boot file does, for a watch that does not have the real one.
MESSAGES = """const storage = require("Storage");
exports.clearAll = () => storage.erase("messages.json");"""
ANDROID = 'NRF.on("disconnect", () => require("messages").clearAll());'


def advertise(machine, interval_s=0.1, data=None):
    data = data or beacon(machine.secret, EPOCH_S + machine.watch.clock_s)
    machine.watch.scanner.on_air = (COMPANY, data, interval_s)
    return data


def go_to_lunch(machine):
    """Returns the phone, which has the watch."""
    machine.disconnect()
    phone = Phone(machine.watch)
    machine.live(45)
    assert phone.has_watch
    return phone


def walk(machine, seconds=5):
    machine.watch.walk(True)
    machine.live(seconds)
    machine.watch.walk(False)


def is_dropped(machine, phone, within_s):
    connections = phone.connections
    machine.live(within_s)
    return phone.connections > connections or not phone.has_watch


@pytest.mark.parametrize("interval_s", INTERVALS_S)
def test_it_gives_the_phone_up_when_a_walk_ends_at_the_machine(machine, interval_s):
    phone = go_to_lunch(machine)
    walk(machine, 2)
    advertise(machine, interval_s)
    walk(machine)
    assert phone.has_watch and phone.connections == 1
    machine.until(lambda: not phone.has_watch, within_s=3)
    assert machine.has_key()


@pytest.mark.parametrize(("interval_s", "within_s"), [(0.1, 6), (DEFAULT_INTERVAL_S, 50)])
def test_it_gives_the_phone_up_in_the_morning_without_a_walk_or_a_key(watch, interval_s, within_s):
    machine = Machine(watch)
    phone = go_to_lunch(machine)
    advertise(machine, interval_s)
    machine.until(lambda: not phone.has_watch, within_s)
    machine.give_key()


def test_the_phone_is_turned_away_under_any_address_until_the_machine_has_had_its_time(machine):
    phone = go_to_lunch(machine)
    advertise(machine)
    machine.until(lambda: not phone.has_watch)
    machine.watch.change_app()
    machine.live(15)
    assert phone.connections > 5
    machine.live(8)
    assert phone.has_watch and not is_dropped(machine, phone, 30)


def test_a_machine_that_calls_and_never_comes_leaves_the_phone_in_peace(machine):
    phone = go_to_lunch(machine)
    advertise(machine)
    machine.live(30)
    advertise(machine)
    assert not is_dropped(machine, phone, 120)
    walk(machine)
    assert is_dropped(machine, phone, 3)


def test_it_takes_no_beacon_that_is_foreign_altered_used_or_old(machine):
    def heeds(data):
        advertise(machine, data=data)
        walk(machine, 1)
        dropped = is_dropped(machine, phone, 3)
        machine.live(30 if dropped else 0)
        return dropped

    before_the_link = beacon(machine.secret, EPOCH_S - 1)
    phone, now_s = go_to_lunch(machine), EPOCH_S + machine.watch.clock_s
    good = beacon(machine.secret, now_s)
    assert not heeds(before_the_link) and not heeds(beacon(bytes(32), now_s))
    assert not heeds(int(now_s + 1).to_bytes(4) + good[4:]) and not heeds(good[:5])
    assert heeds(good)
    machine.watch.change_app()
    assert not heeds(good)
    recorded = advertise(machine)
    machine.watch.scanner.on_air = None
    machine.watch.advance(310)
    assert not heeds(recorded) and heeds(None)


def test_by_hand_it_needs_no_beacon(machine, watch):
    phone = go_to_lunch(machine)
    watch.run('Bangle.emit("heartauth-offer"),load()')
    machine.live(2)
    machine.until(lambda: not phone.has_watch, within_s=1)
    assert machine.has_key()


def test_it_keeps_its_messages_unless_the_phone_itself_leaves(watch):
    def has_messages():
        return bool(watch.run('require("Storage").readJSON("messages.json",true)||[]'))

    if not watch.run('!!require("Storage").read("android.boot.js")'):
        watch.store("messages", MESSAGES)
        watch.store("z.boot.js", ANDROID)
        watch.change_app()
        watch.advance(1)
    machine = Machine(watch).give_key()
    watch.store("messages.json", '[{"id":1,"body":"Lunch?"}]')
    phone = go_to_lunch(machine)
    assert has_messages()
    advertise(machine)
    machine.live(30)
    assert phone.connections > 5 and has_messages()
    phone.switch_off()
    machine.live(1)
    assert not has_messages()


def test_it_scans_a_twentieth_of_the_time_and_only_while_a_phone_has_it(machine, watch):
    machine.live(20)
    assert not watch.scanner.scanned_s
    go_to_lunch(machine)
    before_s = watch.scanner.scanned_s
    watch.advance(100)
    assert 0 < watch.scanner.scanned_s - before_s <= 5.3


def test_another_apps_scan_is_left_alone(machine, watch):
    go_to_lunch(machine)
    watch.run("global.heard=0,NRF.setScan(()=>heard++),0")
    machine.live(12)
    advertise(machine)
    machine.live(1)
    assert watch.run("heard") >= 9


async def until(holds):
    async with asyncio.timeout(30):
        while not holds():
            await asyncio.sleep(0.01)


def test_bluez_advertises_a_fresh_beacon_only_while_the_machine_waits(bluez, watches, monkeypatch):
    monkeypatch.setattr("heartauthd.bluetooth.bangle.beacon.RENEW_S", 0.2)
    watch, seen = bluez.bring(watches()), set()
    advertiser = Advertiser(secret := b"s" * 32)

    async def wait():
        async with background(advertiser.run()):
            await until(lambda: seen.add(watch.scanner.on_air) or len(seen - {None}) == 2)
        await until(lambda: not watch.scanner.on_air)

    began_s = int(time.time())
    asyncio.run(wait())
    assert not advertiser.has_failed
    times_s = range(began_s, int(time.time()) + 1)
    assert seen - {None} <= {(0xFFFF, beacon(secret, at_s), 0.1) for at_s in times_s}


def test_an_adapter_that_cannot_advertise_is_no_error(bluez):
    bluez.can_advertise = False

    async def wait():
        advertiser = Advertiser(b"s" * 32)
        async with background(advertiser.run()):
            await until(lambda: advertiser.has_failed)

    asyncio.run(wait())


async def test_another_device_gets_no_beacon():
    advertiser = Advertiser(Device("A0:9E:1A:00:00:01", "polar-h10").secret)
    await asyncio.wait_for(advertiser.run(), 30)
    assert not advertiser.has_failed


def test_enter_unlocks_after_a_walk_back_with_no_touch_of_the_phone(watch_desk):
    desk = watch_desk().at_work()
    watch, phone = desk.band, Phone(desk.band, retry_s=3)
    eventually(lambda: desk.device()["desk_dbm"])
    phone.leave()
    eventually(lambda: phone.has_watch and watch.scanner.on_air)
    watch.walk(True)
    phone.come_back()
    desk.let_pass(1)
    watch.walk(False)
    eventually(desk.unlocks)
    assert not phone.has_watch and desk.events().count("vouch") == 1
    eventually(lambda: not watch.scanner.on_air)
