"""An evaluation as rows of text: its summary for the terminal and the report, and its trials."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from math import ceil, isnan, log10
from typing import Any

from heartauthd.common.text import columns, percent, plain
from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.manifest import person_of
from heartauthd.lab.evaluation.metrics import Evaluation

Table = list[list[str]]
_FIGURES = {
    "accuracy": "accuracy",
    "eer": "equal error rate",
    "eer_all": "the same, counting undecided owners as refused",
    "undecided": "undecided probes",
    "thief": "strangers let in before the daemon stops trying",
}
_CURVES = {"by_days_learnt": "Days learnt", "by_seconds": "Seconds of signal"}
_UNCALIBRATED = " Its threshold is uncalibrated, so compare it by the equal error rate."
_COUNTS = ("people", "failures_to_enrol", "probes", "impostor_attempts")
# A spreadsheet runs a cell that starts so as a formula, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)\s*[=+@-]|[\t\r]")


def as_text(summary: dict[str, Any]) -> str:
    lines = list(map(plain, captions(summary)))
    for headings, *rows in tables(summary):
        lines += ["", *columns(headings, rows)]
    return "\n".join(lines)


def captions(summary: dict[str, Any]) -> list[str]:
    """What is said above the tables."""
    if "methods" not in summary:
        return ["{method} on {corpus}, {protocol}. ".format(**summary) + _fitting(summary)]
    lines = [
        "Each method met the same {trials} trials on {corpus}, {protocol}: "
        "{probes} probes, among {people} people.".format(**summary)
    ]
    for each in summary["methods"]:
        warning = "" if each["calibrated"] else _UNCALIBRATED
        lines.append(f"{each['method']}: {_fitting(each)}{warning}")
    return [*lines, "A difference whose interval includes 0 may be due to the choice of people."]


def _fitting(summary: dict[str, Any]) -> str:
    if summary["optimistic"]:
        return f"Optimistic: the model has seen people whom it tests. {summary['split']}."
    return f"Fitted {summary['fitted']}."


def tables(summary: dict[str, Any]) -> list[Table]:
    """The first row of each is its headings."""
    if "methods" in summary:
        return [_comparison(summary)]
    intervals = summary.get("intervals", {})
    figures = [["Figure", "Value (95 % interval)" if intervals else "Value"]]
    figures += [
        [name, _rate(summary[key], intervals.get(key))]
        for key, name in _FIGURES.items()
        if key in summary
    ]
    figures += [[key.replace("_", " "), str(summary[key])] for key in _COUNTS if key in summary]
    figures += [
        [f"median signal per decision, {who}", f"{s} s"]
        for who, s in summary.get("seconds", {}).items()
        if s
    ]
    if "variants" in summary:
        keys = list(dict.fromkeys(key for row in summary["variants"].values() for key in row))
        rows = [
            [name, *(percent(row.get(key)) for key in keys)]
            for name, row in summary["variants"].items()
        ]
        return [figures, [["Variant", *keys], *rows]]
    heading = "Level" if summary["calibrated"] else "Level (uncalibrated)"
    levels = [[heading, "False accepts", "False rejects"]]
    for level, rates in summary["levels"].items():
        shown = (_rate(rates[rate], intervals.get(f"{rate}_{level}")) for rate in ("far", "frr"))
        levels.append([level, *shown])
    curves = []
    for key, title in _CURVES.items():
        if key in summary:
            rows = [[at, str(p["tries"]), percent(p["frr"])] for at, p in summary[key].items()]
            curves.append([[title, "Tries", "Refused at strict"], *rows])
    return [figures, levels, *curves]


def _comparison(summary: dict[str, Any]) -> Table:
    methods, level = summary["methods"], summary.get("level", Level.STANDARD)
    figures = [
        ("eer", "eer", "equal error rate"),
        ("eer_all", "eer_all", "the same, undecided as refused"),
        ("far", f"far_{level}", f"false accepts at {level}"),
        ("frr", f"frr_{level}", f"false rejects at {level}"),
        ("undecided", "undecided", "undecided probes"),
    ]
    table = [["Figure", "Method", "Value (95 % interval)"]]

    def add(figure: str, rows: list[tuple[str, str]]) -> None:
        table.extend(["" if index else figure, *row] for index, row in enumerate(rows))

    for key, interval, figure in figures:
        if all(each[key] is None for each in methods):
            continue
        rows = []
        for each in methods:
            name = each["method"]
            if key in ("far", "frr") and not each["calibrated"]:
                name += " (uncalibrated)"
            rows.append((name, _rate(each[key], each["intervals"].get(interval))))
        rows += [
            (f"{d['method']} minus {d['minus']}", _gap(d[key], d["intervals"].get(interval)))
            for d in summary["differences"]
        ]
        add(figure, rows)
    add("failures to enrol", [(m["method"], str(m["failures_to_enrol"])) for m in methods])
    return table


def _rate(value: float | None, interval: list[float] | None) -> str:
    return percent(value) + (_between(interval, "") if value is not None and interval else "")


def _gap(value: float | None, interval: list[float] | None) -> str:
    if value is None:
        return "-"
    return f"{100 * value:+z.2f} points" + (_between(interval, "+") if interval else "")


def _between(interval: list[float], sign: str) -> str:
    """With as many decimals as it takes for a narrow interval not to read as none."""
    width = 100 * (interval[1] - interval[0])
    digits = max(1, ceil(-log10(width)) + 1) if 1e-9 < width < 0.1 else 1
    return " ({} to {})".format(*(f"{100 * end:{sign}z.{digits}f}" for end in interval))


def trials_of(evaluations: Sequence[Evaluation]) -> Iterator[dict[str, Any]]:
    """The rows of `--scores`. An undecided trial's score is None."""
    for evaluation in evaluations:
        tried = evaluation.attempts
        table: dict[str, Iterable[object]] = {
            "owner": map(person_of, tried.owner),
            "person": map(person_of, tried.prober),
            "probe": tried.probe,
            "score": (None if isnan(score) else score for score in tried.score.tolist()),
            "genuine": tried.genuine.tolist(),
            "repeat": (tried.repeat + 1).tolist(),
            "fold": (tried.fold + 1).tolist(),
            **{f"accepted_{level}": tried.accepted_at(level).tolist() for level in Level},
        }
        for row in zip(*table.values(), strict=True):
            yield {"method": evaluation.summary["method"], **dict(zip(table, row, strict=True))}


def as_csv(evaluations: Sequence[Evaluation]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(next(trials_of(evaluations)).keys())
    writer.writerows(map(_cell, row.values()) for row in trials_of(evaluations))
    return text.getvalue().encode(errors="backslashreplace")


def _cell(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return int(value) if isinstance(value, bool) else value
