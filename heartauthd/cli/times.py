"""Spans of time and moments, as people type them."""

from contextlib import suppress
from datetime import date, datetime, time, timedelta

import pytimeparse2

from heartauthd.common.errors import BadInput

_MAX_CHARACTERS = 60
_MAX_PAUSE_S = 366 * 86400
_DAYS_BACK = {"today": 0, "yesterday": 1}
_HOW_TO_WRITE = (
    "Write a span such as 2h or 7d, `today`, or a date such as 2026-03-01 or 2026-03-01T14:30."
)


def _span_s(text: str) -> float:
    """0 unless it is a positive span that ends in a unit. `30` or `1:30` could mean anything."""
    text = text.strip()
    if len(text) > _MAX_CHARACTERS or not (text[:1].isdigit() and text[-1:].isalpha()):
        return 0.0
    seconds = pytimeparse2.parse(text)
    return float(seconds) if isinstance(seconds, int | float) else 0.0


def pause_s(text: str) -> float:
    seconds = _span_s(text)
    if not 0 < seconds <= _MAX_PAUSE_S:
        raise BadInput(
            f"{text[:40]!r} is not a time of up to a year", "Write it as 1h, 30m or 90s."
        )
    return seconds


def since(text: str, now: float) -> float:
    """In Unix seconds, like `now`. A time with no zone is local, and with no date it is today's."""
    word = text.strip().lower()
    today = date.fromtimestamp(now)
    if span_s := _span_s(word.removesuffix(" ago")):
        return now - span_s
    with suppress(ValueError, OverflowError, OSError):
        hours, colon, rest = word.upper().partition(":")
        if word in _DAYS_BACK:
            moment = datetime.combine(today - timedelta(_DAYS_BACK[word]), time())
        elif colon and len(hours) in (1, 2):
            moment = datetime.combine(today, time.fromisoformat(f"{hours:0>2}:{rest}"))
        else:
            moment = datetime.fromisoformat(word.upper())
        return moment.timestamp()
    raise BadInput(f"--since {text[:40]!r} is neither a span of time nor a date", _HOW_TO_WRITE)
