"""Spans of time and moments, as people type and read them."""

import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta

from heartauthd.common.errors import BadInput
from heartauthd.common.words import counted

_UNITS_S = {"week": 7 * 86400, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SPELLINGS = {
    spelling: unit
    for unit, more in {
        "week": (),
        "day": (),
        "hour": ("hr", "hrs"),
        "minute": ("min", "mins"),
        "second": ("sec", "secs"),
    }.items()
    for spelling in (unit[0], unit, f"{unit}s", *more)
}
_PART = r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([a-z]+) ?"
_DAYS_BACK = {"today": 0, "yesterday": 1}
_LONGEST_PAUSE_S = 366 * _UNITS_S["day"]
_HOW_TO_WRITE = (
    "Write a span such as 2h or 7d, `today`, or a date such as 2026-03-01 or 2026-03-01T14:30."
)


def _span_s(text: str) -> float:
    """0 if it is none."""
    parts = re.findall(_PART, text) if re.fullmatch(f"(?:{_PART})+", text) else []
    if any(unit not in _SPELLINGS for _, unit in parts):
        return 0.0
    return sum(float(number) * _UNITS_S[_SPELLINGS[unit]] for number, unit in parts)


def pause_s(text: str) -> float:
    if not 0 < (seconds := _span_s(text.lower())) <= _LONGEST_PAUSE_S:
        raise BadInput(
            f"{text[:40]!r} is not a time of up to a year", "Write it as 1h, 30m or 90s."
        )
    return seconds


def since(text: str, now: float) -> float:
    """In Unix seconds, like `now`. A time with no zone is local, and with no date it is today's."""
    word, today = text.strip().lower(), date.fromtimestamp(now)
    if span_s := _span_s(word.removesuffix(" ago")):
        return now - span_s
    with suppress(ValueError, OverflowError, OSError):
        if word in _DAYS_BACK:
            moment = datetime.combine(today - timedelta(_DAYS_BACK[word]), time())
        elif re.match(r"[0-9]{1,2}:", word):
            moment = datetime.combine(
                today, time.fromisoformat(("0" * (word[1] == ":") + word).upper())
            )
        else:
            moment = datetime.fromisoformat(word.upper())
        return moment.timestamp()
    raise BadInput(f"--since {text[:40]!r} is neither a span of time nor a date", _HOW_TO_WRITE)


def spelt(seconds: float) -> str:
    """As in "1 hour 30 minutes"."""
    left, parts = round(seconds), []
    for unit in ("day", "hour", "minute", "second"):
        count, left = divmod(left, _UNITS_S[unit])
        parts += [counted(count, unit)] * bool(count)
    return " ".join(parts) or "less than a second"
