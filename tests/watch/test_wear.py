"""How the program on the watch keeps track of a wear."""

import numpy as np
import pytest

from heartauthd.bluetooth.bangle import messages
from tests.rigs.bangle_machine import Machine
from tests.rigs.wrists import Wrist


@pytest.mark.parametrize("in_range", [True, False])
@pytest.mark.parametrize("app_changes", [0, 1, 3])
def test_the_key_is_gone_six_seconds_after_the_wrist(machine, watch, in_range, app_changes):
    if not in_range:
        machine.disconnect()
    watch.take_off()
    for second in range(3):  # A change of app makes the driver send samples without skin.
        machine.live(1.9)
        if second >= 3 - app_changes:
            watch.change_app()
    machine.live(0.3)
    watch.wear(Wrist.seated())
    machine.live(5)
    assert not machine.has_key() and machine.report.wear


def test_off_the_wrist_it_stops_answering_before_the_key_is_erased(machine, watch):
    watch.take_off()
    machine.live(4.6)
    assert machine.report.wear and not machine.has_key()


@pytest.mark.parametrize(
    ("happening", "ended"),
    [
        (lambda watch: watch.set(charging=True), "charger"),
        (lambda watch: watch.wear(Wrist.noise(counts=2)), "off"),
        (lambda watch: watch.set(options={"hrmWearDetect": False}), "off"),
    ],
    ids=["charger", "table", "an app turns the test for skin off"],
)
def test_what_else_is_no_wrist(machine, watch, happening, ended):
    happening(watch)
    machine.live(3.5)
    assert (machine.report.wear, machine.report.ended.value) == (0, ended) and not machine.has_key()


def test_the_key_outlasts_changes_of_app_and_hours_away(machine, watch):
    wear = machine.report.wear
    for _ in range(2):
        watch.change_app()
        assert any(isinstance(said, messages.Report) and said.ppg for said in machine.live(3))
        assert machine.has_key()
    machine.disconnect()
    watch.change_app()
    watch.advance(3)
    for _ in range(12):
        watch.advance(600, every=8)
    assert machine.has_key() and machine.report.wear == wear


def test_an_app_that_keeps_it_blind_for_seconds_ends_the_wear(machine, watch):
    watch.set(load_ms=3000)
    watch.change_app()
    machine.live(6)
    assert not machine.has_key()


@pytest.mark.parametrize(("by_ms", "kept"), [(-400, True), (400, True), (-60_000, False)])
def test_setting_the_clock_never_lengthens_a_silence(machine, watch, by_ms, kept):
    watch.set_clock(by_ms)
    machine.live(2)
    assert machine.has_key() == kept


def test_the_sensor_and_the_power_saving_are_given_back(watch):
    assert not watch.sensors.sensing
    machine = Machine(watch).give_key()
    machine.disconnect()
    machine.live(1)
    assert watch.sensors.sensing and watch.run("Bangle.getOptions().powerSave")
    watch.take_off()
    machine.live(7)
    assert not watch.sensors.sensing


def test_no_wear_ends_on_a_real_wrist(machine, watch, corpora):
    paths = sorted((corpora / "bangle").glob("*bangle2*"))
    assert len(paths) == 8
    machine.disconnect()
    for path in paths:
        watch.wear(wrist := Wrist.recorded(path))
        watch.advance(float(np.ptp(wrist.ppg[:, 0])))
        assert machine.has_key(), path.name
        machine.disconnect()
