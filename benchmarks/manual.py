"""Writes a measured table into its place in the manual."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"


def percent(fraction: float | None, digits: int = 1) -> str:
    return "" if fraction is None else f"{100 * fraction:.{digits}f} %"


def with_interval(summary: dict[str, Any], value: float | None, key: str, digits: int) -> str:
    if value is None:
        return ""
    low, high = (f"{100 * end:.{digits}f}" for end in summary["intervals"][key])
    return f"{percent(value, digits)} ({low}–{high})"


def publish(
    document: str, name: str, headings: Sequence[str], rows: Sequence[Sequence[str]]
) -> None:
    table = "".join(
        f"| {' | '.join(cells)} |\n" for cells in (headings, ["---"] * len(headings), *rows)
    )
    print(table, flush=True)
    path, place = DOCS / document, rf"(<!-- {name} -->).*?(<!-- end -->)"
    text, count = re.subn(
        place, lambda m: f"{m[1]}\n\n{table}\n{m[2]}", path.read_text(), flags=re.DOTALL
    )
    assert count == 1, f"{path} has no place for {name}"
    path.write_text(text)
