"""The tables of Santos's appendix A, each beside ours on the same recipe.

`santos.csv` has his accuracies in per cent, and his false positive and negative rates as fractions.
"""

import csv
from collections.abc import Iterator
from importlib.resources import files
from typing import Any

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind
from heartauthd.lab.evaluation.manifest import Manifest
from heartauthd.lab.evaluation.papers import santos
from heartauthd.lab.evaluation.protocols import Loaded
from heartauthd.lab.evaluation.tables import Table
from heartauthd.lab.evaluation.work import Work
from heartauthd.matching.thesis import AcDct, Hrv, Recipe

# By the column `data` of santos.csv.
_DATA = {
    "wrists": (Kind.PPG, "15 wrists with an Angel Sensor"),
    "capnobase": (Kind.PPG, "CapnoBase's PPG"),
    "capnobase-ecg": (Kind.ECG, "CapnoBase's ECG"),
    "ecg-id": (Kind.ECG, "ECG-ID"),
}
_FIGURES = {"accuracy": "Accuracy", "fpr": "False positive rate", "fnr": "False negative rate"}
_LONGEST_OF_ECG_ID_S = 60


def run_grid(manifest: Manifest, data: str | None, quick: bool, work: Work) -> dict[str, Any]:
    """What `--json` prints. Every figure is a fraction."""
    kind, data = manifest.kind(), data or _most_like(manifest)
    if _DATA[data][0] is not kind:
        raise BadInput(f"{manifest.name} is {kind.name}, and the tables of {data} are not")
    lines = files(__package__).joinpath("santos.csv").read_text().splitlines()
    published = [row for row in csv.DictReader(lines) if row["data"] == data]
    is_wrists = data == "wrists"
    cells: list[dict[str, Any]] = []
    windows: dict[int, santos.Windows] = {}
    for number, row in enumerate(published, 1):
        # He took derivatives of his own wrists alone.
        recipe = Recipe(int(row["seconds"]), int(row["coefficients"]), is_wrists)
        method = (Hrv if row["method"] == "hrv" else AcDct)(row["method"], kind, recipe)
        stage = f"table {row['table']}, {number} of {len(published)}"
        study = santos.Study(manifest, quick, work, stage)
        if (length_s := max(recipe.record_s, santos.RECORD_S)) not in windows:
            windows[length_s] = study.read_windows(kind, length_s)
        cell: dict[str, Any] = {
            "table": row["table"],
            "method": method.name,
            "seconds": recipe.record_s,
            "coefficients": recipe.coefficients or None,
            "published": {name: _published(row, name) for name in santos.CLASSIFIERS},
        }
        try:
            summary = study.run(method, windows[length_s], balanced=is_wrists).summary
        except BadInput as error:  # A corpus may be too short for the longer records alone.
            if not cells:
                raise
            cell |= {"ours": None, "why": error.cause}
        else:
            cell |= {"ours": summary["variants"], "records": summary["probes"]}
            cell["split"] = summary["split"]
        cells.append(cell)
    heading = {"corpus": manifest.name, "data": data, "quick": quick, "seed": work.seed}
    return heading | {"optimistic": True, "tables": cells}


def _most_like(manifest: Manifest) -> str:
    first = Loaded.of(manifest, next(iter(manifest.people.values()))[0], manifest.kind())
    if first.sensor.kind is Kind.PPG:
        return "wrists" if first.sensor.has_motion else "capnobase"
    return "ecg-id" if first.length_s <= _LONGEST_OF_ECG_ID_S else "capnobase-ecg"


def _published(row: dict[str, str], classifier: str) -> dict[str, float]:
    figures = {figure: float(row[f"{figure}_{classifier}"]) for figure in _FIGURES}
    return figures | {"accuracy": round(figures["accuracy"] / 100, 4)}


def captions(grid: dict[str, Any]) -> Iterator[str]:
    his, split = _DATA[grid["data"]][1], grid["tables"][0]["split"]
    yield f"Each cell has Santos's figure on {his}, then ours on {grid['corpus']}."
    yield f"Optimistic: the models have seen the people whom they test. {split}."
    if grid["data"] == "wrists":
        share = f"{100 * santos.HIS_OWNERS_SHARE:.0f} %"
        yield f"As in his data, the others' records are thinned until {share} are the owner's."
    for cell in grid["tables"]:
        if not cell["ours"]:
            yield f"Table {cell['table']} has none of ours: {cell['why']}."


def tables(grid: dict[str, Any]) -> Iterator[tuple[str, Table]]:
    """One for each figure, with its title."""
    for figure, title in _FIGURES.items():
        # He gives rates only in whole per cent.
        his_format, our_format = ("6.2f", ".2f") if figure == "accuracy" else ("3.0f", ".1f")
        table = [["Table", "Seconds", "Coefficients", *santos.CLASSIFIERS]]
        for cell in grid["tables"]:
            row = [cell["table"], str(cell["seconds"]), str(cell["coefficients"] or "hrv")]
            for name in santos.CLASSIFIERS:
                his = format(100 * cell["published"][name][figure], his_format)
                ours = format(100 * cell["ours"][name][figure], our_format) if cell["ours"] else "-"
                row.append(f"{his} / {ours}")
            table.append(row)
        yield f"{title}, %", table
