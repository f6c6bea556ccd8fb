"""Finds what one device's heart signal shows: a pulse, its absence, a match, or a change."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from heartauthd.common.vocabulary import Decision, Level
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes, comparison
from heartauthd.matching.beats.comparison import ERROR, MEAN
from heartauthd.matching.beats.shapes import SHAPE
from heartauthd.matching.learning import MomentPicker
from heartauthd.matching.method import Observation, Sitting
from heartauthd.matching.observer import Reading, Step
from heartauthd.matching.verification import Attempt, Matcher
from heartauthd.sensing.continuity import Continuity, keep_latest
from heartauthd.signals.liveness import PulseMonitor
from heartauthd.signals.repeats import RepeatMonitor
from heartauthd.signals.samples import Floats, Window
from heartauthd.trust import events
from heartauthd.trust.events import DeviceEvent
from heartauthd.trust.reasons import MAX_FAILURES, Ending, Purpose, Stage
from heartauthd.trust.view import DeviceView

_KEPT_S = 120.0
# The squared distance between mean beats, beyond their noise, from which a strap sits differently.
_RESEATED = 0.03
_RESEATED_WINDOWS = 8


class HeartReader:
    """`method` is the default one whatever the user enrolled with: only it has the calibrated
    scores that the continuous check needs. `enrolled` is their template for that method."""

    def __init__(self, method: BeatShapes, background: Background, level: Level) -> None:
        self.method, self.level = method, level
        self.enrolled: Matcher | None = None
        self.enrolled_beats: Floats | None = None
        self.days_learnt: int | None = None
        self.repeats: RepeatMonitor | None = None
        self.replaying = False
        self.heart_rate_bpm: float | None = None
        self.latest: deque[Observation] = deque()
        # The signal behind the last `MomentFound`.
        self.moment: list[Window] = []
        self._background = background
        self._pulse = PulseMonitor(method.kind)
        self._continuity: Continuity | None = None
        self._attempt: Attempt | None = None
        # The last row of evidence of each probe that the template refused.
        self._refused: deque[Floats] = deque(maxlen=MAX_FAILURES)
        self._moments: MomentPicker[Window] | None = None

    @property
    def lifeless_s(self) -> float:
        """Still signal with no sign of a pulse."""
        return self._pulse.lifeless_s

    def look_afresh(self) -> None:
        """The streams start again after a rest."""
        self._pulse.lifeless_s = 0.0

    def read(self, step: Step, device: DeviceView) -> Iterator[DeviceEvent]:
        """The machine must be told each event before the next is asked for, since what is worth
        looking for depends on what it has made of the `device`."""
        self.replaying = bool(self.repeats and self.repeats.repeats(step.second))
        if not self.replaying:
            self._pulse.add_second(step.second)
            if step.window and (result := step.result):
                beats = result.beats if isinstance(result, Reading) else result
                self._pulse.add_window(step.window, beats)
        if is_over := self.replaying or self._pulse.gone:
            yield events.WearBroken(Ending.REPLAY if self.replaying else Ending.PULSE)
        yield events.Heard(self.lifeless_s)
        if not device.is_worn:
            self.latest.clear()
            self.heart_rate_bpm = None
            self._attempt = None
            self._moments = None
        if step.reading and not is_over:
            yield events.PulseSeen()
            if device.is_worn:
                self.heart_rate_bpm = step.reading.beats.heart_rate_bpm
                yield from self._compare(step, step.reading, device)

    def _compare(self, step: Step, reading: Reading, device: DeviceView) -> Iterator[DeviceEvent]:
        if not reading.observation:
            return
        self.latest.append(reading.observation)
        keep_latest(self.latest, _KEPT_S)
        if device.has_reference and self._continuity:
            if compared := self._continuity.compare(reading):
                yield compared
            if not device.is_worn:  # The machine has taken it for someone else's.
                return
            if not device.has_changed:
                self._continuity.admit()
        if not device.has_failures:
            self._refused.clear()
        yield events.CleanBeats(self._is_reseated())
        moments = None if device.has_changed else self._moments
        if moments and (moment := moments.add(reading.observation, reading.window)):
            self.moment = moment
            yield events.MomentFound()
        if device.attempt:
            yield from self._match(step, device)

    def _match(self, step: Step, device: DeviceView) -> Iterator[DeviceEvent]:
        if (attempt := self._attempt) is None:  # There is nothing to match it with.
            yield events.MatchEnded(False)
            return
        attempt.add(step)
        if not attempt.done:
            return
        resuming = device.attempt is Purpose.RESUME
        self._attempt = None
        yield events.MatchEnded(attempt.outcome.decision is Decision.MATCH)
        if device.stage is not Stage.TRUSTED:
            if attempt.observations and not resuming:
                self._refused.append(comparison.accumulate(attempt.observations)[-1])
        elif resuming and self._continuity:
            self._continuity.restart()
        else:
            self._follow_from(attempt.observations)

    def _is_reseated(self) -> bool:
        """Whether the signal is unlike every refused probe. The template has no part in this, so
        the answer tells a thief nothing."""
        if not self._refused or len(self.latest) < _RESEATED_WINDOWS:
            return False
        new = comparison.accumulate(list(self.latest)[-_RESEATED_WINDOWS:])[-1]
        old, shape = np.array(self._refused), new[MEAN][SHAPE]
        apart = comparison.facing(old[:, MEAN], shape)[:, SHAPE] - shape
        noise = 2 * (old[:, ERROR] + new[ERROR])
        return bool((np.square(apart).sum(axis=1) - noise > _RESEATED).all())

    def _follow_from(self, trusted: Sitting) -> None:
        self._continuity = Continuity(self.method, self._background, trusted, self.enrolled_beats)

    def start_match(self, purpose: Purpose) -> None:
        if purpose is Purpose.RESUME:
            reference = self._continuity.reference if self._continuity else None
            self._attempt = Attempt(reference, self.level, resuming=True) if reference else None
        else:
            self._attempt = Attempt(self.enrolled, Level.STRICT) if self.enrolled else None

    def take_reference(self) -> None:
        self._follow_from(self.latest)
        self._attempt = None
        self._moments = self._moments or MomentPicker(self.method)

    def judge(self, windows: int) -> Decision:
        if self.enrolled is None:
            return Decision.UNDECIDED
        return self.enrolled.judge(list(self.latest)[-windows:], self.level).decision
