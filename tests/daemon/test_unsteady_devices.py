"""Watches that notify only a change, and straps with no contact bits and unsteady timestamps."""

from tests.rigs.band import FIRMWARE, HEART_RATE
from tests.rigs.programs import eventually
from tests.rigs.rates import PineTime
from tests.rigs.stamps import UnsteadyH10
from tests.rigs.strength import strength_of
from tests.rigs.wearers import Wearer


def test_a_watch_whose_rate_never_changes_binds_and_stays_heard_on_one_link(desk, heartauth):
    watch = PineTime()
    watch.settles = True
    with strength_of(watch, heartauth.home):
        desk = desk(watch)
        desk.vouch()
        links, watch.reads = watch.connections, []
        eventually(lambda: watch.reads.count(FIRMWARE) >= 7)  # Longer than a stall, and the grace.
        device = desk.device()
        assert (device["heart_rate_bpm"], device["strength_dbm"]) == (70, watch.strength_dbm)
        assert (watch.connections, desk.logind.locked) == (links, [])
        assert HEART_RATE not in watch.reads  # BlueZ would show it to every local user.


def test_a_strap_with_no_contact_bits_and_unsteady_timestamps_lives_through_a_day(desk):
    desk = desk(band := UnsteadyH10(Wearer.simulated("alice")))
    band.speed, band.bpm_off_the_body = 20, 0
    desk.wait_for("trusted")
    assert eventually(desk.unlocks)
    band.take_off()
    assert "pulse is gone" in desk.wait_for("locked")["reason"]
    eventually(lambda: desk.logind.locked and not band.streaming)
    reports = band.reports
    eventually(lambda: band.reports > reports + 1)
    band.wear(Wearer.simulated("alice", start_s=3000, duration_s=3000))
    desk.wait_for("trusted")

    band.jitter_s = 0.5
    assert "timestamps" in desk.heartauth("test", code=5).stderr
