"""One verification attempt: evidence adds up until it is sure, or until there is no more."""

from dataclasses import dataclass
from math import inf

import numpy as np

from heartauthd.common.vocabulary import Decision, Level
from heartauthd.matching.background import Background
from heartauthd.matching.beats.racing import CREDENCE, RACING_BPM
from heartauthd.matching.collecting import ProbeCollector
from heartauthd.matching.method import Arrays, Method, Sitting
from heartauthd.matching.observer import Step
from heartauthd.signals.samples import Floats


@dataclass(frozen=True)
class Outcome:
    """`stopped_at` is the observation that made it sure, or None if it needs all there are."""

    decision: Decision
    score: float | None
    stopped_at: int | None


def settle(scores: Floats, accept: float = inf, reject: float = -inf) -> Outcome:
    """Stop at the first score outside the bounds. The attempt's score is its highest until then.

    Thresholds are calibrated on that highest score, so a false-accept rate covers every look
    that an attempt takes, and not only its last.
    """
    sure = np.flatnonzero((scores >= accept) | (scores < reject))
    stopped_at = int(sure[0]) if len(sure) else None
    seen = scores if stopped_at is None else scores[: stopped_at + 1]
    seen = seen[~np.isnan(seen)]
    if not len(seen):
        return Outcome(Decision.UNDECIDED, None, None)
    best = float(seen.max())
    return Outcome(Decision.MATCH if best >= accept else Decision.NO_MATCH, best, stopped_at)


@dataclass(frozen=True)
class Matcher:
    """A template with all that is needed to score against it."""

    method: Method
    background: Background
    template: Arrays

    def scores(self, probe: Sitting) -> Floats:
        """The score after each of its observations."""
        if not probe:
            return np.empty(0)
        return self.method.scores(self.template, self.background.arrays, probe)

    def final_score(self, probe: Sitting) -> float:
        """It covers all the signal, where the highest might cover only its start."""
        return float(self.scores(probe)[-1])

    def bounds(self, level: Level, resuming: bool = False) -> tuple[float, float]:
        return self.background.bounds(self.method, level, resuming)

    def judge(self, probe: Sitting, level: Level, resuming: bool = False) -> Outcome:
        return settle(self.scores(probe), *self.bounds(level, resuming))


class Attempt(ProbeCollector):
    """A probe that is scored as it grows, and ends as soon as the outcome is sure."""

    def __init__(
        self, matcher: Matcher, level: Level, timeout_s: float = inf, resuming: bool = False
    ) -> None:
        super().__init__(matcher.method, timeout_s, resuming)
        self.outcome = Outcome(Decision.UNDECIDED, None, None)
        self._matcher = matcher
        self._level = level
        self._resuming = resuming

    def add(self, step: Step) -> None:
        super().add(step)
        if step.reading and step.reading.observation:
            self.outcome = self._matcher.judge(self.observations, self._level, self._resuming)

    @property
    def done(self) -> bool:
        return self.outcome.stopped_at is not None or super().done

    @property
    def reason(self) -> str:
        if self.outcome.decision is Decision.UNDECIDED:
            racing = (self.tally.heart_rate_bpm or 0) >= RACING_BPM
            if racing and CREDENCE in self._matcher.template and len(self.observations) > 1:
                return "the heart is racing, as it was at enrolment; rest, and try again"
            return f"not enough usable signal: {self.tally.shortfall()}"
        if self.outcome.decision is Decision.MATCH:
            return "the heart is the enrolled one"
        if self.outcome.stopped_at is not None:
            return "the heart is clearly another"
        return "the heart is not enough like the enrolled one"
