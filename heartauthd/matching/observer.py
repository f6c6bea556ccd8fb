"""The one path from a source's events to a method's features: gate, pulse check, features."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from heartauthd.common.results import Drawing
from heartauthd.matching.method import Method, Observation
from heartauthd.signals.beats import Beats, sample_at, unit_rows
from heartauthd.signals.gate import MotionGate, RecordBuffer, Windowing
from heartauthd.signals.pulse import Flaw, check_pulse
from heartauthd.signals.samples import Event, Floats, Sensor, Window
from heartauthd.signals.seconds import Second, Slicer

_HINTS = {
    Flaw.MOTION: "hold still",
    Flaw.FLAT: "no signal: put the device on",
    Flaw.CLIPPED: "signal clipped: reseat the device",
    Flaw.NO_PULSE: "no clear pulse: make the fit snug",
    Flaw.GAPS: "the signal has gaps: packets are lost, or their timestamps jump",
}
# Of a drawing: the times around each beat's anchor, and how many beats it shows.
_TIMES_S = np.arange(-0.3, 0.6, 0.01)
_MAX_BEATS = 40


@dataclass(frozen=True)
class Reading:
    """A window that passed the pulse check."""

    window: Window
    beats: Beats
    observation: Observation | None


@dataclass(frozen=True)
class Step:
    """One second, and what came of the window that it completed, if it completed one."""

    second: Second
    still: bool = False
    window: Window | None = None
    result: Reading | Flaw | None = None

    @property
    def reading(self) -> Reading | None:
        return self.result if isinstance(self.result, Reading) else None


def windows_of(sensor: Sensor, events: Iterable[Event], windowing: Windowing) -> Iterator[Window]:
    """The still windows of a recording, before any pulse check."""
    slicer, gate = Slicer(sensor.has_motion), MotionGate(sensor.gate, sensor.has_motion)
    record = RecordBuffer(sensor.kind, windowing)
    seconds = [second for event in events for second in slicer.feed(event)]
    for second in seconds + slicer.flush():
        if window := record.add(second, gate.is_still(second)):
            yield window


def read_window(method: Method, window: Window) -> Reading | Flaw:
    beats = check_pulse(window)
    if isinstance(beats, Flaw):
        return beats
    rows = method.features(window, beats).astype(np.float32)
    rows = rows[np.isfinite(rows).all(axis=1)]
    observation = Observation(window.end_s, window.new_s, rows, method.light(window))
    return Reading(window, beats, observation if len(rows) else None)


def readings_of(method: Method, windows: Sequence[Window]) -> list[Reading]:
    results = (read_window(method, window) for window in windows)
    return [result for result in results if isinstance(result, Reading)]


def observations_of(method: Method, windows: Sequence[Window]) -> list[Observation]:
    return [reading.observation for reading in readings_of(method, windows) if reading.observation]


class Observer:
    def __init__(self, method: Method, sensor: Sensor) -> None:
        self._method = method
        self._slicer = Slicer(sensor.has_motion)
        self._gate = MotionGate(sensor.gate, sensor.has_motion)
        self._record = RecordBuffer(sensor.kind, method.windowing)
        self._last: Step | None = None

    def feed(self, event: Event) -> Iterator[Step]:
        """Nothing is done until a step is asked for."""
        yield from map(self._step, self.cut(event))

    def cut(self, event: Event) -> list[Second]:
        """The cheap half of `feed`, for a caller who runs `read` elsewhere."""
        return self._slicer.feed(event)

    def read(self, seconds: Iterable[Second]) -> list[Step]:
        return [self._step(second) for second in seconds]

    def finish(self) -> Iterator[Step]:
        """What is left in the buffers when the source ends. The last second may come twice."""
        yield from map(self._step, self._slicer.flush())
        if self._last and (window := self._record.close()):
            yield replace(self._last, window=window, result=read_window(self._method, window))

    def run(self, events: Iterable[Event]) -> Iterator[Step]:
        for event in events:
            yield from self.feed(event)
        yield from self.finish()

    def _step(self, second: Second) -> Step:
        still = self._gate.is_still(second)
        window = self._record.add(second, still)
        result = read_window(self._method, window) if window else None
        self._last = Step(second, still, window, result)
        return self._last


class Tally:
    """How the signal has been so far: for progress, and to say why there was too little."""

    def __init__(self) -> None:
        self.elapsed_s = self.still_s = self.usable_s = 0.0
        self.signal_s = 0.0  # What has elapsed, less the gaps.
        self.heart_rate_bpm: float | None = None
        self._began_s: float | None = None
        self._flaw: Flaw | None = None
        self._flawed_s: Counter[Flaw] = Counter()

    def add(self, step: Step) -> None:
        second = step.second
        if self._began_s is None:
            self._began_s = second.start_s
        if second.end_s - self._began_s != self.elapsed_s:  # The last second may come twice.
            self.elapsed_s = second.end_s - self._began_s
            self.signal_s += second.end_s - second.start_s
        self.still_s += 1 if step.still else 0
        if not step.still:
            self._note(Flaw.MOTION, 1)
        elif isinstance(step.result, Flaw):
            self._note(step.result, 4)
        elif second.after_gap and second.start_s > self._began_s:
            self._note(Flaw.GAPS, 1)
        elif step.result or self._flaw is Flaw.MOTION:
            self._flaw = None
        if reading := step.reading:
            self.heart_rate_bpm = reading.beats.heart_rate_bpm
            self.usable_s += reading.observation.usable_s if reading.observation else 0

    def _note(self, flaw: Flaw, weight_s: int) -> None:
        self._flaw = flaw
        self._flawed_s[flaw] += weight_s

    @property
    def hint(self) -> str:
        """Advice to a wearer. A recording has none to advise, and gets the bare `flaw`."""
        return _HINTS[self._flaw] if self._flaw else ""

    @property
    def flaw(self) -> str:
        return self._flaw.value if self._flaw else ""

    def shortfall(self) -> str:
        commonest = self._flawed_s.most_common(1)
        return commonest[0][0] if commonest else "too little unbroken signal"


def draw(shown: Sequence[Window], enrolled: Sequence[Window]) -> Drawing:
    """Beats on a common time axis, for a plot against the template."""
    beats, template = _beats(shown), _beats(enrolled).mean(axis=0)
    if len(beats) and beats.mean(axis=0) @ template < 0:  # A lead worn the other way round.
        beats = -beats
    beats = beats[:: len(beats) // _MAX_BEATS + 1]
    return Drawing(_TIMES_S.round(2).tolist(), beats.round(3).tolist(), template.round(3).tolist())


def _beats(windows: Sequence[Window]) -> Floats:
    rows: list[Floats] = [np.empty((0, len(_TIMES_S)))]
    for window in windows:
        if isinstance(beats := check_pulse(window), Beats):
            anchors_s = beats.anchors_s
            whole = (anchors_s > -_TIMES_S[0]) & (anchors_s < window.length_s - _TIMES_S[-1])
            times_s = anchors_s[beats.clean & whole, None] + _TIMES_S
            rows.append(unit_rows(sample_at(beats.trace, beats.rate_hz, times_s)))
    return np.concatenate(rows)
