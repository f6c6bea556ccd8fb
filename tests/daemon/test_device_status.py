"""A device's status does not repeat what has ceased to be true."""

import pytest

from heartauthd.bluetooth.errors import NotInRange
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.errors import Refused
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.devices.connector import Radio
from heartauthd.daemon.status import device_status, explain
from heartauthd.sensing.device_reader import DeviceReader
from heartauthd.signals.samples import Device
from heartauthd.trust import events
from heartauthd.trust.reasons import Away, Doubt, Ending, Why
from tests.trust.life import Life


@pytest.fixture
def life():
    life = Life("strap").at_work()
    life.wait(20)
    return life


@pytest.fixture
def lost(life, tmp_path):
    """A trusted device whose link went, and which was then not found."""
    reader = DeviceReader(life.machine.device("strap"), None, lambda *_: None)
    radio = Radio(lambda: Catalogue.load(tmp_path), None, None)
    device = BoundDevice(Device("AA", "polar-h10", bonded=True), reader, radio)
    device.connector.fault = NotInRange("it is out of range")
    status = device_status(device, life.view)
    assert (status.reason_code, status.warning) == ("ended-link", "it is out of range")
    return device


def test_once_it_is_connected_again_nothing_speaks_of_the_lost_link(life, lost):
    lost.connector.link = object()
    status = device_status(lost, life.view)
    assert (status.reason_code, status.warning) == ("no-pulse-yet", None)
    assert (
        explain(Doubt(Ending.LINK), lost) == explain(Doubt(Why.NO_WEAR_YET), lost) == status.reason
    )
    life.live(1)
    away = device_status(lost, life.view).away
    assert "link" not in away + explain(Doubt(Why.WEAKER, away=Away.LINK), lost)


def test_in_a_pause_it_is_not_out_of_range_but_a_lost_bond_still_shows(life, lost):
    life.tell(events.Paused())
    status = device_status(lost, life.view)
    assert (status.reason_code, status.warning, status.fault) == ("paused", None, None)
    lost.connector.fault = Refused("it has lost its bond")
    assert device_status(lost, life.view).fault == "it has lost its bond"
