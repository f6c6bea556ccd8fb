"""Words that several commands share."""

SET_UP = "To set up a wearable, run `sudo heartauth start`."


def plainly(reason: str) -> str:
    return reason


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def spelt(seconds: float) -> str:
    """As in "1 hour 30 minutes"."""
    left_s, parts = round(seconds), []
    for unit, unit_s in (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1)):
        count, left_s = divmod(left_s, unit_s)
        if count:
            parts.append(counted(count, unit))
    return " ".join(parts) or "less than a second"
