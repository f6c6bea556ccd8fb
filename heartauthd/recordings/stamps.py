"""Reads dates and times of day, as loggers and spreadsheets write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import text
from heartauthd.signals.samples import Floats

_STAMP = re.compile(
    r"(?:(?P<date>(?:[A-Za-z]{3,9},? ){0,2}\d[-\w/., ]{0,24}?(?<=\d))[T _,]+)?"
    r"(?:(?P<h>\d{1,3}):)?(?P<m>\d{1,2}):(?P<s>\d\d(?:[.,]\d+|:\d{3})?)"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d)?)?"
    r"(?:(?<= )(?P<late>\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|(?<=\w )\d{4}(?=\])))?[\])]?",
    re.IGNORECASE,
)
_POINT = str.maketrans(",:", "..")
_AROUND = " \t'\"[(\u00a0"
_DATE_FORMS: tuple[str, ...] = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%Y%m%d",
)
_DATE_FORMS += ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%a %b %d %Y")


def is_stamp(cell: str) -> bool:
    return ":" in cell and _matched(cell) is not None


def _matched(cell: str) -> re.Match[str] | None:
    return _STAMP.fullmatch(cell.strip(_AROUND))


@lru_cache(8)
def _readings(date: str) -> dict[str, datetime]:
    found = {}
    for form in _DATE_FORMS:
        with suppress(ValueError):
            found[form] = datetime.strptime(re.sub(r"\W+", " ", date), form)
    return found


class Stamps:
    """Reads dates and times of day, in file order, as seconds since the first midnight."""

    def __init__(self, path: Path, discreet: bool = False) -> None:
        self._path, self._discreet = path, discreet
        self._date: str | None = None
        self._days = 0
        self._last_s = 0.0

    def column(
        self, cells: Sequence[str], lines: Sequence[int], faults: text.Faults | None = None
    ) -> Floats:
        return text.each_cell(self._one, cells, lines, faults)

    def _one(self, cell: str, line: int) -> float:
        if not (match := _matched(cell)):
            if text.is_missing(cell.strip(" []")):
                return np.nan
            place = text.place(self._path, line, cell, self._discreet)
            raise BadInput(f"{place} is not a date or time")
        hours, minutes, seconds = int(match["h"] or 0), int(match["m"]), match["s"]
        if match["date"] and not match["h"] and len(seconds) == 2:  # A spreadsheet cut the seconds.
            hours, minutes, seconds = minutes, int(seconds), "0"
        if match["half"]:
            hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
        at_s = hours * 3600 + minutes * 60 + float(seconds.translate(_POINT))
        if zone := match["zone"]:
            at_s -= int(zone) * 3600 + int(zone[0] + (match["zone_m"] or "0")) * 60
        date = " ".join(filter(None, (match["date"], match["late"]))) or None
        if date != self._date:
            self._days += self._days_until(date or "", line)
            self._date = date or ""
        elif self._date is None and at_s < self._last_s - 86000:
            self._days += 1  # Midnight, in a file without dates.
        self._last_s = at_s
        return self._days * 86400 + at_s

    def _days_until(self, date: str, line: int) -> int:
        """Whether the day or the month comes first, the nearer date is meant."""
        if (before := self._date or date) == date:
            return 0
        old, new = _readings(before), _readings(date)
        steps = {(new[form] - old[form]).days for form in old.keys() & new.keys()}
        if new and not old:  # The first row was garbled.
            return 0
        if not steps:
            place = text.place(self._path, line, date, self._discreet)
            raise BadInput(f"{place} is not a date", "Use YYYY-MM-DD.")
        return min(steps, key=lambda days: abs(days - 1))
