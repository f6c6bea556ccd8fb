"""For how long a living heart keeps one whole rate, as a watch would report it.

The beats are the cardiologists' in `mit-bih`, and elsewhere those that the pulse check calls clean,
with unclear stretches cut out. Each second, the rate is that of the last 5, 15 or 30 s, rounded.
Every second person was set aside until the limit had been chosen.
"""

import csv
import gzip
import sys
from collections.abc import Iterable
from itertools import groupby
from pathlib import Path

import numpy as np
import wfdb
from wfdb.io.annotation import is_qrs

from benchmarks import corpora
from heartauthd.recordings import open_recording
from heartauthd.signals.beats import Beats
from heartauthd.signals.gate import RecordBuffer, Windowing
from heartauthd.signals.pulse import check_pulse
from heartauthd.signals.repeats import FROZEN_S, RateMonitor
from heartauthd.signals.samples import Floats, HeartRate
from heartauthd.signals.seconds import Slicer

CORPORA = ("wrist-lab", "wrist-days", "shifts", "arms", "straps", "mit-bih", "capnobase")
SMOOTHING_S = (5, 15, 30)
GROUPS = {"tuned-on": corpora.tuned_on, "set-aside": corpora.set_aside}


def periods_s(path: Path) -> Floats:
    if path.with_suffix(".atr").exists():
        labels = wfdb.read_annotations(
            str(path.with_suffix("")), annotator="atr", label_fields=["label_store"]
        )
        return np.diff(labels.sample[np.array(is_qrs)[labels.label_store]]) / labels.fs
    recording = open_recording(path)
    slicer, record = Slicer(False), RecordBuffer(recording.sensor.kind, Windowing(10, 10, 10))
    seconds = (second for event in recording.events() for second in slicer.feed(event))
    windows = filter(None, (record.add(second, still=True) for second in seconds))
    found = [beats for beats in map(check_pulse, windows) if isinstance(beats, Beats)]
    return np.concatenate([[], *(beats.periods_s[beats.clean] for beats in found)])


def rates_bpm(periods: Floats, smoothing_s: int) -> list[int]:
    times_s = np.cumsum(np.r_[0, periods])
    count = np.interp(np.arange(times_s[-1]), times_s, np.arange(len(times_s)))
    return [round(n * 60 / smoothing_s) for n in count[smoothing_s:] - count[:-smoothing_s]]


def longest_run(rates: Iterable[object]) -> int:
    return max((len(list(run)) for _, run in groupby(rates)), default=0)


def endings(rates: list[int]) -> int:
    watch = RateMonitor()
    frozen = (watch.is_frozen(now, HeartRate(bpm)) for now, bpm in enumerate(rates))
    return sum(is_frozen for is_frozen, _ in groupby(frozen))


def report(group: str, name: str) -> None:
    people = GROUPS[group](name).people
    beats = [(person, periods_s(entry.path)) for person, own in people.items() for entry in own]
    hours = sum(periods.sum() for _, periods in beats) / 3600
    print(f"{group}, {name}: {len(people)} people, {hours:.1f} h")
    for smoothing_s in SMOOTHING_S:
        rates = [(person, rates_bpm(periods, smoothing_s)) for person, periods in beats]
        runs = sorted(((longest_run(own), person) for person, own in rates), reverse=True)
        longest = ", ".join(f"{run_s} s ({person})" for run_s, person in runs[:4])
        ended = sum(endings(own) for _, own in rates)
        print(f"    over {smoothing_s} s: {ended} endings; longest {longest}", flush=True)


def report_devices() -> None:
    """`bangle` has a few minutes of the rates that a chest strap really broadcast."""
    counts, runs = 0, []
    for path in corpora.folder().glob("bangle/*-bangle2*.csv.gz"):
        with gzip.open(path, "rt") as file:
            rates = [row["BTHRM"] for row in csv.DictReader(file) if row["BTHRM"]]
        counts += len(rates)
        runs.append(longest_run(rates))
    print(f"as broadcast: at most {max(runs)} equal rates in a row, of {counts}")


def main() -> None:
    print(f"A rate is frozen after {FROZEN_S:g} s.")
    report_devices()
    for group in sys.argv[1:] or GROUPS:
        for name in CORPORA:
            report(group, name)


if __name__ == "__main__":
    main()
