"""Finds a table's sample rate, and the unit of its times, from its first rows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings import arrivals
from heartauthd.signals.samples import Floats, Indices
from heartauthd.sources.limits import MAX_RATE_HZ, MIN_PPG_HZ, MIN_RATE_HZ, check_rate

UNITS_S = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
UNITS_S |= {"millis": 1e-3, "micros": 1e-6} | dict.fromkeys(("s", "sec", "seconds"), 1.0)
UNITS_S |= {"millisec": 1e-3, "microsec": 1e-6, "min": 60.0, "minutes": 60.0, "hours": 3600.0}
_SPREADSHEET_DAY_S = 86400.0
_UNIX_S = (1e9, 2.2e9)  # The years 2001 to 2039.
# Signal that is cut more often than this has no use. Such steps are between packets.
_PACKETS_WITHIN_S = 2.0
_MAX_POLLED_HZ, _BRIDGED_S = 35.0, 0.2
# Times from two clocks, or from the ends of two packets, may overlap by this much.
MAX_OVERLAP_S = 0.5
GIVE_RATE = "Give the sample rate with --rate."


@dataclass(frozen=True)
class Timing:
    """`unit_s` is one step of the time column in seconds; a step above `gap_s` is lost signal.

    Times that were stamped on arrival have `arrivals` instead, and their steps say little.
    A polled sensor has `polled_hz` true but uneven times a second, and its signal is interpolated.
    """

    rate_hz: float
    unit_s: float
    gap_s: float
    arrivals: "arrivals.Pace | None" = None
    polled_hz: float = 0.0

    @property
    def is_even(self) -> bool:
        return not (self.arrivals or self.polled_hz)

    @classmethod
    def counted(cls, rate_hz: float) -> "Timing":
        return cls(rate_hz, 1 / rate_hz, 1.5 / rate_hz)


def find_timing(
    path: Path, times: Floats, lines: Indices, unit: str, rate_hz: float | None
) -> Timing | None:
    """The timing that the first rows show, or None if the user's rate must stand in for it."""
    steps = np.diff(times)
    if not len(steps):
        raise BadInput(f"{path} has only one row of samples")
    if unit not in UNITS_S and (steps == 1).mean() > 0.99:
        if rate_hz:
            return Timing.counted(rate_hz)
        raise BadInput(
            f"{path}, line {lines[1]}: the time rises by 1, which may be samples, milliseconds "
            "or seconds",
            f"Name the column time_ms if it is milliseconds. {GIVE_RATE}",
        )
    repeats = (steps == 0).mean() > 0.05
    try:
        timing = _measured(path, times, lines, unit)
        check_rate(path, timing.rate_hz)
        if rate_hz and abs(rate_hz / timing.rate_hz - 1) > 0.05:
            raise BadInput(
                f"--rate is {rate_hz:g} Hz, but the times in {path} give {timing.rate_hz:g} Hz"
            )
    except BadInput:
        if rate_hz and repeats:
            return None
        raise
    return timing


def _measured(path: Path, times: Floats, lines: Indices, unit: str) -> Timing:
    steps = np.diff(times)
    usual = float(np.quantile(steps, 0.5, method="lower"))
    if usual < 0 or times[-1] < times[0]:
        raise backwards(path, lines[int(np.argmax(steps < 0)) + 1])
    rough = arrivals.rough_period(times)
    unit_s = unit_s_of(unit, rough)
    if usual > 0 and _is_polled(steps * unit_s, usual * unit_s):
        rate_hz = max(MIN_PPG_HZ, rounded(1 / (usual * unit_s), 3e-3))
        polled_hz = 1 / float((steps * unit_s).clip(0, _BRIDGED_S).mean())
        return Timing(rate_hz, unit_s, _BRIDGED_S, polled_hz=polled_hz)
    if usual > 0 and _is_even(steps, usual, _PACKETS_WITHIN_S / unit_s):
        unit_s = unit_s_of(unit, usual)
        if (steps < 0).any():
            raise backwards(path, lines[int(np.argmax(steps < 0)) + 1])
        rate_hz = 1 / max(float(steps[steps <= 1.5 * usual].mean()) * unit_s, 1e-12)
        return Timing(rounded(rate_hz, 3e-4), unit_s, 1.5 * usual * unit_s)
    if (pace := arrivals.find_pace((times - times[0]) * unit_s)) is None:
        raise BadInput(f"the times in {path} change too seldom to show a rate", GIVE_RATE)
    rate_hz = rounded(1 / pace.period_s, 3e-4)
    for least_hz in (MIN_PPG_HZ, MIN_RATE_HZ):  # Not refused for an error of measurement.
        rate_hz = least_hz if 0.99 * least_hz < rate_hz < least_hz else rate_hz
    return Timing(rate_hz, unit_s, 1.5 * pace.period_s, pace)


def unit_s_of(unit: str, period: float) -> float:
    """The rates we accept span less than a factor of 1000, so at most one unit fits."""
    units = (1.0, 1e-3, 1e-6, 1e-9, _SPREADSHEET_DAY_S)
    fitting = (u for u in units if 0.9 / MAX_RATE_HZ <= period * u <= 1.1 / MIN_PPG_HZ)
    return UNITS_S.get(unit) or next(fitting, 1.0)


def unix_unit(times: Floats) -> str:
    """Empty unless these are of today's Unix time, and as close together as samples."""
    usual, period = (np.median(times), arrivals.rough_period(times)) if len(times) else (0, 0)
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_S[0] < usual * UNITS_S[unit] < _UNIX_S[1] and 1e-5 < period * UNITS_S[unit] < 0.5:
            return unit
    return ""


def _is_polled(steps_s: Floats, usual_s: float) -> bool:
    """A watch reads its sensor between other work, and often misses a turn."""
    short = steps_s[steps_s <= _BRIDGED_S]
    return bool(
        1 / _MAX_POLLED_HZ <= usual_s <= 1.01 / MIN_PPG_HZ
        and steps_s.min() >= 0
        and np.mean(short > 1.75 * usual_s) > 0.03
        and short.mean() > 1.03 * usual_s
    )


def _is_even(steps: Floats, usual: float, packets_within: float) -> bool:
    """Lost samples make only long steps, of whole samples. Delays make short ones too."""
    long = np.flatnonzero(steps > 1.5 * usual)
    if np.count_nonzero(steps < 0.75 * usual) > max(2, 0.001 * len(steps)):
        return False
    if len(long) < 5 or np.median(np.diff(np.cumsum(steps)[long])) > packets_within:
        return True
    samples = steps[long] / usual
    whole = np.median(np.abs(samples - np.rint(samples))) < 0.1
    often = len(long) > 0.03 * len(steps)
    return bool(whole and not often and np.median(samples) < 0.6 * np.median(np.diff(long)))


def rounded(rate_hz: float, within: float) -> float:
    whole = float(np.rint(rate_hz))
    return whole if abs(rate_hz - whole) < within * rate_hz else rate_hz


def backwards(path: Path, line: int) -> BadInput:
    return BadInput(
        f"{path}, line {line}: the time does not advance",
        "If the newest row comes first, sort them.",
    )
