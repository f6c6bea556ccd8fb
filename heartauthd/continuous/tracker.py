"""Reads one device's signal into its wear: pulse, removal, matches and the continuous check."""

from collections import deque
from math import inf

from heartauthd.common.vocabulary import Decision, Level, State
from heartauthd.continuous.continuity import Continuity, keep_latest
from heartauthd.continuous.pulse_tracker import VOUCHED, PulseTracker
from heartauthd.continuous.refusals import Refusals
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Observation
from heartauthd.matching.moments import Moments
from heartauthd.matching.observer import Reading, Step
from heartauthd.matching.verification import Attempt, Matcher
from heartauthd.signals.liveness import PulseWatch
from heartauthd.signals.repeats import RepeatWatch
from heartauthd.signals.samples import Floats, Window
from heartauthd.trust.wear import Ending, Lockout, Purpose

_BETWEEN_ATTEMPTS_S = 10.0
_KEPT_S = 120.0


class Tracker(PulseTracker):
    """`method` is the default one whatever the user enrolled with: only it has the calibrated
    scores that the continuous check needs."""

    def __init__(
        self, method: BeatShapes, background: Background, lockout: Lockout, level: Level
    ) -> None:
        super().__init__(lockout)
        self.method = method
        self.enrolled: Matcher | None = None
        self.enrolled_beats: Floats | None = None
        self.repeats: RepeatWatch | None = None
        self.replaying = False
        self.latest: deque[Observation] = deque()
        self._background = background
        self.level = level
        self._watch = PulseWatch(method.kind)
        self._continuity: Continuity | None = None
        self._attempt: Attempt | None = None
        self._next_attempt_at = -inf
        self._refusals = Refusals(lockout)
        self._moments: Moments[Window] | None = None
        self._moment: list[Window] | None = None

    @property
    def matched(self) -> bool:
        """Whether this wear is trusted for a strong match with the enrolled template."""
        return self.wear.state is State.TRUSTED and self.wear.reason == Purpose.STRONG

    @property
    def lifeless_s(self) -> float:
        """Still signal with no sign of a pulse."""
        return self._watch.lifeless_s

    @property
    def changed(self) -> bool:
        return bool(self._continuity and self._continuity.doubtful)

    def look_afresh(self) -> None:
        """The streams start again after a rest."""
        self._watch.lifeless_s = 0.0

    def step(self, step: Step, now: float) -> None:
        wear = self.wear
        wear.heard(now)
        if not wear.ongoing:
            self.heart_rate_bpm = None
        self.replaying = bool(self.repeats and self.repeats.repeats(step.second))
        if self.replaying:
            wear.end(now, Ending.REPLAY)
            return
        self._watch.add_second(step.second)
        if step.window and (result := step.result):
            self._watch.add_window(
                step.window, result.beats if isinstance(result, Reading) else result
            )
        if self._watch.gone:
            wear.end(now, Ending.PULSE)
        elif step.reading and self._touching:
            self._read(step, step.reading, now)

    def _read(self, step: Step, reading: Reading, now: float) -> None:
        wear = self.wear
        if not wear.ongoing:
            self.latest.clear()
            self._attempt, self._moments, self._moment = None, None, None
        wear.pulse(now)
        self._pulse_at, self.heart_rate_bpm = now, reading.beats.heart_rate_bpm
        if not reading.observation:
            return
        self.latest.append(reading.observation)
        keep_latest(self.latest, _KEPT_S)
        if wear.guarded and self._continuity:
            self._continuity.add(reading)
            if self._continuity.stranger:
                wear.end(now, Ending.STRANGER)
            elif self._moments and not self._continuity.doubtful:
                moment = self._moments.add(reading.observation, reading.window)
                self._moment = moment or self._moment
        if wear.state is State.WORN:
            self._try(step, now)

    def _try(self, step: Step, now: float) -> None:
        wear = self.wear
        if self._attempt is None or wear.attempt is None:
            if now < self._next_attempt_at:
                return
            if wear.purpose(now) is Purpose.STRONG and not self._refusals.is_new(self.latest, now):
                return
            purpose = wear.begin_attempt(now)
            reference = self._continuity.reference if self._continuity else None
            matcher = reference if purpose is Purpose.RESUME else self.enrolled
            if purpose is None or matcher is None:
                wear.conclude_attempt(now, matched=False)
                return
            resuming = purpose is Purpose.RESUME
            self._attempt = Attempt(
                matcher, self.level if resuming else Level.STRICT, resuming=resuming
            )
        self._attempt.add(step)
        if not self._attempt.done:
            return
        resuming, evidence = wear.attempt is Purpose.RESUME, self._attempt.observations
        wear.conclude_attempt(now, self._attempt.outcome.decision is Decision.MATCH)
        self._attempt = None
        if wear.state is not State.TRUSTED:
            self._next_attempt_at = now + _BETWEEN_ATTEMPTS_S
            if not resuming:
                self._refusals.add(evidence, now)
        elif resuming and self._continuity:
            self._continuity.restart()
        else:
            self._continuity = Continuity(
                self.method, self._background, evidence, self.enrolled_beats
            )

    def vouch(self, now: float, reason: str = VOUCHED) -> bool:
        if not super().vouch(now, reason):
            return False
        self._continuity = Continuity(
            self.method, self._background, self.latest, self.enrolled_beats
        )
        self._attempt, self._moments = None, self._moments or Moments(self.method)
        return True

    def take_adaptation(self) -> list[Window] | None:
        """Each moment of a vouched wear that is worth offering to the template, once."""
        moment, self._moment = self._moment, None
        return moment if self.wear.vouched else None
