"""Finds what one device's heart signal shows: a pulse, its absence, a match, or a stranger."""

from collections import deque
from collections.abc import Iterator

from heartauthd.common.vocabulary import Decision, Level
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Observation
from heartauthd.matching.moments import Moments
from heartauthd.matching.observer import Reading, Step
from heartauthd.matching.verification import Attempt, Matcher
from heartauthd.sensing.continuity import Continuity, keep_latest
from heartauthd.sensing.refused_shapes import RefusedShapes
from heartauthd.signals.liveness import PulseMonitor
from heartauthd.signals.repeats import RepeatMonitor
from heartauthd.signals.samples import Floats, Window
from heartauthd.trust import events
from heartauthd.trust.device.wear import Stage, Wear
from heartauthd.trust.events import DeviceEvent
from heartauthd.trust.reasons import Ending, Purpose

_KEPT_S = 120.0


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
        self._watch = PulseMonitor(method.kind)
        self._continuity: Continuity | None = None
        self._attempt: Attempt | None = None
        self._refused = RefusedShapes()
        self._moments: Moments[Window] | None = None

    @property
    def lifeless_s(self) -> float:
        """Still signal with no sign of a pulse."""
        return self._watch.lifeless_s

    def look_afresh(self) -> None:
        """The streams start again after a rest."""
        self._watch.lifeless_s = 0.0

    def read(self, step: Step, wear: Wear) -> Iterator[DeviceEvent]:
        """The machine must be told each sign before the next is asked for, since what is worth
        looking for depends on what it has made of the `wear`."""
        self.replaying = bool(self.repeats and self.repeats.repeats(step.second))
        if not self.replaying:
            self._watch.add_second(step.second)
            if step.window and (result := step.result):
                beats = result.beats if isinstance(result, Reading) else result
                self._watch.add_window(step.window, beats)
        if is_over := self.replaying or self._watch.gone:
            yield events.WearBroken(Ending.REPLAY if self.replaying else Ending.PULSE)
        yield events.Heard(self.lifeless_s)
        if not wear.ongoing:
            self.latest.clear()
            self.heart_rate_bpm = self._attempt = self._moments = None
        if step.reading and not is_over:
            yield events.PulseSeen()
            if wear.ongoing:
                self.heart_rate_bpm = step.reading.beats.heart_rate_bpm
                yield from self._compare(step, step.reading, wear)

    def _compare(self, step: Step, reading: Reading, wear: Wear) -> Iterator[DeviceEvent]:
        if not reading.observation:
            return
        self.latest.append(reading.observation)
        keep_latest(self.latest, _KEPT_S)
        changed = False
        if wear.was_trusted and self._continuity:
            self._continuity.add(reading)
            if self._continuity.stranger:
                yield events.WearBroken(Ending.STRANGER)
                return
            changed = self._continuity.doubtful
        if not wear.lockout.failures:
            self._refused.evidence.clear()
        yield events.CleanBeats(changed, self._refused.are_unlike(self.latest))
        moments = None if changed else self._moments
        if moments and (moment := moments.add(reading.observation, reading.window)):
            self.moment = moment
            yield events.MomentFound()
        if wear.attempt:
            yield from self._match(step, wear)

    def _match(self, step: Step, wear: Wear) -> Iterator[DeviceEvent]:
        if (attempt := self._attempt) is None:  # There is nothing to match it with.
            yield events.MatchEnded(False)
            return
        attempt.add(step)
        if not attempt.done:
            return
        resuming, self._attempt = wear.attempt is Purpose.RESUME, None
        yield events.MatchEnded(attempt.outcome.decision is Decision.MATCH)
        if wear.stage is not Stage.TRUSTED:
            self._refused.keep(() if resuming else attempt.observations)
        elif resuming and self._continuity:
            self._continuity.restart()
        else:
            self._continuity = Continuity(
                self.method, self._background, attempt.observations, self.enrolled_beats
            )

    def start_match(self, purpose: Purpose) -> None:
        resuming = purpose is Purpose.RESUME
        reference = self._continuity.reference if self._continuity else None
        matcher, level = (reference, self.level) if resuming else (self.enrolled, Level.STRICT)
        self._attempt = Attempt(matcher, level, resuming=resuming) if matcher else None

    def take_reference(self) -> None:
        self._continuity = Continuity(
            self.method, self._background, self.latest, self.enrolled_beats
        )
        self._attempt, self._moments = None, self._moments or Moments(self.method)

    def judge(self, windows: int) -> Decision:
        if self.enrolled is None:
            return Decision.UNDECIDED
        return self.enrolled.judge(list(self.latest)[-windows:], self.level).decision
