"""A trusted wear's reference, and how like it the latest signal is.

An ECG can switch to another shape for minutes: a bundle branch block comes and goes, or a pacemaker
takes over. Single beats of that shape nearly always came first, or usual ones still come between.
So every shape of beat that the wearer has shown is kept too, even the odd ones.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heartauthd.common.vocabulary import Kind
from heartauthd.matching.background import Background
from heartauthd.matching.beats import BeatShapes
from heartauthd.matching.beats.embedding import unwhitened
from heartauthd.matching.beats.racing import CREDENCE
from heartauthd.matching.beats.shapes import SHAPE
from heartauthd.matching.method import Arrays, Observation, Sitting, build_template, usable_s
from heartauthd.matching.observer import Reading
from heartauthd.matching.verification import Matcher
from heartauthd.signals.beats import squared
from heartauthd.signals.samples import Floats
from heartauthd.trust.events import Compared


@dataclass(frozen=True)
class _Settings:
    """Times are seconds of usable signal; scores are the default method's log odds."""

    min_s: float
    anchor_s: float
    recent_s: float
    span_s: float
    # Signal joins the reference only above `admit`, and only after it has aged for a span.
    admit: float


_SETTINGS = {
    Kind.ECG: _Settings(min_s=8, anchor_s=40, recent_s=60, span_s=4, admit=0.0),
    Kind.PPG: _Settings(min_s=24, anchor_s=240, recent_s=400, span_s=30, admit=-1.5),
}
_CONFIRMED = 2.0  # From this score on, the beats that came before were the wearer's too.
_MAX_UNCONFIRMED = 30
_REBUILD_EVERY = 4
_MAX_BEATS = 500
_NEW_SHAPE = 0.02  # Squared distance from every beat that is kept.


def keep_latest(observations: deque[Observation], max_s: float) -> list[Observation]:
    """Returns those that it dropped."""
    total_s, dropped = usable_s(observations), []
    while len(observations) > 1 and total_s - observations[0].usable_s >= max_s:
        dropped.append(observations.popleft())
        total_s -= dropped[-1].usable_s
    return dropped


class Continuity:
    """The reference is a template of the anchor, which is the signal around the moment of trust,
    and of recent signal that matched. The probe is the span, which is the latest few windows."""

    def __init__(
        self,
        method: BeatShapes,
        background: Background,
        before: Sequence[Observation],
        enrolled_beats: Floats | None = None,
    ) -> None:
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
        self._admissible: list[Observation] = []
        self._shapes = enrolled_beats
        # Each window's ECG beats, until a good score shows that they were the wearer's.
        self._unconfirmed: deque[Floats] = deque(maxlen=_MAX_UNCONFIRMED)
        if method.kind is Kind.ECG:
            self._unconfirmed.extend(observation.rows for observation in before)
        self._confirm(keep=0)
        self._rebuild()

    def restart(self) -> None:
        """The wear resumes, with the same reference."""
        self._span.clear()
        self._unconfirmed.clear()

    def compare(self, reading: Reading) -> Compared | None:
        """None while the reference is still being gathered, or if there is no score."""
        settings, observation = self._settings, reading.observation
        assert observation
        self._admissible = []
        if self._method.kind is Kind.ECG:
            self._unconfirmed.append(_every_beat(self._method, reading))
        if self.reference is None:
            self._anchor.append(observation)
            self._rebuild()
            return None
        self._span.append(observation)
        aged = keep_latest(self._span, settings.span_s - 0.5)
        evidence = self._method.accumulate(self._span)[-1:]
        (score,) = self._method.compare(self.reference.template, self._arrays, evidence)
        if np.isnan(score):
            return None
        best = score if score >= _CONFIRMED else max(score, self._familiarity(self.reference))
        if best >= _CONFIRMED:
            self._confirm(keep=len(self._span))
        if score >= settings.admit:
            self._admissible = aged
        return Compared(
            self._method.kind,
            float(best),
            new_s=observation.usable_s,
            span_middle_s=self._span[len(self._span) // 2].end_s,
            span_end_s=observation.end_s,
            reference_s=usable_s(self._anchor),
        )

    def _familiarity(self, reference: Matcher) -> float:
        """High if any new beat is a usual one, or if the new shape has been seen before."""
        if self._shapes is None:
            return -np.inf
        arrays = self._arrays
        span = self._template([self._span])
        usual = self._method.best_beat_score(reference.template, arrays, self._unconfirmed[-1])
        return max(usual, self._method.best_beat_score(span, arrays, self._shapes))

    def _confirm(self, keep: int) -> None:
        """The latest beats stay out: a stranger's may be among them already."""
        while len(self._unconfirmed) > keep:
            self._shapes = _with_new_shapes(self._shapes, self._unconfirmed.popleft())

    def admit(self) -> None:
        """Let the signal that the last score passed join the reference, as nothing is in doubt."""
        for observation in self._admissible:
            if usable_s(self._anchor) < self._settings.anchor_s:
                self._anchor.append(observation)
            else:
                self._recent.append(observation)
            keep_latest(self._recent, self._settings.recent_s)
            self._admitted += 1
            if self._admitted % _REBUILD_EVERY == 0:
                self._rebuild()

    def _rebuild(self) -> None:
        min_s = self._settings.min_s
        if usable_s(self._anchor) < min_s - 0.5:
            return
        sittings = [self._anchor, self._recent]
        if usable_s(self._recent) < min_s:
            sittings = [self._anchor + self._recent]
        self.reference = Matcher(self._method, self._background, self._template(sittings))

    def _template(self, sittings: Sequence[Sitting]) -> Arrays:
        """It counts in full at any pace, or the end of a workout would lock the screen."""
        template = build_template(self._method, sittings, self._background.arrays)
        template.pop(CREDENCE, None)
        return template


def _every_beat(method: BeatShapes, reading: Reading) -> Floats:
    if reading.observation and reading.beats.clean.all():
        return reading.observation.rows
    beats = replace(reading.beats, clean=np.ones_like(reading.beats.clean))
    return method.features(reading.window, beats)


def beat_shapes(method: BeatShapes, readings: Iterable[Reading]) -> Floats | None:
    """One beat of each shape in them."""
    shapes = None
    for reading in readings:
        shapes = _with_new_shapes(shapes, _every_beat(method, reading))
    return shapes


def _with_new_shapes(known: Floats | None, rows: Floats) -> Floats | None:
    """Only new shapes are kept, so that an hour of usual beats does not push out a rare one."""
    for row in rows[np.isfinite(rows).all(axis=1)].astype(float):
        if known is None:
            known = row[None]
        elif squared(known[:, SHAPE] - row[SHAPE]).min() > _NEW_SHAPE:
            known = np.vstack([known[1 - _MAX_BEATS :], row])
    return known
