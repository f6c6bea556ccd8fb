"""A watch with the daemon and real libpam."""

import dbus_fast
import pytest

from heartauthd.common.bus import call
from tests.daemon.conftest import USER
from tests.rigs.bangle import RX
from tests.rigs.bangle_owner import run_and_pair
from tests.rigs.programs import eventually
from tests.rigs.wrists import Wrist


def test_one_password_lasts_through_lunch_and_sleep_until_it_comes_off(watch_desk):
    desk = watch_desk()
    watch, logind = desk.band, desk.logind
    desk.wait_for("worn")
    assert not desk.unlocks() and not any("Unlocked" in card for card in watch.cards)
    desk.at_work()
    outcome = eventually(desk.unlocks)
    assert not outcome.asked_password and eventually(lambda: "Unlocked" in (watch.card or ""))

    eventually(lambda: desk.device()["desk_dbm"])
    watch.leave()
    eventually(lambda: logind.locked and desk.device()["state"] == "locked")
    assert not desk.unlocks() and eventually(lambda: "phone" in (desk.device()["warning"] or ""))
    watch.change_app()
    desk.hurry(30)
    watch.in_range = True
    eventually(desk.unlocks)
    assert desk.device()["reason"] == "the watch has stayed on since the password"

    connections = watch.connections
    for going in (True, False):
        logind.sleep(going)
    eventually(lambda: watch.connections > connections)
    eventually(desk.unlocks)

    locks = len(logind.locked)
    watch.take_off()
    eventually(lambda: len(logind.locked) > locks)
    assert desk.status()["left_because"] == "the watch has been off the wrist"
    watch.wear(Wrist.seated())
    desk.wait_for("worn")
    assert not desk.unlocks() and desk.status()["password_needed"]
    assert desk.events().count("vouch") == 1


def test_sudo_takes_a_press_and_the_button_locks_again(watch_desk):
    desk = watch_desk(config="").at_work()
    watch, sudo = desk.band, desk.heartauth.pam_service("sudo")
    outcome = sudo(USER, "wrong")
    assert not outcome and "press the button on your watch" in outcome.said
    assert "was not pressed" in outcome.said and eventually(lambda: not watch.card)
    assert sudo(USER, "wrong", on_prompt=lambda: desk.press_when("Allow? sudo on"))

    eventually(desk.unlocks)
    desk.press_when("Unlocked")
    eventually(lambda: desk.logind.locked)  # Although the continuous lock is off.
    assert not desk.unlocks() and not watch.launches


def test_walking_off_locks_and_a_weak_signal_keeps_it_locked(watch_desk):
    desk = watch_desk().at_work()
    eventually(lambda: desk.device()["desk_dbm"])
    desk.band.strength_dbm = -90
    desk.band.walk(True)
    eventually(lambda: desk.logind.locked)
    assert desk.status()["left_because"] == "the wearer walked away"
    desk.band.walk(False)
    eventually(lambda: "far weaker" in desk.status()["reason"])
    assert not desk.unlocks()
    desk.band.strength_dbm = -55
    eventually(desk.unlocks)


def test_no_pulse_means_no_key_until_one_is_found(watch_desk):
    desk = watch_desk(wrist=Wrist.noise(counts=200))
    desk.vouch()
    eventually(lambda: (desk.band.card or "").startswith("Hold still"))
    assert "rest your arm" in desk.unlocks().said
    desk.band.wear(Wrist.seated())
    desk.hurry(30)
    eventually(desk.unlocks)


def test_neither_a_restart_nor_a_clone_nor_another_program_gets_in(watch_desk, bus):
    desk = watch_desk().at_work()
    watch, bluez = desk.band, desk.band.carrier

    async def write_to_the_console():
        other = await dbus_fast.aio.MessageBus(bus.address).connect()
        target = ("org.bluez", watch.paths[RX], "org.bluez.GattCharacteristic1", "WriteValue")
        await call(other, *target, "aya{sv}", b"load()\n", {})

    with pytest.raises(dbus_fast.DBusError, match="Write acquired"):
        bus.run(write_to_the_console)

    watch.restart()
    watch.drop_link()
    eventually(lambda: desk.status()["left_because"] == "the watch no longer holds its key")
    assert eventually(lambda: desk.logind.locked) and not desk.unlocks()

    desk.at_work()
    watch.authenticated = False  # The right address and the right key, but no passkey.
    watch.drop_link()
    eventually(lambda: desk.device()["bind_again"])
    assert not desk.unlocks()
    watch.speed = 100
    bluez.run(bluez.set_bond, watch, False)
    run_and_pair(desk.heartauth, watch, "enroll", USER, "--add")
    watch.speed = 1
    assert not desk.unlocks()
    eventually(desk.at_work().unlocks)

    assert "Took heartauth's program off" in desk.heartauth("remove", USER).stdout
    assert not watch.files()
