"""Finds what the heart rates of a device with no waveform show: a pulse, none, or a frozen rate."""

from collections.abc import Iterator
from dataclasses import replace

from heartauthd.signals.rates import RateMonitor
from heartauthd.signals.samples import HeartRate, Obtained
from heartauthd.trust import events
from heartauthd.trust.reasons import Ending


class RateReader:
    """It outlasts the link, since reconnecting revives neither a rate nor a broadcast."""

    def __init__(self) -> None:
        self.latest = HeartRate(0)
        self._watch = RateMonitor()
        self._is_regular = self._has_paused = False

    def read(self, rate: HeartRate, now: float) -> Iterator[events.DeviceEvent]:
        if rate.obtained is Obtained.REGULARLY:
            self._is_regular, self._has_paused = True, False
        elif rate.obtained is Obtained.NOTIFIED:
            self._is_regular &= not self._has_paused  # It may report in another way by now.
        elif self._is_regular:  # It still answers, but has ended its broadcast.
            self._has_paused = True
            return
        elif rate.obtained is Obtained.UNKNOWN:
            rate = replace(self.latest, obtained=Obtained.HELD)
        self.latest = rate
        if rate.touching is not None:
            yield events.SkinReported(rate.touching)
        if self._watch.is_frozen(now, rate):
            yield events.WearBroken(Ending.FROZEN)
            yield events.Heard(0.0)
        else:
            yield events.RateReported(rate.bpm)
