"""A wear's reference, and the running check that the same person still wears the device."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.beats.racing import CREDENCE
from heartauthd.matching.beats.whitening import unwhitened
from heartauthd.matching.enrolment import build_template
from heartauthd.matching.method import Arrays, Observation, Sitting
from heartauthd.matching.observer import Reading
from heartauthd.matching.verification import Matcher
from heartauthd.sensing.morphologies import Morphologies, every_beat
from heartauthd.sensing.suspicion import Suspicion
from heartauthd.signals.samples import Floats


@dataclass(frozen=True)
class _Settings:
    """Times are seconds of usable signal; scores are the default method's log odds."""

    least_s: float
    anchor_s: float
    recent_s: float
    span_s: float
    # Signal joins the reference only above `admit`, and only after it has aged for a span.
    admit: float
    # Doubt grows while scores are below `against`; after `doubt_s` of full doubt, it stays.
    # That ends an ECG wear. A PPG wear then cannot unlock, and `Suspicion` says if it ends.
    against: float
    doubt_s: float


_SETTINGS = {
    Kind.ECG: _Settings(
        least_s=8, anchor_s=40, recent_s=60, span_s=4, admit=0.0, against=0.5, doubt_s=18
    ),
    Kind.PPG: _Settings(
        least_s=24, anchor_s=240, recent_s=400, span_s=30, admit=-1.5, against=-1.0, doubt_s=90
    ),
}
_MAX_RELIEF = 4  # A good score takes doubt away this many times faster than a bad one adds it.
_CONFIRMED = 2.0  # From this score on, the beats that came before were the wearer's too.
_MATCHED = 0.0
_MAX_HELD = 30
_REBUILD_EVERY = 4


def usable_s(observations: Sequence[Observation]) -> float:
    return sum(observation.usable_s for observation in observations)


def keep_latest(observations: deque[Observation], most_s: float) -> list[Observation]:
    """Returns those that it dropped."""
    total_s, dropped = usable_s(observations), []
    while len(observations) > 1 and total_s - observations[0].usable_s >= most_s:
        dropped.append(observations.popleft())
        total_s -= dropped[-1].usable_s
    return dropped


class Continuity:
    """The signal around the moment of trust stays; later signal that matches it rolls beside it."""

    def __init__(
        self,
        method: BeatShapes,
        background: Background,
        before: Sequence[Observation],
        enrolled_beats: Floats | None = None,
    ) -> None:
        self.doubt_s = 0.0
        self.reference: Matcher | None = None
        self._method = method
        self._background = background
        # A site sets thresholds for attempts, such as a resume. The limits above are not its own.
        self._arrays = unwhitened(background.arrays)
        self._settings = _SETTINGS[method.kind]
        self._anchor = deque(before)
        keep_latest(self._anchor, self._settings.anchor_s / 2)
        self._recent: deque[Observation] = deque()
        self._span: deque[Observation] = deque()
        self._admitted = 0
        self._morphologies = Morphologies(enrolled_beats) if method.kind is Kind.ECG else None
        self._suspicion = Suspicion() if method.kind is Kind.PPG else None
        self._held: deque[Floats] = deque((o.rows for o in before), _MAX_HELD)
        self._confirm(keep=0)
        self._rebuild()

    @property
    def stranger(self) -> bool:
        return self._suspicion.swapped if self._suspicion else self._disowned

    @property
    def _disowned(self) -> bool:
        return self.doubt_s >= self._settings.doubt_s

    @property
    def doubtful(self) -> bool:
        return self.doubt_s >= self._settings.doubt_s / 4

    def restart(self) -> None:
        """The wear resumes: forget the doubts, keep the reference."""
        self.doubt_s = 0.0
        self._suspicion = self._suspicion and Suspicion()
        self._span.clear()
        self._held.clear()

    def add(self, reading: Reading) -> None:
        settings, observation = self._settings, reading.observation
        assert observation
        if self._morphologies:
            self._held.append(every_beat(self._method, reading))
        if self.reference is None:
            self._anchor.append(observation)
            self._rebuild()
            return
        self._span.append(observation)
        aged = keep_latest(self._span, settings.span_s - 0.5)
        evidence = self._method.accumulate(self._span)[-1:]
        (score,) = self._method.compare(self.reference.template, self._arrays, evidence)
        if np.isnan(score):
            return
        best = score if score >= _CONFIRMED else max(score, self._familiarity(self.reference))
        weight = min(max(settings.against - float(best), -_MAX_RELIEF), 1)
        if not self._disowned:  # Or a stranger could wait for a lucky stretch.
            self.doubt_s = max(0.0, self.doubt_s + weight * observation.usable_s)
        if self._suspicion:
            matched = best >= _MATCHED and not self._disowned
            self._suspicion.add(self._span, matched, weight, usable_s(self._anchor))
        if best >= _CONFIRMED:
            self._confirm(keep=len(self._span))
        if score >= settings.admit and not self.doubtful:
            self._admit(aged)

    def _familiarity(self, reference: Matcher) -> float:
        """Whether any new beat is a usual one, or the new shape is one that has been seen."""
        if self._morphologies is None or self._morphologies.beats is None:
            return -np.inf
        arrays = self._arrays
        span = self._template([self._span])
        usual = self._method.likest_beat(reference.template, arrays, self._held[-1])
        return max(usual, self._method.likest_beat(span, arrays, self._morphologies.beats))

    def _confirm(self, keep: int) -> None:
        """The latest beats stay out: a stranger's may be among them already."""
        while self._morphologies and len(self._held) > keep:
            self._morphologies.add(self._held.popleft())

    def _admit(self, observations: Sequence[Observation]) -> None:
        for observation in observations:
            growing = usable_s(self._anchor) < self._settings.anchor_s
            (self._anchor if growing else self._recent).append(observation)
            keep_latest(self._recent, self._settings.recent_s)
            self._admitted += 1
            if self._admitted % _REBUILD_EVERY == 0:
                self._rebuild()

    def _rebuild(self) -> None:
        least_s = self._settings.least_s
        if usable_s(self._anchor) < least_s - 0.5:
            return
        sittings = [self._anchor, self._recent]
        if usable_s(self._recent) < least_s:
            sittings = [self._anchor + self._recent]
        self.reference = Matcher(self._method, self._background, self._template(sittings))

    def _template(self, sittings: Sequence[Sitting]) -> Arrays:
        """It counts in full at any pace, or the end of a workout would lock the screen."""
        template = build_template(self._method, sittings, self._background.arrays)
        template.pop(CREDENCE, None)
        return template
