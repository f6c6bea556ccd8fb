"""Reads one device's signal into its wear: pulse, removal, matches and the continuous check."""

from collections import deque
from math import inf

from heartauthd.common.vocabulary import Decision, Level, State
from heartauthd.continuous.continuity import Continuity, keep_latest, usable_s
from heartauthd.continuous.refusals import Refusals
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.method import Observation
from heartauthd.matching.observer import Reading, Step
from heartauthd.matching.verification import Attempt, Matcher
from heartauthd.signals.liveness import PulseWatch
from heartauthd.signals.repeats import RepeatWatch
from heartauthd.signals.samples import Floats, Window
from heartauthd.trust import policy
from heartauthd.trust.facts import Heart
from heartauthd.trust.wear import Ending, Lockout, Purpose, Wear

_BETWEEN_ATTEMPTS_S = 10.0
_KEPT_S = 120.0


class Tracker:
    """`method` is the default one whatever the user enrolled with: only it has the calibrated
    scores that the continuous check needs."""

    def __init__(
        self, method: BeatShapes, background: Background, lockout: Lockout, level: Level
    ) -> None:
        self.method = method
        self.wear = Wear(lockout)
        self.enrolled: Matcher | None = None
        self.enrolled_beats: Floats | None = None
        self.repeats: RepeatWatch | None = None
        self.replaying = False
        self.heart_rate_bpm: float | None = None
        self.latest: deque[Observation] = deque()
        self._background = background
        self.level = level
        self._watch = PulseWatch(method.kind)
        self._touching = True
        self._pulse_at = -inf
        self._continuity: Continuity | None = None
        self._attempt: Attempt | None = None
        self._next_attempt_at = -inf
        self._refusals = Refusals(lockout)
        self._adaptation: list[Reading] | None = None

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
            self._attempt, self._adaptation = None, None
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
            elif self._adaptation is not None and not self._continuity.doubtful:
                self._adaptation = [*self._adaptation, reading][-100:]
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

    def vouch(self, now: float, reason: str = "vouched for by the password") -> bool:
        """Only a wear that is being heard can be vouched for: in the grace, it may be elsewhere."""
        if now - self.wear.heard_at > policy.FRESH_SIGNAL_S or not self.wear.vouch(now, reason):
            return False
        self._continuity = Continuity(
            self.method, self._background, self.latest, self.enrolled_beats
        )
        self._attempt, self._adaptation = None, []
        return True

    def take_adaptation(self) -> list[Window] | None:
        """Once for each vouch: a sitting's worth of the signal that followed it."""
        adaptation = self._adaptation
        if not adaptation or not self.wear.vouched:
            return None
        if (
            usable_s([r.observation for r in adaptation if r.observation])
            < self.method.live_enrolment_s
        ):
            return None
        self._adaptation = None
        return [reading.window for reading in adaptation]

    def heart(self, now: float) -> Heart:
        wear = self.wear
        wear.tick(now)
        return Heart(
            wear.state,
            wear.reason,
            was_trusted=wear.guarded,
            matching=wear.attempt is not None,
            heard_at=wear.heard_at,
            pulse_at=self._pulse_at,
            lifeless_s=self.lifeless_s,
            changed=bool(self._continuity and self._continuity.doubtful),
        )

    def not_worn(self, now: float) -> str | None:
        return policy.not_worn(self.heart(now), now)

    def not_trusted(self, now: float) -> str | None:
        return policy.not_trusted(self.heart(now), now)
