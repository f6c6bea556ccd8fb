"""Delineation against cardiologists' labels, beside NeuroKit2's."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import wfdb

from benchmarks import corpora
from heartauthd.lab.delineation import POINTS, R_PEAK, beats_of
from heartauthd.lab.evaluation.work import Work
from heartauthd.recordings import Selection, open_recording
from heartauthd.signals.samples import Floats

TOLERANCE_S = 0.15
_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
_LABELLED = {
    "p": ("p_on", "p_peak", "p_off"),
    "N": ("q_on", "r_peak", "s_off"),
    "t": ("t_on", "t_peak", "t_off"),
}
_NEUROKIT = {
    "p_on": "P_Onsets",
    "p_peak": "P_Peaks",
    "p_off": "P_Offsets",
    "q_on": "R_Onsets",
    "r_peak": "R_Peaks",
    "s_off": "R_Offsets",
    "t_on": "T_Onsets",
    "t_peak": "T_Peaks",
    "t_off": "T_Offsets",
}
Match = tuple[list[float], int, int]
Finder = Callable[[Path], dict[str, Floats]]


def match(labelled: Floats, found: Floats) -> Match:
    """The errors of the one-to-one pairs, the number labelled and the number found."""
    errors, free = [], list(found)
    for time_s in labelled:
        nearest = min(free, key=lambda other: abs(other - time_s), default=np.inf)
        if abs(nearest - time_s) <= TOLERANCE_S:
            errors.append(nearest - time_s)
            free.remove(nearest)
    return errors, len(labelled), len(found)


def rates(matches: Sequence[Match]) -> tuple[float, float, Floats]:
    """Sensitivity, precision and timing errors."""
    errors = np.concatenate([errors for errors, _, _ in matches])
    return (
        len(errors) / sum(m[1] for m in matches),
        len(errors) / sum(m[2] for m in matches),
        errors,
    )


def r_peaks(path: Path) -> Match:
    labels = wfdb.read_annotations(str(path.with_suffix("")), annotator="atr")
    found = np.array([beat[R_PEAK] for beat in beats_of(open_recording(path).events())])
    return match(labels.sample[np.isin(labels.symbol, _BEAT_SYMBOLS)] / labels.fs, found)


def ours(path: Path) -> dict[str, Floats]:
    beats = list(beats_of(open_recording(path, Selection("ii")).events()))
    return dict(zip(POINTS, np.reshape(beats, (-1, len(POINTS))).T, strict=True))


def neurokit(path: Path) -> dict[str, Floats]:
    import neurokit2

    record = wfdb.read_record(str(path.with_suffix("")), layout="uniform", channel_names=["ii"])
    try:
        with warnings.catch_warnings(action="ignore"):
            _, found = neurokit2.ecg_process(record.signals.values[:, 0], record.metadata.fs)
    except (ValueError, IndexError, ZeroDivisionError):  # It gives up on some records.
        return dict.fromkeys(_NEUROKIT, np.empty(0))
    return {
        point: np.array(found[f"ECG_{name}"], float) / record.metadata.fs
        for point, name in _NEUROKIT.items()
    }


def other_points(path: Path, finder: Finder = ours) -> dict[str, Match]:
    """LUDB leaves a record's first and last beats unlabelled, so only its labelled span counts."""
    labels, found = wfdb.read_annotations(str(path.with_suffix("")), annotator="ii"), finder(path)
    times_s, symbols = labels.sample / 500, ["", *labels.symbol, ""]
    labelled: dict[str, list[float]] = {point: [] for point in _NEUROKIT}
    for at, symbol in enumerate(labels.symbol):
        for point, shift, mark in zip(
            _LABELLED.get(symbol, ()), (-1, 0, 1), ("(", symbol, ")"), strict=False
        ):
            if symbols[at + shift + 1] == mark:
                labelled[point].append(times_s[at + shift])
    matches = {}
    for point, wanted in labelled.items():
        near = (
            np.abs(found[point][:, None] - np.array(wanted)).min(axis=1, initial=np.inf)
            <= TOLERANCE_S
        )
        inside = (found[point] >= times_s[0] + 0.06) & (found[point] <= times_s[-1] - 0.06)
        matches[point] = match(np.array(wanted), found[point][near | inside])
    return matches


def records(corpus: str) -> list[Path]:
    return [entry.path for entries in corpora.manifest(corpus).people.values() for entry in entries]


def main() -> None:
    work = Work()
    sensitivity, precision, _ = rates(
        work.map("", r_peaks, [(path,) for path in records("mit-bih")])
    )
    print(f"R peaks, mit-bih: sensitivity {sensitivity:.2%}, precision {precision:.2%}")
    for finder in (ours, neurokit):
        results = work.map("", other_points, [(path, finder) for path in records("ludb")])
        groups = {point: [point] for point in _NEUROKIT} | {
            "all but R": [p for p in _NEUROKIT if p != "r_peak"]
        }
        for name, points in groups.items():
            sensitivity, precision, errors = rates(
                [result[p] for result in results for p in points]
            )
            print(
                f"ludb ii, {finder.__name__}, {name}: sensitivity {sensitivity:.1%}, "
                f"precision {precision:.1%}, "
                f"error {1000 * errors.mean():+.0f} ± {1000 * errors.std():.0f} ms"
            )


if __name__ == "__main__":
    main()
