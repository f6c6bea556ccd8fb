"""A device's status does not repeat what has ceased to be true."""

import pytest
from heartauthd.sensing.senses import Senses

from heartauthd.bluetooth.faults import NotInRange
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.errors import Refused
from heartauthd.common.vocabulary import Abilities
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.signals.samples import Device
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.wear import Wear
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.reasons import Away, Doubt, Ending, Why
from heartauthd.trust.standing import Lockout


@pytest.fixture
def lost(tmp_path):
    """A trusted device whose link went, and which was then not found."""
    wear = Wear(Lockout(password_at=0))
    wear.pulse(0)
    wear.vouch(0)
    wear.end(1, Ending.LINK)
    wearable = Wearable("AA", Abilities(), wear, Presence(away=Away.LINK))
    senses = Senses(wearable, None, lambda *_: None)
    device = Device(address="AA", profile="polar-h10", bonded=True)
    device = BoundDevice(device, senses, Catalogue.load(tmp_path), None)
    device.connector.fault = NotInRange("it is out of range")
    assert (device.status().reason, device.status().warning) == (
        "the link was lost",
        "it is out of range",
    )
    return device


def test_once_it_is_connected_again_nothing_speaks_of_the_lost_link(lost):
    lost.connector.link = object()
    status = lost.status()
    assert (status.reason, status.warning) == ("no pulse has been found yet", None)
    assert lost.explain(Doubt(Ending.LINK)) == lost.explain(Doubt(Why.NO_WEAR_YET)) == status.reason
    lost.wearable.wear.pulse(2)
    assert "link" not in lost.status().away + lost.explain(Doubt(Why.WEAKER, away=Away.LINK))


def test_in_a_pause_it_is_not_out_of_range_but_a_lost_bond_still_shows(lost):
    status = lost.status(paused=True)
    assert (status.reason, status.warning, status.fault) == ("heartauth is paused", None, None)
    lost.connector.fault = Refused("it has lost its bond")
    assert lost.status(paused=True).fault == "it has lost its bond"
