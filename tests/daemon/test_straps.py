"""The daemon and the habits of real straps: false reports, slow starts, and small batteries."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.vocabulary import Kind
from heartauthd.daemon.devices.timing import Standby
from heartauthd.trust.device.contact import ContactMonitor
from tests.daemon.conftest import USER
from tests.rigs.polar import H10, OH1
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def test_a_strap_that_reconnects_slowly_and_denies_contact_locks_nothing(strap_desk):
    desk, band = strap_desk, strap_desk.band
    desk.wait_for("trusted")
    band.first_frame_s = 26
    band.drop_link()
    eventually(lambda: band.connections == 3 and band.reports > 8)
    assert not desk.unlocks()
    eventually(lambda: band.reports > 26 and desk.status()["devices"][0]["state"] == "trusted")
    assert eventually(desk.unlocks)
    assert (desk.logind.locked, band.connections) == ([], 3)


def test_a_strap_that_never_reports_contact_still_works(desk):
    band = H10(Wearer.simulated("alice"))
    band.false_reports = 10**6
    desk = desk(band)
    eventually(lambda: band.reports > 8 and desk.unlocks())


@pytest.mark.parametrize(("model", "kind"), [(H10, Kind.ECG), (OH1, Kind.PPG)])
def test_off_the_body_streams_stop_and_on_it_they_start_again(desk, model, kind):
    desk = desk(band := model(Wearer.simulated("alice", kind)))
    desk.vouch()
    band.take_off()
    eventually(lambda: not band.streaming, 180)
    assert band.connected and "not being worn" in desk.heartauth("status").stdout
    band.drop_link()
    eventually(lambda: band.connections == 3 and band.reports > 3)
    assert not band.streaming
    band.wear(Wearer.simulated("alice", kind, 3000, 600))
    desk.wait_for("worn", "trusted")


def test_a_command_wakes_a_resting_device(strap_desk):
    strap_desk.band.take_off()
    eventually(lambda: not strap_desk.band.streaming, 180)
    strap_desk.heartauth("test", "--duration", 3)
    assert strap_desk.status()["user"] == USER


@given(st.lists(st.booleans(), max_size=30))
def test_contact_is_lost_only_by_reports_that_last_from_a_flag_that_has_been_true(reports):
    watch = ContactMonitor()
    for now, touching in enumerate(reports):
        watch.report(now, touching)
        so_far = reports[: now + 1]
        assert watch.lost(now) == (any(so_far) and not any(so_far[-4:]))
        assert watch.doubtful == (any(so_far) and not touching)


@pytest.mark.parametrize(("sign", "looks"), [(None, 11), (True, 11), (False, 1)])
def test_a_device_that_cannot_say_when_it_is_put_on_is_looked_at_each_minute(sign, looks):
    rest, starts = Standby(), 0
    rest.streamed(0, 15, sign)
    for now in range(700):
        rest.rested(now, sign)
        if not rest.resting:
            starts += 1
            rest.streamed(now, 15, sign)
    assert starts == looks
