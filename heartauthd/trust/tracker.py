"""Reads one device's signal into its wear: pulse, removal, matches and the continuous check."""

from collections import deque
from math import inf

from heartauthd.methods.background import Background
from heartauthd.methods.beats import BeatShapes
from heartauthd.methods.method import Observation
from heartauthd.signals.presence import PulseWatch
from heartauthd.signals.repeats import RepeatWatch
from heartauthd.signals.samples import Floats, Window
from heartauthd.trust.continuity import Continuity, keep_latest, usable_s
from heartauthd.trust.observer import Reading, Step
from heartauthd.trust.verification import Attempt, Matcher
from heartauthd.trust.wear import Credit, Ending, Purpose, Wear
from heartauthd.vocabulary import Decision, Level, State

# How old the last signal, and the last clear pulse, may be when PAM asks.
_FRESH_SIGNAL_S = 5.0
_FRESH_PULSE_S = 30.0
_SUSPECT_S = 8.0
_BETWEEN_ATTEMPTS_S = 10.0
_KEPT_S = 120.0


class Tracker:
    """`method` is the default one whatever the user enrolled with: only it has the calibrated
    scores that the continuous check needs."""

    def __init__(
        self, method: BeatShapes, background: Background, credit: Credit, level: Level
    ) -> None:
        self.method = method
        self.wear = Wear(credit)
        self.enrolled: Matcher | None = None
        self.enrolled_beats: Floats | None = None
        self.repeats: RepeatWatch | None = None
        self.replaying = False
        self.heart_rate_bpm: float | None = None
        self.latest: deque[Observation] = deque()
        self._background = background
        self._level = level
        self._watch = PulseWatch(method.kind)
        self._touching = True
        self._pulse_at = -inf
        self._continuity: Continuity | None = None
        self._attempt: Attempt | None = None
        self._next_attempt_at = -inf
        self._lesson: list[Reading] | None = None

    @property
    def matched(self) -> bool:
        """Whether this wear is trusted for a strong match with the enrolled template."""
        return self.wear.state is State.TRUSTED and self.wear.reason == Purpose.STRONG

    @property
    def lifeless_s(self) -> float:
        """Still signal with no sign of a pulse."""
        return self._watch.lifeless_s

    def look_afresh(self) -> None:
        """The streams start again after a rest."""
        self._watch.lifeless_s = 0.0

    def contact(self, now: float, touching: bool) -> None:
        self._touching = touching
        if not touching:
            self.wear.end(now, Ending.CONTACT)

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
            self._attempt, self._lesson = None, None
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
            elif self._lesson is not None and not self._continuity.doubtful:
                self._lesson = [*self._lesson, reading][-100:]
        if wear.state is State.WORN:
            self._try(step, now)

    def _try(self, step: Step, now: float) -> None:
        wear = self.wear
        if self._attempt is None or wear.attempt is None:
            if now < self._next_attempt_at:
                return
            purpose = wear.begin_attempt(now)
            reference = self._continuity.reference if self._continuity else None
            matcher = reference if purpose is Purpose.RESUME else self.enrolled
            if purpose is None or matcher is None:
                wear.conclude_attempt(now, matched=False)
                return
            resuming = purpose is Purpose.RESUME
            self._attempt = Attempt(
                matcher, self._level if resuming else Level.STRICT, resuming=resuming
            )
        self._attempt.add(step)
        if not self._attempt.done:
            return
        resuming, evidence = wear.attempt is Purpose.RESUME, self._attempt.observations
        wear.conclude_attempt(now, self._attempt.outcome.decision is Decision.MATCH)
        self._attempt = None
        if wear.state is not State.TRUSTED:
            self._next_attempt_at = now + _BETWEEN_ATTEMPTS_S
        elif resuming and self._continuity:
            self._continuity.restart()
        else:
            self._continuity = Continuity(
                self.method, self._background, evidence, self.enrolled_beats
            )

    def vouch(self, now: float, reason: str = "vouched for by the password") -> bool:
        """Only a wear that is being heard can be vouched for: in the grace, it may be elsewhere."""
        if now - self.wear.heard_at > _FRESH_SIGNAL_S or not self.wear.vouch(now, reason):
            return False
        self._continuity = Continuity(
            self.method, self._background, self.latest, self.enrolled_beats
        )
        self._attempt, self._lesson = None, []
        return True

    def take_lesson(self) -> list[Window] | None:
        """Once for each vouch: a sitting's worth of the signal that followed it."""
        lesson = self._lesson
        if not lesson or not self.wear.vouched:
            return None
        if (
            usable_s([r.observation for r in lesson if r.observation])
            < self.method.live_enrolment_s
        ):
            return None
        self._lesson = None
        return [reading.window for reading in lesson]

    def not_worn(self, now: float) -> str | None:
        """Why the device cannot be said to be on a living wearer at this very moment."""
        self.wear.tick(now)
        if not self.wear.ongoing:
            return self.wear.reason
        if now - self.wear.heard_at > _FRESH_SIGNAL_S:
            return "the device is out of reach"
        if now - self._pulse_at > _FRESH_PULSE_S or self._watch.lifeless_s >= _SUSPECT_S:
            return "no clear pulse just now; hold still"
        return None

    def not_trusted(self, now: float) -> str | None:
        """Why this wear cannot unlock at this very moment."""
        if why := self.not_worn(now):
            return why
        if self.wear.state is not State.TRUSTED:
            if self.wear.attempt:
                return "the heart has not matched yet"
            return "this wear has not been vouched for"
        if self._continuity and self._continuity.doubtful:
            return "the signal has changed"
        return None
