"""A watch that notifies only a change, with the source's times cut short."""

import asyncio
import time

import pytest
from msgspec.structs import replace

from heartauthd.bluetooth import standard
from heartauthd.bluetooth.event_queue import EventQueue
from heartauthd.bluetooth.link import Target, connect
from heartauthd.bluetooth.profiles import LOCK_ONLY, Catalogue, Quirks
from heartauthd.common.errors import LinkLost
from heartauthd.signals.repeats import FROZEN_S
from heartauthd.signals.samples import HeartRate, Obtained
from tests.rigs.band import HEART_RATE
from tests.rigs.rates import PineTime


@pytest.fixture
def link_to(bluez, monkeypatch):
    monkeypatch.setattr("heartauthd.bluetooth.standard._QUIET_S", 0.05)
    catalogue = Catalogue.load()
    catalogue.profiles[LOCK_ONLY] = replace(catalogue.get(LOCK_ONLY), quirks=Quirks(stall_s=5))
    return lambda watch: connect(Target(address=bluez.bring(watch).address), catalogue)


async def until(stream, wanted=None):
    async with asyncio.timeout(30):
        async for event in stream.events:
            if event == wanted:
                return


async def test_its_last_rate_is_held_until_it_stops_answering(link_to):
    async with link_to(watch := PineTime()) as stream:
        await until(stream, HeartRate(0, obtained=Obtained.UNKNOWN))
        watch.take_off()
        await until(stream, HeartRate(0))
        for _ in range(3):
            await until(stream, HeartRate(0, obtained=Obtained.HELD))
        watch.stalled = True
        with pytest.raises(LinkLost, match="stopped sending"):
            await until(stream)


async def test_its_rate_is_never_read_and_is_held_until_the_device_turns_out_to_repeat_itself(
    link_to,
):
    watch, unknown = PineTime(), HeartRate(0, obtained=Obtained.UNKNOWN)
    async with link_to(watch) as stream:
        await until(stream, unknown)
        watch.bpm = 71
        await until(stream, held := HeartRate(71, obtained=Obtained.HELD))
        assert (
            HEART_RATE not in watch.reads
            and standard.is_given(held)
            and not standard.is_given(unknown)
        )
        watch.send(HEART_RATE, watch.measurement)
        await until(stream, HeartRate(71, obtained=Obtained.REGULARLY))
        with pytest.raises(LinkLost, match="stopped sending"):
            await until(stream)


def test_a_frozen_rate_is_no_sign_of_skin_and_one_that_moves_again_is(monkeypatch):
    skin, signs = standard.SkinHint(EventQueue("OH1", 4), contact_reliable=True), []
    for now, bpm in enumerate([70] * (int(FROZEN_S) + 1) + [71]):
        with monkeypatch.context() as patch:
            patch.setattr(time, "monotonic", lambda now=now: now)
            skin.notified(bytes([0, bpm]))
        signs.append(skin.seen)
    assert signs[-3:] == [True, False, True]
