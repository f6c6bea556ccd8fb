"""Figures as people read them."""


def percent(fraction: float | None, interval: list[float] | None = None) -> str:
    if fraction is None:
        return "-"
    between = f" ({100 * interval[0]:.1f} to {100 * interval[1]:.1f})" if interval else ""
    return f"{100 * fraction:.2f} %{between}"
