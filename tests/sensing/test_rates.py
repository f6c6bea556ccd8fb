"""A device with no waveform, from its heart rates to the lock, on a clock that takes no time."""

from itertools import count, cycle, repeat

import pytest

from heartauthd.common.vocabulary import Abilities
from heartauthd.sensing.dry_run import DryRun
from heartauthd.signals.repeats import FROZEN_S
from heartauthd.signals.samples import HeartRate, Obtained
from heartauthd.trust import events
from heartauthd.trust.device.wear import GRACE_S
from heartauthd.trust.reasons import Ending

HELD, UNKNOWN = HeartRate(70, obtained=Obtained.HELD), HeartRate(0, obtained=Obtained.UNKNOWN)


class Day:
    def __init__(self):
        self.run, self.now = DryRun(None, Abilities.of(False, False, False)), 0
        self.wear = self.run.reader.view
        self.run.connect()
        self.live(1, [HeartRate(70)])
        self.run.vouch()
        assert self.run.machine.view().is_armed

    def live(self, seconds, rates):
        """A second for each rate, or for each None. Returns for how many the wear went on."""
        worn_s = 0
        for _, rate in zip(range(int(seconds)), rates, strict=False):
            self.now += 1
            self.run.tell(self.now, events.Tick(self.now))
            if rate:
                self.run.reader.note(rate, self.now)
            worn_s += self.wear.is_worn
        return worn_s

    def reconnect(self, after_s):
        self.run.sense(self.now, events.Unlinked())
        self.live(after_s, repeat(None))
        self.run.connect()


@pytest.mark.parametrize(
    "rates",
    [
        [HeartRate(70)],
        [HeartRate(70, True)],
        [HeartRate(70, None, (0.85, 0.87)), HeartRate(70), HeartRate(70, None, (0.85, 0.87))],
        [HeartRate(70), HeartRate(70), HeartRate(0)],
        [HELD, None],
    ],
    ids=["repeated", "with contact", "with the same intervals", "among zeros", "held"],
)
def test_a_frozen_rate_ends_the_wear_and_no_new_link_begins_one_until_it_moves(rates):
    day, rates = Day(), cycle(rates)
    assert FROZEN_S - 2 <= day.live(2 * FROZEN_S, rates) <= 1.5 * FROZEN_S
    day.reconnect(after_s=100)
    assert day.live(30, rates) == 0 and day.run.reader.heart_rate_bpm is None
    assert any("repeated one heart rate" in change.reason for change in day.run.changes())
    assert day.live(1, [HeartRate(71)]) == 1 and not day.run.machine.view().is_armed


def test_reconnecting_does_not_restart_the_count():
    day = Day()
    for _ in range(9):
        day.reconnect(after_s=2)
        day.live(28, repeat(HeartRate(70)))
    assert (day.wear.is_worn, day.wear.reason) == (False, Ending.FROZEN)


def test_time_without_a_link_is_not_counted():
    day = Day()
    day.reconnect(after_s=2 * FROZEN_S)
    assert day.live(60, repeat(HeartRate(70))) == 60


@pytest.mark.parametrize(
    "rates",
    [
        (HeartRate(70, None, (0.85 + n % 2 / 1024,)) for n in count()),
        (HeartRate(70 + n // 200) for n in count()),
        (
            HeartRate(70 + n // 200, obtained=Obtained.HELD if n % 200 else Obtained.NOTIFIED)
            for n in count()
        ),
    ],
    ids=["moving intervals", "a slow rate", "rare changes"],
)
def test_any_life_keeps_the_wear(rates):
    assert Day().live(700, rates) == 700


def test_a_watch_that_gives_no_rate_on_a_new_link_keeps_its_last():
    day = Day()
    day.reconnect(after_s=3)
    assert day.live(100, repeat(UNKNOWN)) == 100 and day.run.reader.heart_rate_bpm == 70
    day.live(FROZEN_S, repeat(UNKNOWN))
    assert day.wear.reason is Ending.FROZEN


@pytest.mark.parametrize("answer", [HELD, UNKNOWN])
def test_a_device_that_notified_every_second_is_not_kept_by_its_answers(answer):
    day = Day()
    day.live(5, repeat(HeartRate(70, obtained=Obtained.REGULARLY)))
    day.reconnect(after_s=9)
    day.live(1, [HeartRate(70)])
    assert day.live(60, repeat(answer)) < GRACE_S and day.wear.reason is Ending.BROADCAST


def test_a_watch_that_notifies_one_zero_is_taken_for_off():
    day = Day()
    day.live(1, [HeartRate(0)])
    assert day.live(60, repeat(HeartRate(0, obtained=Obtained.HELD))) < 15
    assert day.wear.reason is Ending.PULSE
