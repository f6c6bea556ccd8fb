"""Reads cells as numbers or as times. A missing one gives NaN, and a garbled one infinity."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from unicodedata import normalize

import numpy as np

from heartauthd.signals.samples import Floats

GARBLED = np.inf
LARGEST = 1e30  # Of a sample.
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "!"}  # `!` means leads off.
_TIDY = str.maketrans({"\u2212": "-"} | dict.fromkeys(" '\"\u2019\u200b\t"))
_NUMBER = re.compile(
    r"[-+\u2212]?(\d+(?:[.,]\d*)?|[.,]\d+|\d{1,3}([., '\u2019]\d{3})+([.,]\d*)?)([eE][-+]?\d+)?"
)
# By the decimal mark: the mark between thousands, and how a number is then spelt.
_THOUSANDS = {".": ",", ",": "."}
_SPELT = {
    mark: rf"[-+]?(?=\{mark}?\d)(?:\d*|[1-9]\d?\d?(?:\{other}\d\d\d)+)"
    rf"(?:\{mark}\d*)?(?:[eE][-+]?\d+)?$"
    for mark, other in _THOUSANDS.items()
}
_DECISIVE = re.compile(
    r"^(?=\S*[.,])(?:(?P<point>(?!{1}){0})|(?!{0}){1})".format(*_SPELT.values()), re.MULTILINE
)

_SECONDS = re.compile(r":((?:\d\d|(?<=:\d:)\d|(?<=:\d\d:)\d)(?:[.,]\d+|:\d{3})?)(?![:\d])")
# A stamp without its seconds, whose place `_SECONDS` leaves to a bar.
_MINUTE = re.compile(
    r"(?:(?P<date>(?:[A-Z]{3,9},? ){0,2}\d[-\w/., ]{0,24}?(?<=\d))[T _,]+)?"
    r"(?P<time>(?:\d{1,3}:)?\d{1,3})\|\s*(?P<zone>(?:[AP]M)?\s*(?:Z|UTC|[-+]\d\d:?(?:\d\d)?)?)"
    r"(?:(?<= )(?P<late_date>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}(?=\])))?[\])]?",
    re.IGNORECASE,
)
_AROUND = " \t'\"[("
_HOUR_S, _DAY_S, _EPOCH = 3600, 86400, datetime.fromtimestamp(0, UTC)


def _tidy(text: str) -> str:
    return normalize("NFKC", text).translate(_TIDY)


def is_missing(cell: str) -> bool:
    return _tidy(cell.strip("[] ")).lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(normalize("NFKC", cell).strip(" \t'\"\u200b")))


def is_stamp(cell: str) -> bool:
    return _minute_of(cell) is not None


def decimal_mark(cells: Sequence[str]) -> str:
    """That of the first number which can be read only one way. Empty if all are like `1,234`."""
    text = _tidy("\n".join(cells))
    if ("." in text or "," in text) and (match := _DECISIVE.search(text)):
        return "." if match["point"] else ","
    return ""


def numbers(cells: Sequence[str], mark: str) -> Floats:
    text, values = _tidy("\n".join(cells)), None
    if _THOUSANDS[mark] not in text:
        with suppress(ValueError):  # All at once, which is ten times as fast.
            values = np.array([cell or "nan" for cell in text.replace(",", ".").split("\n")], float)
    if values is None:
        values = np.array([_number(cell, mark) for cell in text.split("\n")])
    values[np.abs(values) > LARGEST] = GARBLED
    return values


@lru_cache(256)
def _number(cell: str, mark: str) -> float:
    if re.match(_SPELT[mark], cell):
        return float(cell.replace(_THOUSANDS[mark], "").replace(",", "."))
    return np.nan if is_missing(cell) else GARBLED


class Stamps:
    """Reads dates and times as seconds since the midnight before the `first` one.

    Times with no date start again after `cycle_s`: an hour if they have no hours, or else a day.
    """

    def __init__(self, first: str) -> None:
        minute = _minute_of(first)
        assert minute is not None
        self._first_days = _days(minute["date"], minute["late_date"])
        self._minute_s = lru_cache(64)(self._read_minute)
        has_hours = ":" in minute["time"] or minute["date"]
        self.cycle_s = 0 if self._first_days else _DAY_S if has_hours else _HOUR_S

    def read(self, cells: Sequence[str]) -> Floats:
        times_s = []
        for cell in cells:
            parts = _SECONDS.split(cell, 1)
            if len(parts) == 3 and (minute := self._minute_s(parts[0], parts[2])):
                start_s, unit_s = minute
                seconds = float(parts[1].replace(",", ".").replace(":", "."))
                times_s.append(start_s + seconds * (unit_s if len(parts[1]) == 2 else 1))
            else:
                times_s.append(np.nan if is_missing(cell) else GARBLED)
        return np.array(times_s)

    def _read_minute(self, before: str, after: str) -> tuple[float, int] | None:
        """When it starts, and how many seconds its last field counts."""
        if not (match := _match_minute(f"{before}|{after}")):
            return None
        # With a date but no hours, a spreadsheet has cut off the seconds.
        unit_s = 60 if match["date"] and ":" not in match["time"] else 1
        hours, _, minutes = match["time"].rpartition(":")
        # It may be a duration, of more than 24 hours or 60 minutes.
        time_s: float = (int(hours or 0) * _HOUR_S + int(minutes) * 60) * unit_s
        if zone := match["zone"].strip():
            from dateutil.parser import parse  # Loading it takes longer than a short file.

            try:
                time_s = parse(f"{match['time']}:00 {zone}", default=_EPOCH).timestamp()
            except ValueError:
                return None
        # Whether the day or the month comes first, the nearer date is meant.
        pairs = zip(_days(match["date"], match["late_date"]), self._first_days, strict=False)
        days = min((day - first for day, first in pairs), key=lambda n: abs(n - 1), default=0)
        return days * _DAY_S + time_s, unit_s


def _minute_of(cell: str) -> re.Match[str] | None:
    return _match_minute(_SECONDS.sub("|", cell, 1)) if ":" in cell else None


def _match_minute(text: str) -> re.Match[str] | None:
    return _MINUTE.fullmatch(normalize("NFKC", text).strip(_AROUND))


@lru_cache(64)
def _days(*parts: str | None) -> list[int]:
    """A date's number in each order of its fields, or nothing if it is no date."""
    if not (date := " ".join(filter(None, parts)).replace("_", " ")):
        return []
    from dateutil.parser import parse

    orders = ((False, False), (True, False), (False, True))
    try:
        return [parse(date, dayfirst=d, yearfirst=y, ignoretz=True).toordinal() for d, y in orders]
    except (ValueError, ArithmeticError):
        return []
