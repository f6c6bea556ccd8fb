"""Steps and double taps on real accelerometers, through the code that the daemon runs.

The limits were chosen on the people marked as tuned on. The others were set aside first.
"""

import csv
import gzip
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks import corpora
from heartauthd.common.vocabulary import Abilities
from heartauthd.recordings import open_recording
from heartauthd.sensing.dry_run import DryRun
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Floats, Indices, Motion
from heartauthd.trust.events import Heard, PulseSeen

TUNED_ON = {
    *("desk01", "desk04", "desk07", "desk10", "desk13"),
    *("run01", "run03", "run05", "run07", "run11"),
}
AT_A_COMPUTER, WALKING = 1, 4
SETTLING_S = 90


@dataclass(frozen=True)
class Trace:
    name: str
    magnitude_g: Floats
    rate_hz: float
    activity: Indices | None = None
    axes_g: Floats | None = None

    @classmethod
    def of_axes(
        cls, name: str, axes_g: Floats, rate_hz: float, activity: Indices | None = None
    ) -> "Trace":
        return cls(name, np.linalg.norm(axes_g, axis=1), rate_hz, activity, axes_g)

    @classmethod
    def of_rows(cls, name: str, rows: Floats, rate_hz: float) -> "Trace":
        """Each is a time in seconds and three axes in g. The times need not be even."""
        times_s = np.arange(0, rows[-1, 0], 1 / rate_hz)
        axes = [np.interp(times_s, rows[:, 0], rows[:, axis]) for axis in (1, 2, 3)]
        return cls.of_axes(name, np.column_stack(axes), rate_hz)

    @classmethod
    def of_desk(cls, path: Path) -> "Trace":
        with gzip.open(path, "rt") as file:
            rows = np.array(list(csv.reader(file))[1:], float)
        counts = rows[:, :3] - 2048
        axes_g = counts / np.median(np.linalg.norm(counts, axis=1))
        return cls.of_axes(path.name[:6], axes_g, 52, rows[::52, 3].astype(int))

    @classmethod
    def of(cls, path: Path) -> "Trace":
        blocks = [event for event in open_recording(path).events() if isinstance(event, Motion)]
        axes_g = np.concatenate([block.axes_g for block in blocks if block.axes_g is not None])
        return cls.of_axes(path.stem, axes_g, round(blocks[0].rate_hz))

    @classmethod
    def of_bangle(cls, path: Path, rate_hz: float) -> "Trace":
        """The watch's own rate is 12.5 Hz, and it misses a sample now and then."""
        rows = np.loadtxt(path, delimiter=",", skiprows=1)[:, :4] / (1000, 8192, 8192, 8192)
        return cls.of_rows(path.name.split(".")[0], rows, rate_hz)

    @property
    def motion(self) -> Motion:
        return Motion(0, self.rate_hz, self.magnitude_g, self.axes_g)

    def without_axes(self) -> "Trace":
        return replace(self, axes_g=None)

    @property
    def length_s(self) -> float:
        return len(self.magnitude_g) / self.rate_hz

    def part(self, start_s: float, end_s: float) -> "Trace":
        first, last = (round(at_s * self.rate_hz) for at_s in (start_s, end_s))
        part = self.motion.part(first, last)
        return replace(self, magnitude_g=part.magnitude_g, axes_g=part.axes_g)

    def half(self, tuned: bool) -> "Trace":
        return self.part(*np.array([0, 0.5] if tuned else [0.5, 1]) * self.length_s)

    @property
    def by_second(self) -> Floats:
        count = round(self.rate_hz)
        return self.magnitude_g[: len(self.magnitude_g) // count * count].reshape(-1, count)

    def seconds(self) -> Iterator[Motion]:
        count, whole = round(self.rate_hz), self.motion
        return (whole.part(at * count, (at + 1) * count) for at in range(len(self.by_second)))

    def locks_s(self) -> list[float]:
        run = DryRun(None, Abilities())
        run.connect()
        run.sense(0, PulseSeen())
        run.vouch()
        found = []
        for motion in self.seconds():
            run.sense(motion.end_s, Heard())
            run.reader.note(motion, motion.end_s)
            found += [change.time for change in run.changes() if change.away]
        return found

    def taps(self) -> int:
        return sum(map(Gestures().add, self.seconds()))

    def delay_s(self, from_s: int, least_g: float) -> float:
        """The labels' edges are loose. So a walk starts with 10 s that each shake this much."""
        shaking = self.by_second.std(axis=1) > least_g
        start = next(at for at in range(from_s, len(shaking)) if shaking[at : at + 10].all())
        return self.part(start, start + 120).from_a_standing_start_s()

    def from_a_standing_start_s(self) -> float:
        """The time to a lock, had no walk before this one locked already."""
        count = round(10 * self.rate_hz)
        whole = replace(self, magnitude_g=np.r_[np.ones(count), self.magnitude_g])
        if self.axes_g is not None:
            down = self.axes_g.mean(axis=0)
            still = np.tile(down / np.linalg.norm(down), (count, 1))
            whole = replace(whole, axes_g=np.r_[still, self.axes_g])
        return min(whole.locks_s(), default=np.inf) - 10

    def half_minutes_s(self) -> list[float]:
        """The delay in each whole one of the watch's walk, without its first and its last."""
        return [self.part(at, at + 30).from_a_standing_start_s() for at in range(30, 900, 30)]

    def walk_delay_s(self) -> float:
        assert self.activity is not None
        return self.delay_s(int(np.argmax(self.activity == WALKING)) - 10, 0.07)

    def false_locks_s(self) -> list[float]:
        assert self.activity is not None
        return [at for at in self.locks_s() if self.activity[int(at) - 1] == AT_A_COMPUTER]


def double_tap(rate_hz: int, rng: np.random.Generator) -> Floats:
    """One second: two damped knocks, as a sensor sees them that averages between its samples."""
    times_s = np.arange(rate_hz * 20) / (rate_hz * 20) - rng.uniform(0.1, 0.2)
    size_g, lasting_s, apart_s = rng.uniform((0.8, 0.03, 0.15), (3.0, 0.06, 0.5))
    knocks = sum(
        share * (since > 0) * np.exp(-1.5 * since.clip(0)) * np.sin(np.pi * since) / 0.52
        for share, since in (
            (1, times_s / lasting_s),
            (rng.uniform(0.7, 1.4), (times_s - apart_s) / lasting_s),
        )
    )
    return (size_g * knocks).reshape(rate_hz, 20).mean(axis=1)


def taps_counted(trace: Trace, tries: int) -> float:
    """The share of simulated taps that count, each laid over a random 4 s of the real trace."""
    rng, seconds, counted = np.random.default_rng(0), trace.by_second, 0
    for at in rng.integers(SETTLING_S, len(seconds) - 4, tries):
        scene = seconds[at : at + 4].copy()
        scene[2] += double_tap(round(trace.rate_hz), rng)
        counted += Trace(trace.name, np.abs(scene.ravel()), trace.rate_hz).taps() > 0
    return counted / tries


def report_delays(name: str, delays_s: list[float]) -> None:
    print(f"{name}: locked after {sorted(delays_s)} s; median {np.median(delays_s):g} s")


def report_desk(name: str, traces: list[Trace]) -> None:
    report_delays(name, [trace.walk_delay_s() for trace in traces])
    hours = sum(np.sum(trace.activity == AT_A_COMPUTER) for trace in traces) / 3600
    locks = [f"{trace.name} at {at:.0f} s" for trace in traces for at in trace.false_locks_s()]
    print(f"    {len(locks)} lock(s) in {hours:.1f} h at the computer", *locks)
    seated = [
        Trace(t.name, t.by_second[t.activity[: len(t.by_second)] == 1].ravel(), t.rate_hz)
        for t in traces
    ]
    report_taps(seated)


def report_taps(traces: list[Trace]) -> None:
    windows = sum(len(trace.by_second) for trace in traces) / 5
    false, counted = sum(t.taps() for t in traces), np.mean([taps_counted(t, 100) for t in traces])
    print(f"    {false} false taps in {windows:.0f} windows of 5 s: {false / windows:.3%}")
    print(f"    simulated taps that count: {counted:.1%}")


def report_wrists(name: str, paths: list[Path]) -> None:
    traces = [Trace.of(path) for path in paths]
    locks = [f"{trace.name} at {at:.0f} s" for trace in traces for at in trace.locks_s()]
    hours = sum(len(trace.by_second) for trace in traces) / 3600
    print(f"{name}: {len(locks)} lock(s) in {hours:.1f} h", *locks, sep="\n    ")
    report_taps(traces)


def report_bangle(folder: Path, rate_hz: float) -> None:
    """The first half of each file was tuned on."""
    traces = {p.name: Trace.of_bangle(p, rate_hz) for p in sorted(folder.glob("motion-*"))}
    delays_s = np.round(traces.pop("motion-walk-1834.csv.gz").half_minutes_s(), 1).tolist()
    report_delays(f"bangle at {rate_hz:g} Hz, tuned on", delays_s[:14])
    report_delays(f"bangle at {rate_hz:g} Hz, set aside", delays_s[14:])
    for trace in traces.values():
        locks = [len(trace.half(tuned).locks_s()) for tuned in (True, False)]
        print(f"    {trace.name}: {locks} lock(s) in the halves of {trace.length_s / 60:.0f} min")


def main() -> None:
    folder = corpora.folder()
    for rate_hz in (12.5, 52):
        report_bangle(folder / "bangle", rate_hz)
    desks = [Trace.of_desk(path) for path in sorted(folder.glob("desk/*.gz"))]
    runs = [Trace.of(path) for path in sorted(folder.glob("treadmill/*.hea"))]
    for tuned, label in ((True, "tuned on"), (False, "set aside")):
        report_desk(f"desk, {label}", [t for t in desks if (t.name in TUNED_ON) == tuned])
        chosen = [trace for trace in runs if (trace.name in TUNED_ON) == tuned]
        report_delays(f"treadmill, {label}", [trace.delay_s(0, 0.15) for trace in chosen])
        wrists = "wrist-days/*stress.zip" if tuned else "wrist-lab/*.zip"
        report_wrists(f"seated wrists, {label}", sorted(folder.glob(wrists)))


if __name__ == "__main__":
    main()
