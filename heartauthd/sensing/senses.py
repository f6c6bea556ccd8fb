"""Tells the trust machine what one device shows, and does what the machine asks of its signal."""

from collections.abc import Callable

from heartauthd.common.keyholder import KeyHolder, Report, WearReport
from heartauthd.matching.observer import Step
from heartauthd.sensing import watch_talk
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.sensing.motion_reader import MotionReader
from heartauthd.sensing.rate_reader import RateReader
from heartauthd.signals.samples import Battery, Contact, Event, HeartRate, Motion
from heartauthd.trust import effects, events
from heartauthd.trust.device.wearable import Wearable

Tell = Callable[[float, events.DeviceEvent], None]


class Senses:
    """`wearable` is the machine's record of the device, which is only read here. A device that
    gives no waveform has no `heart`."""

    def __init__(self, wearable: Wearable, heart: HeartReader | None, tell: Tell) -> None:
        self.wearable, self.heart, self.tell = wearable, heart, tell
        self.motion = MotionReader()
        self.battery: int | None = None
        self._rates = RateReader()
        self._reported_bpm: float | None = None
        self._keeper: KeyHolder | None = None
        self._wear_number = 0

    @property
    def heart_rate_bpm(self) -> float | None:
        return self.heart.heart_rate_bpm if self.heart else self._reported_bpm

    def note(self, event: Event, now: float) -> None:
        """Anything but the heart's samples."""
        if isinstance(event, Motion):
            for sign in self.motion.read(event):
                self.tell(now, sign)
        elif isinstance(event, Battery):
            self.battery = event.percent
        elif isinstance(event, Contact):
            self.tell(now, events.SkinReported(event.touching))
        elif isinstance(event, HeartRate):
            for sign in self._rates.read(event, now):
                self.tell(now, sign)
            self._reported_bpm = self._rates.latest.bpm if self.wearable.pulse_at >= now else None

    def talk_to(self, keeper: KeyHolder | None, clock: Callable[[], float]) -> None:
        """A watch that runs our program, for as long as it streams."""

        def hear(said: Report) -> None:
            if isinstance(said, WearReport) and said.wear != self._wear_number and self.heart:
                self._wear_number = said.wear
                self.heart.look_afresh()
            self.tell(clock(), watch_talk.sign_of(said))

        if self._keeper:
            self._keeper.listen(lambda _: None)
        self._keeper = keeper
        if keeper:
            keeper.listen(hear)

    def read(self, step: Step, now: float) -> None:
        if self._keeper and self.heart and not step.still:  # Only a watch that lies still is dead.
            self.heart.look_afresh()
        for sign in self.heart.read(step, self.wearable.wear) if self.heart else ():
            self.tell(now, sign)

    def obey(self, effect: effects.Effect, now: float) -> None:
        if self._keeper and (order := watch_talk.order_of(effect)):
            self._keeper.order(order)
        if self.heart is None:
            return
        match effect:
            case effects.StartMatch(_, purpose):
                self.heart.start_match(purpose)
            case effects.TakeReference():
                self.heart.take_reference()
            case effects.Judge(_, prompt, windows):
                self.tell(now, events.Judged(prompt, self.heart.judge(windows)))
