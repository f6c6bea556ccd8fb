import random
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.bluetooth import angel
from heartauthd.common.vocabulary import Kind
from tests.rigs.angel import MOTION, OPTICAL, Angel
from tests.rigs.band import integers
from tests.rigs.bluez import ADAPTER
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


@pytest.fixture
def band(bluez):
    return bluez.bring(Angel(Wearer.simulated("alice", Kind.PPG)))


def test_a_real_wrist_enrols_and_verifies_over_bluetooth(heartauth, bluez, corpora):
    band = bluez.bring(Angel(Wearer.recorded(corpora / "wrist-days/S02-stress.zip", 120)))
    enrolled = heartauth.json("enroll", "alice")
    assert (enrolled["address"], enrolled["bonded"]) == (band.address, False)
    assert not band.connected
    owner = heartauth.json("verify", "alice", "--level", "lenient")
    band.wear(Wearer.recorded(corpora / "wrist-days/S04-stress.zip", 300))
    stranger = heartauth.json("verify", "alice", "--level", "lenient", code=1)
    assert owner["score"] > stranger["score"]


def test_only_the_bound_device_is_used(heartauth, bluez, band):
    heartauth("enroll", "alice")
    other = bluez.bring(Angel(Wearer.simulated("alice", Kind.PPG), "A0:9E:1A:00:00:02"))
    assert (
        "not bound"
        in heartauth("verify", "alice", "--source", f"ble:{other.address}", code=6).stderr
    )
    band.leave()
    assert "in range" in heartauth("verify", "alice", "--timeout", 2, code=5).stderr
    assert other.connections == 0


def test_two_bands_in_range_need_a_choice(heartauth, bluez, band):
    other = bluez.bring(Angel(Wearer.simulated("bob", Kind.PPG), "A0:9E:1A:00:00:02"))
    assert other.address in heartauth("enroll", "alice", code=2).stderr
    assert {row["model"] for row in heartauth.json("scan", "--timeout", 1)} == {"Angel Sensor"}


@pytest.mark.parametrize("fault", ["leaves", "stalls", "bluez-dies"])
def test_a_link_lost_halfway_is_unavailable_and_stores_nothing(heartauth, bus, bluez, band, fault):
    band.speed = 5
    process = heartauth.start("enroll", "alice")
    eventually(lambda: band.clock_s > 10)
    {
        "leaves": band.leave,
        "stalls": lambda: setattr(band, "stalled", True),
        "bluez-dies": lambda: bus.run(bluez.crash),
    }[fault]()
    assert process.wait(60) == 5, process.stderr.read()
    assert heartauth.json("list") == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_disconnects(heartauth, band, number):
    band.speed = 2
    process = heartauth.start("enroll", "alice")
    eventually(lambda: band.clock_s > 3)
    process.send_signal(number)
    assert process.wait(30) == 130
    assert not band.connected
    assert "Traceback" not in process.stderr.read()


def test_short_long_and_random_packets_crash_nothing(heartauth, band):
    process, rng = heartauth.start("enroll", "alice"), random.Random(0)
    eventually(lambda: band.clock_s > 1)
    for size in [0, 1, 5, 7, 19, 244, 512] * 4:
        band.send(rng.choice([OPTICAL, MOTION]), rng.randbytes(size))
    assert process.wait(120) == 0, process.stderr.read()


def test_each_bluetooth_fault_names_its_remedy(heartauth, bus, bluez, band):
    def remedy(**options):
        return heartauth("scan", "--timeout", 0.5, code=5, **options).stderr

    assert "systemctl start dbus" in remedy(
        env={"DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={heartauth.home}/none"}
    )
    band.leave()
    assert "bring it close" in remedy()
    bus.run(lambda: bluez.set(ADAPTER, Powered=False))
    assert "bluetoothctl power on" in remedy()
    bus.run(bluez.unplug)
    assert "no Bluetooth adapter" in remedy()
    bus.run(bluez.crash)
    assert "systemctl start bluetooth" in remedy()


int24 = st.integers(-(2**23), 2**23 - 1)


@given(st.lists(st.tuples(int24, int24)), st.binary(max_size=5))
def test_optical_pairs_decode_exactly_and_a_trailing_part_is_ignored(pairs, tail):
    decoded = angel.decode(integers(pairs, 3) + tail, 2, 3, signed=True)
    assert decoded.tolist() == [list(pair) for pair in pairs]


@given(st.binary(min_size=1, max_size=12))
def test_any_feature_bytes_give_a_usable_rate_or_none(data):
    rate_hz = angel.Features.from_bytes(data).motion_rate_hz
    assert rate_hz is None or 10 <= rate_hz <= 255


def arrivals(times_s):
    clock = angel.ArrivalClock(100, 6)
    return [block for time_s in times_s if (block := clock.add(bytes(18), time_s))]


def test_lost_packets_become_a_gap_at_the_right_time():
    times_s = np.arange(400) * 0.03
    blocks = arrivals(times_s[(times_s < 4) | (times_s > 5)])
    (after,) = [block for block in blocks if block.after_gap]
    assert 5 < after.start_s < 6.2


def test_packets_that_are_only_late_make_no_gap():
    times_s = np.arange(400) * 0.03
    blocks = arrivals(np.where((times_s > 4) & (times_s < 4.7), 4.7, times_s))
    assert not any(block.after_gap for block in blocks)
    assert sum(len(block.data) for block in blocks) > 390 * 18


@pytest.mark.parametrize("slow", ["optical", "motion"])
def test_streams_that_a_busy_host_read_unevenly_come_together_again(slow):
    clocks = {name: angel.ArrivalClock(100, 3) for name in ("optical", "motion")}
    tether, sent_s = angel.Tether(*clocks.values()), np.arange(2000) * 0.03
    backlog_s = np.interp(sent_s, [5, 15, 40], [0, 9, 0])
    packets = [(t, name) for name in clocks for t in sent_s + backlog_s * (name == slow)]
    blocks = []
    for host_s, name in sorted(packets):
        blocks.append(clocks[name].add(bytes(9), host_s))
        tether.pull(host_s)
    assert any(block.after_gap for block in blocks if block)  # It took the delay for loss.
    assert clocks["optical"].position_s == pytest.approx(clocks["motion"].position_s, abs=1.1)
