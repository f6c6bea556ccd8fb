"""Measures a column of times: its unit, its sample rate, and how it was stamped.

Times are of three kinds. A sensor's own clock ticks evenly. A polled sensor has true but uneven
times. Times that a host stamped on arrival come late, and often in bursts.

On arrival, a sample's lag is its stamp less its place on the steady clock. A delay raises the lag
until the samples behind it catch up. Lost samples raise it for good. So the least lag that lies
ahead, the floor, jumps only at a real gap.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from heartauthd.common.errors import BadInput
from heartauthd.signals.samples import Floats, Indices, Mask
from heartauthd.sources.limits import MAX_RATE_HZ, MIN_PPG_HZ, MIN_RATE_HZ, check_rate

UNITS_S = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9}
UNITS_S |= {"millis": 1e-3, "micros": 1e-6} | dict.fromkeys(("s", "sec", "seconds"), 1.0)
UNITS_S |= {"millisec": 1e-3, "microsec": 1e-6, "min": 60.0, "minutes": 60.0, "hours": 3600.0}
_SPREADSHEET_DAY_S = 86400.0
_UNIX_S = (1e9, 2.2e9)  # The years 2001 to 2039.
# Signal that is cut more often than this has no use. Such steps are between packets.
_PACKETS_WITHIN_S = 2.0
_MAX_POLLED_HZ, _BRIDGED_S = 35.0, 0.2
# A longer stall counts as a gap, even if nothing was lost in it.
MAX_STALL_S = 5.0
_BLOCKS, _MIN_BURSTS = 8, 3
GIVE_RATE = "Give the sample rate with --rate."


@dataclass(frozen=True)
class Arrivals:
    """A floor that rises by more than `jitter_s` has lost samples. Bursts take `burst_s`."""

    period_s: float
    jitter_s: float
    burst_s: float

    def gaps(self, times_s: Floats, is_end: bool) -> Mask:
        """Each row that follows lost samples. The last ones are unsure unless the file ends."""
        floor_s = floor_of(_lag(times_s, self.period_s), self.period_s)
        min_jump_s = np.full(len(times_s), self.jitter_s)
        if is_end:  # The last burst may be cut short, or late with none to catch up.
            last_rows = max(1, round(3 * self.burst_s / self.period_s))
            min_jump_s[-last_rows:] += self.jitter_s + self.burst_s
        jumps = np.diff(floor_s, prepend=floor_s[0]) > min_jump_s
        return jumps & (np.diff(times_s, prepend=times_s[0]) > 1.5 * self.period_s)

    def fitted_period(self, times_s: Floats, gaps: Mask) -> float | None:
        """By least squares, with each unbroken run free to start when it likes."""
        ends = _burst_ends(times_s, self.period_s)
        ends = ends[~gaps[ends + 1]]  # A burst before a gap may be cut short.
        lag_s = _lag(times_s, self.period_s)
        ends = ends[(lag_s - floor_of(lag_s, self.period_s))[ends] <= self.jitter_s]
        runs = np.unique(np.cumsum(gaps)[ends], return_inverse=True)[1]
        counts = np.bincount(runs)
        if len(ends) - len(counts) < _MIN_BURSTS - 1:
            return None

        def centred(values: Floats | Indices) -> Floats:
            return values - (np.bincount(runs, values) / counts)[runs]

        rows = centred(ends)
        period_s = float(rows @ centred(times_s[ends]) / (rows @ rows))
        return period_s if period_s > 0 else None


@dataclass(frozen=True)
class Clock:
    """What is known of a column of times. Fields with no unit in their name are in the column's."""

    path: Path
    unit_s: float
    step: float  # The usual one from a row to the next.
    start: float = 0.0
    rate_hz: float = 0.0
    gap_s: float = 0.0  # A longer step is lost signal, unless the times are of arrivals.
    arrivals: Arrivals | None = None
    polled_hz: float = 0.0  # How many rows a polled sensor gives in a second.
    cycle: float = 0.0  # After this, a time of day starts again.
    modulus: float = 0.0  # At this, a count of samples starts again.

    @classmethod
    def counted(cls, path: Path, rate_hz: float, start: float = 0, modulus: float = 0) -> "Clock":
        """Of a column that counts samples."""
        return cls(path, 1 / rate_hz, 1, start, rate_hz, 1.5 / rate_hz, modulus=modulus)

    @property
    def is_even(self) -> bool:
        return not (self.arrivals or self.polled_hz)


def measure(
    clock: Clock, times: Floats, lines: Indices, unit: str, rate_hz: float | None
) -> Clock | None:
    """The clock with what the first rows show, or None if the user's rate must stand in for it."""
    path, steps = clock.path, np.diff(times)
    if not len(steps):
        raise BadInput(f"{path} has only one row of samples")
    if unit not in UNITS_S and (steps == 1).mean() > 0.99:
        if rate_hz:
            return Clock.counted(path, rate_hz, float(times[0]))
        raise BadInput(
            f"{path}, line {lines[1]}: the time rises by 1, which may be samples, milliseconds "
            "or seconds",
            f"Name the column time_ms if it is milliseconds. {GIVE_RATE}",
        )
    try:
        clock = _with_rate(replace(clock, start=float(times[0])), times, lines, unit)
        check_rate(path, clock.rate_hz)
        if rate_hz and abs(rate_hz / clock.rate_hz - 1) > 0.05:
            raise BadInput(
                f"--rate is {rate_hz:g} Hz, but the times in {path} give {clock.rate_hz:g} Hz"
            )
    except BadInput:
        if rate_hz and (steps == 0).mean() > 0.05:  # Times that repeat may just be too coarse.
            return None
        raise
    return clock


def _with_rate(clock: Clock, times: Floats, lines: Indices, unit: str) -> Clock:
    steps = np.diff(times)
    usual = float(np.quantile(steps, 0.5, method="lower"))
    first_fall = backwards(clock.path, lines[int(np.argmax(steps < 0)) + 1])
    if usual < 0 or times[-1] < times[0]:
        raise first_fall
    unit_s = unit_s_of(unit, rough_period(times))
    if usual > 0 and _is_polled(steps * unit_s, usual * unit_s):
        rate_hz = max(MIN_PPG_HZ, _rounded(1 / (usual * unit_s), 3e-3))
        polled_hz = 1 / float((steps * unit_s).clip(0, _BRIDGED_S).mean())
        return replace(clock, unit_s=unit_s, rate_hz=rate_hz, gap_s=_BRIDGED_S, polled_hz=polled_hz)
    if usual > 0 and _is_even(steps, usual, _PACKETS_WITHIN_S / unit_s):
        if (steps < 0).any():
            raise first_fall
        unit_s = unit_s_of(unit, usual)
        rate_hz = _rounded(1 / max(float(steps[steps <= 1.5 * usual].mean()) * unit_s, 1e-12))
        return replace(clock, unit_s=unit_s, rate_hz=rate_hz, gap_s=1.5 * usual * unit_s)
    if (arrivals := _find_arrivals((times - times[0]) * unit_s)) is None:
        raise BadInput(f"the times in {clock.path} change too seldom to show a rate", GIVE_RATE)
    rate_hz = _rounded(1 / arrivals.period_s)
    for min_hz in (MIN_PPG_HZ, MIN_RATE_HZ):  # Not refused for an error of measurement.
        rate_hz = min_hz if 0.99 * min_hz < rate_hz < min_hz else rate_hz
    return replace(clock, unit_s=unit_s, rate_hz=rate_hz, arrivals=arrivals)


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


def _find_arrivals(times_s: Floats) -> Arrivals | None:
    """None if the times change too seldom."""
    ends = _burst_ends(times_s, rough_period(times_s))
    if len(ends) < _MIN_BURSTS:
        return None
    rows_each = float(np.median(np.diff(ends)))
    apart = int(np.clip(max(4, 128 / rows_each), 1, max(1, len(ends) // _BLOCKS)))
    slopes = (times_s[ends[apart:]] - times_s[ends[:-apart]]) / (ends[apart:] - ends[:-apart])
    period_s = float(np.median(slopes))
    for _ in range(3):  # Gaps bias the period, and a wrong period hides gaps.
        if not 1e-7 < period_s < 1e7:
            return None
        lag_s = _lag(times_s, period_s)
        late_s = (lag_s - floor_of(lag_s, period_s))[ends]
        # Against its neighbours, so that a drift does not pass for jitter.
        shaky_s = np.abs(np.diff(lag_s[ends]))
        jitter_s = 3 * max(np.quantile(late_s, 0.6), np.quantile(shaky_s, 0.75)) + period_s / 2
        found = Arrivals(period_s, float(jitter_s), rows_each * period_s)
        period_s = found.fitted_period(times_s, found.gaps(times_s, is_end=True)) or period_s
    return replace(found, period_s=period_s)


def _lag(times_s: Floats, period_s: float) -> Floats:
    return times_s - period_s * np.arange(len(times_s))


def floor_of(lag_s: Floats, period_s: float) -> Floats:
    rows = int(np.clip(MAX_STALL_S / period_s, 1, len(lag_s)))
    return ndimage.minimum_filter1d(lag_s, rows, mode="nearest", origin=-(rows // 2))


def _burst_ends(times: Floats, period: float) -> Indices:
    """The last sample of a burst is the one that waited least."""
    return np.flatnonzero(np.diff(times) > 0.99 * period)


def rough_period(times: Floats) -> float:
    """The mean step where there are few gaps."""
    ends = np.unique(np.linspace(0, len(times) - 1, _BLOCKS + 1).astype(int))
    means = np.diff(times[ends]) / np.diff(ends)
    return float(np.quantile(means[means > 0], 0.25)) if (means > 0).any() else 0.0


def unit_s_of(unit: str, period: float) -> float:
    """The rates we accept span less than a factor of 1000, so at most one unit fits."""
    units = (1.0, 1e-3, 1e-6, 1e-9, _SPREADSHEET_DAY_S)
    fitting = (u for u in units if 0.9 / MAX_RATE_HZ <= period * u <= 1.1 / MIN_PPG_HZ)
    return UNITS_S.get(unit) or next(fitting, 1.0)


def unix_unit(times: Floats) -> str:
    """Empty unless these are of today's Unix time, and as close together as samples."""
    usual, period = (np.median(times), rough_period(times)) if len(times) else (0, 0)
    for unit in ("s", "ms", "us", "ns"):
        if _UNIX_S[0] < usual * UNITS_S[unit] < _UNIX_S[1] and 1e-5 < period * UNITS_S[unit] < 0.5:
            return unit
    return ""


def _rounded(rate_hz: float, within: float = 3e-4) -> float:
    whole = float(np.rint(rate_hz))
    return whole if abs(rate_hz - whole) < within * rate_hz else rate_hz


def backwards(path: Path, line: int) -> BadInput:
    cause = f"{path}, line {line}: the time does not advance"
    return BadInput(cause, "If the newest row comes first, sort them.")
