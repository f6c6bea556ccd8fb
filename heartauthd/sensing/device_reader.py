"""Tells the trust machine what one device shows, and does what the machine asks of its signal."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from heartauthd.common.keyholder import KeyHolder
from heartauthd.matching.observer import Step
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.repeats import RateMonitor
from heartauthd.signals.samples import Battery, Contact, Event, HeartRate, Motion, Obtained
from heartauthd.signals.steps import StepCounter
from heartauthd.trust import effects, events
from heartauthd.trust.events import Gait
from heartauthd.trust.reasons import Ending
from heartauthd.trust.view import DeviceView

Tell = Callable[[float, events.DeviceEvent], None]
_USUAL_PACKET_S, _MAX_LAG_S = 1.05, 2.0


class DeviceReader:
    """`view` is what the machine makes of the device. One with no waveform has no `heart`."""

    def __init__(self, view: DeviceView, heart: HeartReader | None, tell: Tell) -> None:
        self.view = view
        self.heart = heart
        self.tell = tell
        self.battery: int | None = None
        self._motion = MotionReader()
        self._rates = RateReader()
        self._reported_bpm: float | None = None
        self._key_holder: KeyHolder | None = None

    @property
    def heart_rate_bpm(self) -> float | None:
        return self.heart.heart_rate_bpm if self.heart else self._reported_bpm

    def begin_stream(self, key_holder: KeyHolder | None, clock: Callable[[], float]) -> None:
        self._motion = MotionReader()
        self._key_holder = key_holder
        if key_holder:
            key_holder.listen(lambda report: self.tell(clock(), events.WatchReported(report)))
        if self.heart and not self.view.is_worn:
            self.heart.look_afresh()

    def end_stream(self) -> None:
        if self._key_holder:
            self._key_holder.listen(lambda _: None)
        self._key_holder = None

    def note(self, event: Event, now: float) -> None:
        """Anything but the heart's samples."""
        if isinstance(event, Motion):
            for found in self._motion.read(event):
                self.tell(now, found)
        elif isinstance(event, Battery):
            self.battery = event.percent
        elif isinstance(event, Contact):
            self.tell(now, events.SkinReported(event.touching))
        elif isinstance(event, HeartRate):
            for found in self._rates.read(event, now):
                self.tell(now, found)
            self._reported_bpm = self._rates.latest.bpm if self.view.pulse_at >= now else None

    def read(self, step: Step, now: float) -> None:
        """A second of the heart's samples."""
        if self.heart:
            for found in self.heart.read(step, self.view):
                self.tell(now, found)

    def obey(self, effect: effects.Effect, now: float) -> None:
        match effect:
            case effects.OrderWatch(_, order) if self._key_holder:
                self._key_holder.order(order)
            case effects.StartMatch(_, purpose) if self.heart:
                self.heart.start_match(purpose)
            case effects.TakeReference() if self.heart:
                self.heart.take_reference()
            case effects.Judge(_, prompt, windows) if self.heart:
                self.tell(now, events.Judged(prompt, self.heart.judge(windows)))


class MotionReader:
    """Finds steps, swaying and taps. Each stream needs its own, since it has its own clock."""

    def __init__(self) -> None:
        self.gestures, self.steps = Gestures(), StepCounter()

    def read(self, motion: Motion) -> Iterator[events.DeviceEvent]:
        tapped = self.gestures.add(motion)
        lag_s = min(motion.end_s - motion.start_s - _USUAL_PACKET_S, _MAX_LAG_S)
        if self.steps.add(motion):
            yield events.Moved(Gait.STEPPING, lag_s)
        elif self.gestures.walking:
            yield events.Moved(Gait.SWAYING, lag_s)
        elif np.isfinite(motion.magnitude_g).any():
            yield events.Moved(Gait.STIRRING if self.gestures.stirring else Gait.STILL, lag_s)
        if tapped:
            yield events.Tapped()


class _Broadcast(Enum):
    ON_CHANGE = auto()
    # The device has notified steadily, and so is expected to go on.
    REGULAR = auto()
    # It was regular. Now it still answers, but notifies nothing.
    ENDED = auto()


class RateReader:
    """Finds a pulse, none, or a frozen rate in what a device with no waveform sends.

    It outlasts the link, since reconnecting revives neither a rate nor a broadcast.
    """

    def __init__(self) -> None:
        self.latest = HeartRate(0)
        self._monitor = RateMonitor()
        self._broadcast = _Broadcast.ON_CHANGE

    def read(self, rate: HeartRate, now: float) -> Iterator[events.DeviceEvent]:
        if rate.obtained is Obtained.REGULARLY:
            self._broadcast = _Broadcast.REGULAR
        elif rate.obtained is Obtained.NOTIFIED:
            if self._broadcast is _Broadcast.ENDED:  # It may report in another way by now.
                self._broadcast = _Broadcast.ON_CHANGE
        elif self._broadcast is not _Broadcast.ON_CHANGE:
            self._broadcast = _Broadcast.ENDED
            return
        elif rate.obtained is Obtained.UNKNOWN:
            rate = replace(self.latest, obtained=Obtained.HELD)
        self.latest = rate
        if rate.touching is not None:
            yield events.SkinReported(rate.touching)
        if self._monitor.is_frozen(now, rate):
            yield events.WearBroken(Ending.FROZEN)
            yield events.Heard(0.0)
        else:
            yield events.RateReported(rate.bpm)
