"""What another local user can get of a wearer's signal, on a real bus with BlueZ's own policy."""

import asyncio
import socket
import subprocess
import tempfile
import threading
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import pytest

from heartauthd.bluetooth import access
from heartauthd.bluetooth.bluez import CHARACTERISTIC
from heartauthd.bluetooth.link import Target, connect
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers import concealing, records, serving
from heartauthd.brokers.asking import Records
from heartauthd.common.bus import call, system_bus
from heartauthd.common.errors import LinkLost
from heartauthd.common.locations import shipped
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Device, HeartRate, Samples
from tests.rigs.angel import FEATURES, Angel
from tests.rigs.band import BATTERY, FIRMWARE, HEART_RATE
from tests.rigs.bus import PrivateBus
from tests.rigs.polar import CONTROL, DATA, H10
from tests.rigs.programs import eventually
from tests.rigs.rates import PineTime
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer

OLD = 66
# The rules that matter of dbus's system.conf and of Debian's bluetooth.conf.
SYSTEM = """<busconfig><listen>unix:path={folder}/bus</listen>
<policy context="default">
  <allow user="*"/><allow send_type="signal"/><allow receive_type="*"/>
  <allow send_requested_reply="true" send_type="method_return"/>
  <allow send_requested_reply="true" send_type="error"/>
  <allow send_destination="org.freedesktop.DBus"/><allow send_destination="org.bluez"/>
</policy>
<policy user="root"><allow own="org.bluez"/><allow send_interface="org.bluez.Agent1"/></policy>
<policy group="lp"><allow send_destination="org.bluez"/></policy>
<include>private.conf</include></busconfig>"""


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory(prefix="heartauth-") as made:
        Path(made).chmod(0o755)
        yield Path(made)


@pytest.fixture
def bus(folder, monkeypatch, as_root):
    (folder / "system.conf").write_text(SYSTEM.format(folder=folder))
    (folder / "private.conf").write_text((shipped("systemd") / "dbus-private.conf").read_text())
    system = PrivateBus(folder / "system.conf")
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", system.address)
    yield system
    system.close()


@pytest.fixture
def broker(folder, bus, monkeypatch):
    (folder / "heartauth.d").mkdir()
    monkeypatch.setenv("CONFIGURATION_DIRECTORY", str(folder / "heartauth.d"))

    def serve():
        with suppress(OSError):
            serving.serve(listening, partial(records.answer, folder))

    with socket.socket(socket.AF_UNIX) as listening:
        listening.bind(str(folder / "records.sock"))
        listening.listen()
        threading.Thread(target=serve, daemon=True).start()
        yield Records(folder / "records.sock")
        listening.shutdown(socket.SHUT_RDWR)


@asynccontextmanager
async def streaming(band, broker, is_bound=True):
    bound = (Device(band.address, "polar-h10" if isinstance(band, H10) else "heart-rate"),)
    target = Target(bound * is_bound, band.address, may_pair=True, records=broker)
    async with asyncio.timeout(120), connect(target, Catalogue.load()) as stream:
        async for event in stream.events:
            if isinstance(event, Samples | HeartRate):
                break
        yield stream


async def is_denied(band, uuid, method, group="nogroup"):
    options = ["a{sv}", "0"] if method in ("ReadValue", "AcquireNotify") else []
    command = ["busctl", "call", "org.bluez", band.paths[uuid], CHARACTERISTIC, method, *options]
    as_other = {"user": "nobody", "group": group, "extra_groups": [], "capture_output": True}
    said = await asyncio.to_thread(subprocess.run, command, text=True, **as_other)
    assert not said.returncode or "Access denied" in said.stderr, said.stderr
    return bool(said.returncode)


def strap(address="A0:9E:1A:00:00:01"):
    return H10(Wearer.simulated("alice", duration_s=100), address, speed=4)


async def test_no_other_user_can_take_the_stream_over_and_other_devices_stay_open(bluez, broker):
    band, other = bluez.bring(strap()), bluez.bring(strap("A0:9E:1A:00:00:02"))
    await asyncio.to_thread(bluez.run, bluez.link, other, other.path)
    async with streaming(band, broker):
        for method in ("StopNotify", "StartNotify", "AcquireNotify", "ReadValue"):
            assert await is_denied(band, DATA, method)
        assert await is_denied(band, HEART_RATE, "StopNotify", group="lp")
        assert DATA in band.subscribed
        assert not await is_denied(other, DATA, "StartNotify")


@pytest.mark.parametrize("is_bound", [True, False])
async def test_the_rules_outlast_the_link_until_the_device_is_removed(bluez, broker, is_bound):
    async with streaming(band := bluez.bring(strap()), broker, is_bound):
        assert await is_denied(band, CONTROL, "ReadValue")
    await asyncio.to_thread(bluez.run, bluez.link, band, band.path)
    assert await is_denied(band, CONTROL, "ReadValue") == is_bound
    await access.reveal(broker, band.address)
    assert not await is_denied(band, CONTROL, "ReadValue")


async def test_a_watchs_own_app_keeps_all_but_the_heart_rate(bluez, broker):
    async with streaming(watch := bluez.bring(Watch()), broker):
        assert await is_denied(watch, HEART_RATE, "StopNotify")
        assert not await is_denied(watch, BATTERY, "ReadValue")


@pytest.mark.parametrize("kind", ["strap", "angel", "watch", "quiet watch"])
async def test_bluez_is_never_given_a_value_of_the_signal_to_show(release_of_bluez, kind):
    band = {
        "strap": strap,
        "angel": lambda: Angel(Wearer.simulated("alice", Kind.PPG, duration_s=100)),
        "watch": Watch,
        "quiet watch": PineTime,
    }[kind]()
    (bluez := release_of_bluez(OLD)).bring(band)
    target = Target(address=band.address, may_pair=kind == "strap")
    async with asyncio.timeout(120), connect(target, Catalogue.load()) as stream:
        async for event in stream.events:
            if isinstance(event, Samples | HeartRate):
                break
        if kind == "strap":
            await asyncio.to_thread(eventually, lambda: band.reports)
    assert bluez.shown <= {BATTERY, FIRMWARE, CONTROL, FEATURES}


async def test_the_one_rate_that_a_watch_on_trial_shows_is_hidden_and_then_erased(
    release_of_bluez, broker
):
    watch = (bluez := release_of_bluez(OLD)).bring(Watch())
    rule = "type='signal',member='PropertiesChanged'"
    as_other = {"user": "nobody", "group": "nogroup", "stderr": subprocess.DEVNULL}
    command = ["dbus-monitor", "--system", rule]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **as_other) as spy:
        try:
            heard = spy.stdout.readline()
            async with streaming(watch, broker, is_bound=False):
                assert HEART_RATE in bluez.shown
                await asyncio.to_thread(bluez.run, partial(bluez.set, watch.path, Alias="the end"))
                while "the end" not in heard:
                    heard += spy.stdout.readline()
        finally:
            spy.kill()
    assert watch.paths[HEART_RATE] not in heard and bluez.removals == 1


async def test_a_link_on_which_another_program_hears_the_heart_rate_is_given_up(bluez, broker):
    band, listener = bluez.bring(strap()), await system_bus()
    await asyncio.to_thread(bluez.run, bluez.link, band, band.path)
    await call(listener, "org.bluez", band.paths[HEART_RATE], CHARACTERISTIC, "StartNotify")
    with pytest.raises(LinkLost, match="sends its heart rate to another program"):
        async with streaming(band, broker) as stream:
            async for _ in stream.events:
                pass
    listener.disconnect()
    assert not band.connected


OBJECT = "/org/bluez/hci0/dev_A0_9E_1A_00_00_01/service0001/char0002"


@pytest.mark.parametrize(
    ("address", "path"),
    [
        ("../../passwd", OBJECT),
        ("A0:9E:1A:00:00:01", f'{OBJECT}"/><allow own="*'),
        ("A0:9E:1A:00:00:01", "/org/bluez/hci0"),
    ],
)
def test_the_broker_writes_rules_for_characteristics_alone(tmp_path, monkeypatch, address, path):
    monkeypatch.setenv("CONFIGURATION_DIRECTORY", str(tmp_path))
    with pytest.raises(ValueError, match=address):
        concealing.conceal(address, [path])
    assert not list(tmp_path.iterdir())
