"""A dry run on a recording of a watch that keeps track of its own wear.

Such a watch judges life by itself, and no rule about the heart applies to it. So this stands in
for its program: it finds the wears in the recording, and holds the key.
"""

import math

import numpy as np

from heartauthd.common import keyholder
from heartauthd.common.keyholder import WearEnd
from heartauthd.common.status import Change
from heartauthd.common.vocabulary import Abilities
from heartauthd.matching.observer import Step
from heartauthd.sensing.dry_run import DryRun
from heartauthd.signals import life
from heartauthd.signals.samples import Event, Floats, Samples
from heartauthd.signals.seconds import Second, Slicer
from heartauthd.trust import events
from heartauthd.trust.view import GRACE_S

# No other device that we know gives one channel of PPG this slowly.
MAX_RATE_HZ = 30
_MIN_FULL_RATE_HZ = 0.65 * life.RATE_HZ
_MAX_BRIDGED_S, _MAX_BLIND_S = 1.0, 6.5


class RecordedWear:
    """`number` names the wear that goes on, and is 0 if none does."""

    def __init__(self) -> None:
        self.number = self._count = 0
        self.last_ending = WearEnd.RESTART
        self._trace: Floats = np.empty(0)

    def end(self, why: WearEnd) -> None:
        self.number = 0
        self.last_ending = why
        self._trace = np.empty(0)

    def add(self, second: Second, is_full_rate: bool) -> None:
        length = life.JUDGED_OVER if is_full_rate else life.HALF_RATE_JUDGED_OVER
        self._trace = np.concatenate([self._trace, second.values[:, 0]])[-length:]
        is_whole = len(self._trace) == length
        if self.number:
            if is_whole and not life.goes_on(self._trace, is_full_rate):
                self.end(WearEnd.NO_PULSE)
        elif len(self._trace) >= life.BEGINS_AFTER and life.begins(
            self._trace, is_full_rate, has_lain=is_whole
        ):
            self._count += 1
            self.number = self._count


class _Resampler:
    """To the watch's own rate. The watch loses samples all the time, and bridges short gaps."""

    def __init__(self) -> None:
        self._last_s, self._last = -math.inf, 0.0

    def points(self, block: Samples) -> Samples:
        values = block.values[:, 0]
        times_s = block.start_s + np.arange(len(values)) / block.rate_hz
        after_gap = block.start_s - self._last_s > _MAX_BRIDGED_S
        if not after_gap:
            times_s, values = np.append(self._last_s, times_s), np.append(self._last, values)
        self._last_s, self._last = times_s[-1], values[-1]
        first, last = np.ceil(life.RATE_HZ * times_s[[0, -1]])
        points = np.interp(np.arange(first, last) / life.RATE_HZ, times_s, values)
        return Samples(float(first) / life.RATE_HZ, life.RATE_HZ, points[:, None], after_gap)


class WatchReplay(DryRun):
    def __init__(self, has_motion: bool, settings: events.Settings) -> None:
        super().__init__(None, Abilities.of(True, has_motion, keeps_wear=True), settings)
        self.on_order = self._obey
        self._resampler = _Resampler()
        self._is_full_rate = True
        self._slicer = Slicer(has_motion)
        self._wear = RecordedWear()
        self._key = b""
        self._answers: list[keyholder.Answer] = []

    def feed(self, event: Event) -> list[Change]:
        if isinstance(event, Samples) and len(event.values):
            self._is_full_rate = event.rate_hz > _MIN_FULL_RATE_HZ
            event = self._resampler.points(event)
        return list(self.play(map(Step, self._slicer.feed(event))))

    def finish(self) -> list[Change]:
        return list(self.play(map(Step, self._slicer.flush())))

    def vouch(self) -> None:
        super().vouch()
        self._report(self.now)  # It takes effect once the watch has answered for its key.

    def _play(self, step: Step) -> None:
        second = step.second
        # After a longer gap the link was lost, and the watch is taken to have stayed on.
        if self._wear.number and _MAX_BLIND_S < second.start_s - self.now < GRACE_S:
            self._wear.end(WearEnd.STALLED)
            self._report(self.now + _MAX_BLIND_S)
        super()._play(step)
        self._wear.add(second, self._is_full_rate)
        self._report(second.end_s)

    def _report(self, now: float) -> None:
        report = keyholder.WearReport(self._wear.number, self._wear.last_ending)
        self.sense(now, events.WatchReported(report))
        while self._answers:
            self.sense(now, events.WatchReported(self._answers.pop(0)))

    def _obey(self, order: keyholder.Order) -> None:
        match order:
            case keyholder.GiveKey(_, key):
                self._key = key
            case keyholder.Challenge(proof, nonce):
                signature = keyholder.signature(self._key, proof, nonce)
                self._answers.append(keyholder.Answer(nonce, signature))
