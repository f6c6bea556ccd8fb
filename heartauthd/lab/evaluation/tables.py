"""An evaluation's summary as rows of text, for the terminal and for the report alike."""

from typing import Any

from heartauthd.common.figures import percent

Table = list[list[str]]
_FIGURES = {
    "accuracy": "accuracy",
    "eer": "equal error rate",
    "eer_all": "the same, counting undecided owners as refused",
    "undecided": "undecided probes",
    "thief": "strangers let in before the daemon stops trying",
}
_CURVES = {"by_days_learnt": "Days learnt", "by_seconds": "Seconds of signal"}
_COUNTS = ("people", "failures_to_enrol", "probes", "impostor_attempts")


def caption(summary: dict[str, Any]) -> str:
    title = "{method} on {corpus}, {protocol}".format(**summary)
    if summary["optimistic"]:
        return f"{title}. Optimistic: the model has seen people whom it tests. {summary['split']}."
    return f"{title}. Fitted {summary['fitted']}."


def tables(summary: dict[str, Any]) -> list[Table]:
    """The first row of each is its headings."""
    intervals = summary.get("intervals", {})
    figures = [["Figure", "Value (95 % interval)" if intervals else "Value"]]
    figures += [
        [name, percent(summary[key], intervals.get(key))]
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
        shown = (percent(rates[rate], intervals.get(f"{rate}_{level}")) for rate in ("far", "frr"))
        levels.append([level, *shown])
    curves = (_curve(title, summary[key]) for key, title in _CURVES.items() if key in summary)
    return [figures, levels, *curves]


def _curve(title: str, points: dict[str, Any]) -> Table:
    rows = ([at, str(point["tries"]), percent(point["frr"])] for at, point in points.items())
    return [[title, "Tries", "Refused at strict"], *rows]
