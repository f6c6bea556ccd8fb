"""Turns a CSV's time column, in any unit or as dates, into seconds and a sample rate."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from heartauthd.errors import BadInput
from heartauthd.signals.samples import Floats
from heartauthd.sources.recordings.limits import LEAST_RATE_HZ, MOST_RATE_HZ, check_rate

_UNITS_S = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
_UNITS_S |= dict.fromkeys(("s", "sec", "seconds"), 1.0)
_SPREADSHEET_DAY_S = 86400.0
_STAMP = re.compile(
    r"(?:(?P<date>.*?\d)[T ,]+)?(?:(?P<h>\d{1,3}):)?(?P<m>\d{1,2}):(?P<s>\d\d(?:[.,]\d+)?)"
    r"\s*(?P<half>[AP]M)?\s*(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d)?)?",
    re.IGNORECASE,
)
_DATE_FORMS: tuple[str, ...] = (
    "%Y %m %d",
    "%d %m %Y",
    "%m %d %Y",
    "%d %m %y",
    "%m %d %y",
    "%Y%m%d",
)
_DATE_FORMS += ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y")
_GIVE_RATE = "Give the sample rate with --rate."


class Stamps:
    """Reads dates and times of day, in file order, as seconds since the first midnight."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._date: str | None = None
        self._days = 0
        self._last_s = 0.0

    def column(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        return np.array([self._one(*pair) for pair in zip(cells, lines, strict=True)])

    def _one(self, cell: str, line: int) -> float:
        match = _STAMP.fullmatch(cell.strip(" '[]\u00a0"))
        if not match:
            raise BadInput(f"{self._path}, line {line}: {cell[:40]!r} is not a date or time")
        hours = int(match["h"] or 0)
        if match["half"]:
            hours = hours % 12 + (12 if match["half"].lower() == "pm" else 0)
        seconds = hours * 3600 + int(match["m"]) * 60 + float(match["s"].replace(",", "."))
        if zone := match["zone"]:
            seconds -= int(zone) * 3600 + int(zone[0] + (match["zone_m"] or "0")) * 60
        if match["date"] != self._date:
            self._days += self._days_until(match["date"] or "", line)
        elif self._date is None and seconds < self._last_s - 86000:
            self._days += 1  # Midnight, in a file without dates.
        self._last_s = seconds
        return self._days * 86400 + seconds

    def _days_until(self, date: str, line: int) -> int:
        """The order of day and month matters only here, where the date changes."""
        before, self._date = self._date or date, date
        steps = set()
        for form in _DATE_FORMS:
            with suppress(ValueError):
                old, new = (datetime.strptime(re.sub(r"\W+", " ", d), form) for d in (before, date))
                steps.add((new - old).days)
        if len(steps) == 1 or 1 in steps:
            return 1 if 1 in steps else steps.pop()
        cause = "may be day-first or month-first" if steps else "is not a date"
        raise BadInput(f"{self._path}, line {line}: {date[:40]!r} {cause}", "Use YYYY-MM-DD.")


@dataclass(frozen=True)
class Timing:
    """`unit_s` is one step of the time column in seconds; a step above `gap_s` is lost signal."""

    rate_hz: float
    unit_s: float
    gap_s: float


def find_timing(
    path: Path, times: Floats, lines: Sequence[int], unit: str, rate_hz: float | None
) -> Timing | None:
    """The timing that the first rows show, or None if the user's rate must stand in for it."""
    steps = np.diff(times)
    if not len(steps):
        raise BadInput(f"{path} has only one row of samples")
    if (steps == 0).any():
        if rate_hz and (steps == 0).mean() > 0.05:
            return None
        line = lines[int(np.argmax(steps == 0)) + 1]
        remedy = "Remove doubled rows; if the times are rounded, give the rate with --rate."
        raise BadInput(f"{path}, line {line}: the time is the same as in the row before", remedy)
    if (steps < 0).any():
        raise backwards(path, lines[int(np.argmax(steps < 0)) + 1])
    usual = float(np.median(steps))
    if unit not in _UNITS_S and (steps == 1).mean() > 0.99:
        if rate_hz:
            return Timing(rate_hz, 1 / rate_hz, 1.5 / rate_hz)
        raise BadInput(
            f"{path}, line {lines[1]}: the time rises by 1, which may be samples, milliseconds "
            "or seconds",
            f"Name the column time_ms if it is milliseconds. {_GIVE_RATE}",
        )
    # The rates we accept span less than a factor of 1000, so at most one unit fits.
    units = (1.0, 1e-3, 1e-6, 1e-9, _SPREADSHEET_DAY_S)
    fitting = (u for u in units if 0.9 / MOST_RATE_HZ <= usual * u <= 1.1 / LEAST_RATE_HZ)
    unit_s = _UNITS_S.get(unit) or next(fitting, 1.0)
    # Rounded or jittery times make steps uneven without any sample being lost.
    gap = max(1.5 * usual, min(1.05 * float(np.quantile(steps, 0.97)), 3 * usual))
    measured = 1 / (float(steps[steps <= gap].mean()) * unit_s)
    measured = round(measured) if abs(measured - round(measured)) < 3e-4 * measured else measured
    check_rate(path, measured)
    if rate_hz and abs(rate_hz / measured - 1) > 0.05:
        raise BadInput(f"--rate is {rate_hz:g} Hz, but the times in {path} give {measured:g} Hz")
    return Timing(float(measured), unit_s, gap * unit_s)


def backwards(path: Path, line: int) -> BadInput:
    return BadInput(f"{path}, line {line}: the time does not advance", "Sort the rows by time.")
