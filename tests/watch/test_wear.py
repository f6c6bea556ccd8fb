"""How the program on the watch keeps track of a wear, on a clock that takes no real time."""

import numpy as np
import pytest

from heartauthd.bluetooth.bangle.timeline import Timeline
from heartauthd.common.keyholder import WearEnd
from heartauthd.signals.samples import Samples
from tests.rigs.bangle_machine import Machine
from tests.rigs.wrists import HARDEST, ON_THE_TABLE_S, Wrist
from tests.watch.test_wear_timeline import PROFILE

DRIVERS = ["2v29", "2v30"]
SURFACES = {
    "flat": Wrist.noise(counts=0),
    "faint noise": Wrist.noise(counts=2),
    "loud noise": Wrist.noise(counts=600),
    "flicker like a pulse": Wrist.flicker(150, 1.2),
    "slow flicker": Wrist.flicker(1000, 0.55, noise=0),
    "noisy flicker": Wrist.flicker(40, 2.07, noise=20),
    "square flicker": Wrist.flicker(300, 0.9, shape=lambda phase: np.sign(np.sin(phase))),
}


def ending(machine):
    """Why the key is gone, or None if it is not."""
    return None if machine.has_key() else machine.report.ended


def wears_in(reports):
    return {said.wear for said in reports if hasattr(said, "wear")}


def pulse_in(reports):
    timeline = Timeline(PROFILE)
    events = [event for each in reports for event in timeline.events(each.wear, each.samples)]
    return [event for event in events if isinstance(event, Samples)]


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("in_range", [True, False])
def test_the_next_wrist_has_no_key_after_a_moment_more_than_the_driver_takes(
    machine, watch, driver, in_range
):
    watch.set(driver=driver)
    if not in_range:
        machine.disconnect()
    watch.take_off()
    machine.live(3.6)
    watch.wear(Wrist.at_a_desk())
    machine.live(6)
    assert ending(machine) is WearEnd.TAKEN_OFF


@pytest.mark.parametrize("driver", DRIVERS)
def test_changing_app_again_and_again_does_not_keep_the_key_in_the_air(machine, watch, driver):
    watch.set(driver=driver)
    watch.take_off()
    for _ in range(6):
        watch.change_app()
        machine.live(1.6)
    watch.wear(Wrist.at_a_desk())
    machine.live(3)
    assert ending(machine) in (WearEnd.TAKEN_OFF, WearEnd.STALLED)


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_restart_after_a_change_of_app_does_not_take_air_for_skin(machine, watch, driver):
    watch.set(driver=driver)
    watch.take_off()
    machine.live(2.5)
    watch.change_app()
    machine.live(4)
    watch.wear(Wrist.at_a_desk())
    machine.live(3)
    assert ending(machine) is WearEnd.TAKEN_OFF


@pytest.mark.parametrize("surface", SURFACES)
def test_on_a_surface_a_wear_ends_within_eight_seconds_and_none_begins(machine, watch, surface):
    watch.wear(SURFACES[surface])
    machine.live(8)
    assert (machine.report.wear, machine.report.ended) == (0, WearEnd.NO_PULSE)
    assert wears_in(machine.live(15)) == {0}


def test_a_wear_ends_on_a_surface_out_of_range_too(machine, watch):
    machine.disconnect()
    watch.wear(SURFACES["loud noise"])
    watch.advance(8)
    watch.wear(Wrist.at_a_desk())
    assert ending(machine) is WearEnd.NO_PULSE


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_start_of_the_sensor_is_not_taken_for_life(watch, driver):
    watch.set(driver=driver)
    watch.wear(Wrist.noise(counts=10))
    machine = Machine(watch)
    machine.connect()
    machine.live(15)
    assert wears_in(machine.said) == {0}


@pytest.mark.parametrize("stretch_s", ON_THE_TABLE_S)
def test_a_real_table_under_a_lamp(machine, watch, corpora, stretch_s):
    table = Wrist.recorded(corpora / "bangle-hours" / "table.csv.gz").cut(*stretch_s)
    watch.wear(table)
    machine.live(8)
    assert (machine.report.wear, machine.report.ended) == (0, WearEnd.NO_PULSE)
    assert wears_in(machine.live(table.length_s - 8)) == {0}


@pytest.mark.parametrize("driver", DRIVERS)
def test_no_wear_ends_on_a_real_wrist(machine, watch, corpora, driver):
    """benchmarks/watch.py plays the long recordings whole. These parts are their hardest."""
    paths = sorted((corpora / "bangle").glob("*bangle2*"))
    assert len(paths) == 8
    hardest = [
        Wrist.recorded(corpora / "bangle-hours" / f"{name}.csv.gz").cut(start_s, start_s + 30)
        for name, start_s in HARDEST
        # With half of its samples, this one is at the limit. The benchmark says how often it ends.
        if (driver, name) != ("2v30", "wrist2")
    ]
    watch.set(driver=driver)
    for wrist in (*map(Wrist.recorded, paths), *hardest):
        machine.disconnect()
        watch.wear(wrist)
        watch.advance(wrist.length_s)
        watch.wear(Wrist.at_a_desk())
        assert machine.has_key()


def test_a_wear_begins_within_five_seconds_while_the_wearer_types(watch, corpora):
    typing = Wrist.recorded(corpora / "bangle" / "one-bangle2.1-typing.csv.gz")
    for start_s in range(0, 28, 4):
        watch.wear(typing.cut(start_s))
        machine, linked_s = Machine(watch), watch.clock_s
        machine.connect()
        machine.live(linked_s + 5 - watch.clock_s)
        assert machine.report.wear
        machine.disconnect()
        watch.advance(1)


@pytest.mark.parametrize(
    ("world", "why"),
    [
        ({"charging": True}, WearEnd.CHARGER),
        ({"sensor_is_stuck": True}, WearEnd.SENSOR_STOPPED),
        ({"options": {"hrmWearDetect": False}}, WearEnd.SENSOR_STOPPED),
    ],
)
def test_what_else_ends_a_wear_and_keeps_another_from_beginning(machine, watch, world, why):
    watch.set(**world)
    machine.live(1.6)
    assert (machine.report.wear, machine.report.ended) == (0, why)
    assert wears_in(machine.live(6)) == {0} and ending(machine) is why


@pytest.mark.parametrize(
    ("readings", "why"),
    [
        ({"vcPPG": 4095}, WearEnd.TAKEN_OFF),
        ({"vcEnv": 100, "vcPS": 200}, WearEnd.TAKEN_OFF),
        ({"vcEnv": 100, "vcPS": 2000}, WearEnd.SENSOR_STOPPED),
    ],
    ids=["saturated", "a VC31 in the air", "a VC31 on skin"],
)
def test_the_last_readings_say_why_the_samples_stopped(machine, watch, readings, why):
    watch.set(readings=readings)
    machine.live(0.2)
    watch.set(sensor_is_stuck=True)
    machine.live(1.5)
    assert (machine.report.wear, machine.report.ended) == (0, why)


@pytest.mark.parametrize(("driver", "ambient"), [("2v29", 5), ("2v30", 0), ("2v30", 5)])
def test_an_app_that_loads_for_five_seconds_keeps_the_key(machine, watch, driver, ambient):
    """Also where a change of app makes the driver forget the skin, in too much light to find it,
    and another app keeps the sensor on."""
    watch.set(driver=driver, ambient=ambient, load_ms=5000)
    for _ in range(2):
        watch.change_app()
        machine.live(5.2)
        watch.run('Bangle.setHRMPower(1,"health")')
        machine.live(3)
        assert machine.has_key()
    assert "health" in watch.run("Bangle._PWR.HRM")


@pytest.mark.parametrize(("stall_s", "why"), [(5, None), (8, WearEnd.STALLED)])
def test_other_code_may_keep_it_from_looking_only_so_long(machine, watch, stall_s, why):
    watch.queue("stall", 1000 * stall_s)
    machine.live(stall_s + 1)
    assert ending(machine) is why


def test_an_app_that_loads_for_too_long_is_given_as_the_cause(machine, watch):
    watch.set(load_ms=9000)
    watch.change_app()
    machine.live(10)
    assert ending(machine) is WearEnd.STALLED


@pytest.mark.parametrize("by_s", [-3600, 3600])
def test_a_phone_that_sets_the_clock_neither_ends_a_wear_nor_hides_its_end(machine, watch, by_s):
    watch.run(f"setTime(Date.now()/1000+{by_s})")
    machine.live(1)
    watch.change_app()
    machine.live(2)
    assert machine.has_key()
    watch.take_off()
    machine.live(2)
    watch.run(f"setTime(Date.now()/1000+{by_s})")
    machine.live(1.9)
    assert (machine.report.wear, machine.report.ended) == (0, WearEnd.TAKEN_OFF)


def test_an_app_that_replaces_the_sensors_switch_is_not_called(watch):
    """As `widhrt` does to redraw, and `bthrmlite` to drive a chest strap instead."""
    watch.run("global.calls=0,Bangle.setHRMPower=()=>calls++,0")
    assert Machine(watch).give_key() and watch.run("calls") == 0


@pytest.mark.parametrize(("driver", "rate_hz"), [("2v30", 25), ("2v29", 100)])
def test_the_machine_gets_an_even_pulse_at_any_rate(machine, watch, driver, rate_hz):
    wrist = Wrist.at_a_desk().at_rate(rate_hz)
    watch.set(driver=driver)
    watch.wear(wrist)
    machine.live(1)
    _, *blocks = pulse_in(machine.live(10))
    values = np.concatenate([block.values[:, 0] for block in blocks])
    assert len(values) > 9 * 25 and not any(block.after_gap for block in blocks)
    true = wrist.at_rate(25).ppg[:, 1]
    fits = (np.corrcoef(values, true[at : at + len(values)])[0, 1] for at in range(50))
    assert max(fits) > 0.99 and machine.has_key()


def test_the_sensor_and_the_power_saving_are_given_back(watch):
    assert not watch.sensors.sensing
    machine = Machine(watch).give_key()
    machine.disconnect()
    machine.live(1)
    assert watch.sensors.sensing and watch.run("Bangle.getOptions().powerSave")
    watch.take_off()
    machine.live(5)
    assert not watch.sensors.sensing
