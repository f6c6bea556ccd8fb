"""A watch with the daemon and real libpam."""

import dbus_fast
import pytest

from heartauthd.common.bus import call
from tests.daemon.conftest import USER
from tests.rigs.bangle import RX
from tests.rigs.bangle_machine import register
from tests.rigs.programs import eventually
from tests.rigs.wrists import Wrist


def test_one_password_lasts_through_lunch_and_sleep_until_it_comes_off(watch_desk):
    desk = watch_desk()
    watch, logind = desk.band, desk.logind
    desk.wait_for("worn")
    assert not desk.unlocks() and not any("Unlocked" in card for card in watch.cards)
    desk.at_work()
    secret = watch.run(f'require("Storage").read("{watch.files()[-1]}")')
    told = [desk.heartauth.ask(op=op, user=USER) for op in ("status", "list", "log")]
    assert len(secret) == 44 and secret not in str(told) and "secret" not in str(told)
    outcome = eventually(desk.unlocks)
    assert not outcome.asked_password and eventually(lambda: "Unlocked" in (watch.card or ""))

    eventually(lambda: desk.device()["desk_dbm"])
    watch.leave()
    eventually(lambda: logind.locked and desk.device()["state"] == "locked")
    assert not desk.unlocks()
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
    watch.wear(Wrist.at_a_desk())
    desk.wait_for("worn")
    assert not desk.unlocks() and desk.status()["password_needed"]
    assert desk.events().count("vouch") == 1


def test_sudo_takes_a_press_and_the_button_locks_again(watch_desk):
    desk = watch_desk(config="").at_work()
    watch, sudo = desk.band, desk.heartauth.pam_service("sudo")
    outcome = sudo(USER, "wrong")
    assert not outcome and "press the button on your watch" in outcome.said
    assert "was not pressed" in outcome.said and eventually(lambda: not watch.card)
    desk.let_pass(3)  # A request just after another is refused.
    assert sudo(USER, "wrong", on_prompt=lambda: desk.press_when("Allow? sudo"))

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


def test_neither_a_restart_nor_a_clone_nor_another_program_gets_in(watch_desk, bus):
    desk = watch_desk().at_work()
    watch = desk.band

    async def write_to_the_console():
        other = await dbus_fast.aio.MessageBus(bus.address).connect()
        await call(other, "org.bluez", watch.path, "org.bluez.Device1", "Connect")
        target = ("org.bluez", watch.paths[RX], "org.bluez.GattCharacteristic1", "WriteValue")
        await call(other, *target, "aya{sv}", b"\nglobal.seen=1\n", {})

    with pytest.raises(dbus_fast.DBusError, match="Write acquired"):
        bus.run(write_to_the_console)

    watch.restart()
    watch.drop_link()
    assert eventually(lambda: desk.logind.locked) and not desk.unlocks()

    desk.at_work()
    register(watch, watch.files()[-1].rpartition(".")[2], bytes(32))  # The key, but not the secret.
    watch.drop_link()
    eventually(lambda: "no longer knows this machine" in str(desk.device()))
    assert not desk.unlocks()

    desk.daemon.terminate()  # Nobody holds the characteristic now, as in a pause.
    desk.daemon.wait()
    bus.run(write_to_the_console)
    eventually(lambda: b"global.seen" in watch.received)
    assert not watch.run("global.seen")
