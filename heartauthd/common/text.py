"""Text for people: counts, spans, columns, and names that are safe to print."""

import sys
from collections.abc import Sequence


def plain(text: object) -> str:
    """Names come from files and from the air. None may move the cursor or start a line."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(text: object = "") -> None:
    print(plain(text), flush=True)


def note(text: object) -> None:
    """On standard error, where all goes that is no result."""
    print(plain(text), file=sys.stderr, flush=True)


def columns(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> list[str]:
    """The lines of a table."""
    from rich.cells import cell_len, set_cell_size

    lines = [[plain(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(set_cell_size, line, widths)).rstrip() for line in lines]


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def spelt(seconds: float) -> str:
    """As in "1 hour 30 minutes"."""
    left_s = round(seconds)
    parts = []
    for unit, unit_s in (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1)):
        count, left_s = divmod(left_s, unit_s)
        if count:
            parts.append(counted(count, unit))
    return " ".join(parts) or "less than a second"


def percent(fraction: float | None, interval: list[float] | None = None) -> str:
    if fraction is None:
        return "-"
    between = f" ({100 * interval[0]:.1f} to {100 * interval[1]:.1f})" if interval else ""
    return f"{100 * fraction:.2f} %{between}"
