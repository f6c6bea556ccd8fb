import asyncio
from itertools import pairwise

import numpy as np
import pytest
from polar_python import PolarDevice

from heartauthd.bluetooth.link import Target, connect
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.bus import system_bus, watch
from heartauthd.common.errors import LinkLost, Refused, Unavailable
from heartauthd.common.vocabulary import Kind
from heartauthd.signals.samples import Battery, Device, Motion, Samples
from tests.rigs.polar import CONTROL, DATA, ECG, H10, OH1, VeritySense
from tests.rigs.wearers import Wearer


@pytest.fixture
def bring(bluez):
    def bring(model, **faults):
        band = model(Wearer.simulated("alice", Kind.ECG if model is H10 else Kind.PPG, 0, 200))
        vars(band).update(faults)
        return bluez.bring(band)

    return bring


async def listen(band, seconds=12, meanwhile=None, **target):
    events = []
    async with connect(
        Target(**{"address": band.address, "may_pair": True} | target), Catalogue.load()
    ) as stream:
        async for event in stream.events:
            events.append(event)
            if meanwhile and len(events) == 10:
                meanwhile()
            if isinstance(event, Samples) and event.end_s > seconds:
                break
    return stream.sensor, events, [event for event in events if isinstance(event, Samples)]


@pytest.mark.parametrize(
    ("model", "profile"),
    [(H10, "polar-h10"), (VeritySense, "polar-verity-sense"), (OH1, "polar-oh1")],
)
async def test_each_model_is_recognised_paired_timed_and_stopped(bring, model, profile):
    band = bring(model)
    sensor, events, blocks = await listen(band)
    assert sensor.device == Device(band.address, profile, bonded=True)
    assert blocks[-1].rate_hz == pytest.approx(band.rate_hz, abs=0.02)
    assert not any(block.after_gap for block in blocks[1:])
    assert np.concatenate(
        [e.magnitude_g for e in events if isinstance(e, Motion)]
    ) == pytest.approx(1, abs=0.002)
    assert Battery(80) in events
    assert sorted(command[1] for command in band.commands if command[0] == 3) == [band.stream, 2]
    assert not band.connected


async def test_the_settling_swing_is_skipped(bring):
    band = bring(H10)
    _, _, blocks = await listen(band)
    assert np.concatenate(band.sent).max() > 10_000
    assert max(block.values.max() for block in blocks) < 2


@pytest.mark.parametrize("model", [H10, VeritySense])
async def test_an_independent_client_reads_the_same_samples(bring, model):
    band, theirs = bring(model), []
    client = PolarDevice(band.address)
    await client.connect()
    if model is H10:
        await client.start_ecg_stream(lambda data: theirs.extend(data.data), 130, 14)
    else:
        await client.start_ppg_stream(lambda data: theirs.extend(data.samples), 55, 22, 4)
    while len(theirs) < 1000:
        await asyncio.sleep(0.05)
    await client.disconnect()
    assert np.array_equal(theirs, np.concatenate(band.sent)[: len(theirs)])

    band.sent.clear()
    _, _, blocks = await listen(band)
    ours, sent = np.concatenate([block.values for block in blocks]), np.concatenate(band.sent)
    sent = (
        sent[:, None] / 1000 if model is H10 else sent[:, :3] - sent[:, 3:]
    )  # Less ambient light.
    assert any(np.array_equal(ours, sent[at : at + len(ours)]) for at in range(len(sent) // 2))


@pytest.mark.parametrize("fault", ["needs_bond", "drops_unless_bonded"])
async def test_a_strap_that_insists_on_pairing_is_paired_first_or_says_so(bring, fault):
    band = bring(H10, **{fault: True})
    with pytest.raises(Unavailable, match="Pairing is needed"):
        await listen(band, may_pair=False)
    sensor, _, _ = await listen(band)
    assert sensor.device.bonded


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ({"has_service": False}, r"no measurement service \(firmware 3.0.35\)"),
        ({"on_charger": True}, "off the charger"),
        ({"pairs": False}, "pairing .* failed"),
    ],
)
async def test_a_device_that_cannot_stream_says_why(bring, faults, message):
    band = bring(H10, **faults)
    with pytest.raises(Unavailable, match=message):
        await listen(band)
    assert not band.connected


async def test_a_pairing_that_times_out_says_so(bring, monkeypatch):
    monkeypatch.setattr("heartauthd.bluetooth.pairing._PAIR_S", 0.2)
    with pytest.raises(Unavailable, match="failed: no answer in time"):
        await listen(bring(H10, pairs=None))


async def test_the_signal_is_never_broadcast_on_the_bus(bring, bluez):
    band, broadcast = bring(H10), set()
    listener = await system_bus()
    await watch(
        listener,
        "org.bluez",
        "PropertiesChanged",
        lambda message: broadcast.add(message.path),
        arg0="org.bluez.GattCharacteristic1",
    )
    await listen(band)
    listener.disconnect()
    assert broadcast == {band.paths[CONTROL]}  # Answers to commands, and nothing of the heart.


async def test_no_stream_is_started_while_another_program_listens(bring):
    band = bring(H10, subscribed={DATA})
    with pytest.raises(Unavailable, match="another program"):
        await listen(band)
    assert not band.commands


async def test_lost_frames_are_gaps_and_never_spliced(bring):
    band = bring(VeritySense, loses_frame=lambda number: number % 5 in (1, 3))
    _, _, blocks = await listen(band, 30)
    assert blocks[-1].rate_hz == pytest.approx(55, abs=0.05)
    jumps = [after.start_s - before.end_s > 0.3 for before, after in pairwise(blocks)]
    assert sum(jumps) > 10
    assert jumps == [block.after_gap for block in blocks[1:]]


async def test_firmware_that_reports_135_and_sends_55_is_timed_by_its_stamps(bring):
    _, _, blocks = await listen(bring(VeritySense, reported_hz=135))
    assert blocks[-1].rate_hz == pytest.approx(55, abs=0.05)


async def test_notifications_that_stop_end_the_link(bring):
    band = bring(H10)
    with pytest.raises(LinkLost, match="stopped sending"):
        await listen(band, 150, lambda: setattr(band, "stalled", True))
    assert not band.connected


async def test_a_device_that_stops_its_own_stream_ends_the_link(bring):
    band = bring(H10)
    with pytest.raises(LinkLost, match="stopped its stream"):
        await listen(band, 150, lambda: band.send(CONTROL, b"\x01\x00"))


async def test_a_stream_left_running_is_stopped_and_started_again(bring):
    band = bring(H10, streams={ECG: 0})
    await listen(band)
    assert [command[0] for command in band.commands if command[1] == ECG] == [1, 2, 3, 2, 3]


async def test_the_right_address_without_the_bond_is_refused_and_not_paired(bring):
    band = bring(H10)
    with pytest.raises(Refused, match="bond"):
        await listen(band, may_pair=False, bound=(Device(band.address, "polar-h10", bonded=True),))
    assert (band.pairings, band.connections) == (0, 0)
