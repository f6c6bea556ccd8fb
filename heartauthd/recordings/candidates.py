"""Decides which of a table's columns is its clock, by how each behaves and what it is called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.channels import listing
from heartauthd.recordings.order import Clock, Rows, find_clock, is_counter, rises
from heartauthd.recordings.table import Table
from heartauthd.recordings.timing import GIVE_RATE, UNITS_S, Timing, unix_unit
from heartauthd.signals.samples import Floats

_OF_TIME = re.compile(r"time|stamp|milli|micro|clock|unix|epoch|elaps|arriv|zeit|tiempo|^ts$")
_OF_COUNTS = re.compile(r"count|pack|pkt|seq|index|idx|frame|sample|(^|_)(id|n|i|no|nr|num|row)$")
_OPEN_SIGNALS_COUNT = "nseq"
# Few heart sensors are faster, but a slow count that is taken for microseconds often is.
_MAX_GUESSED_HZ = 2100.0
_ASK = "Name the column of times with --time, or give --time none and the sample rate with --rate."


class Standing(Enum):
    SURE = auto()  # Dates, Unix time, or a heading that speaks of time.
    GUESS = auto()  # It only rises.
    COUNTER = auto()


@dataclass
class Candidate:
    """What a column's first rows show: a clock, a fault, or neither if they hardly change."""

    column: int
    standing: Standing = Standing.GUESS
    clock: Clock | None = None
    fault: BadInput | None = None
    advances: bool = False

    def gives(self, rate_hz: float | None, within: float = 0.05) -> bool:
        return bool(rate_hz and abs(self.rate_hz / rate_hz - 1) <= within)

    @property
    def is_uneven(self) -> bool:
        return bool(self.clock and self.clock.timing.arrivals)

    @property
    def rate_hz(self) -> float:
        return self.clock.timing.rate_hz if self.clock else 0.0


def tried(table: Table, column: int, head: Rows, given_hz: float | None) -> Candidate:
    """A rate in the header yields to the times, and stands in where they show none."""
    found, rate_hz = Candidate(column), given_hz or table.facts.rate_hz
    channel, stamps, unix = table.channels[column], table.stamps(column), unix_unit(head.times)
    unit = "s" if stamps else channel.unit or channel.name
    unit = unit if unit in UNITS_S else unix
    found.advances = bool(unix or rises(head.times)) and len(np.unique(head.times)) > 3
    if rate_hz and not unit and (modulus := _modulus(head.times)):
        found.clock = Clock.counted(table.path, rate_hz, head.times[0], modulus)
    else:
        cycle_s = stamps.cycle_s if stamps else 0
        for stated_hz in dict.fromkeys((given_hz, rate_hz)):
            try:
                found.clock = find_clock(table.path, head, unit, stated_hz, cycle_s)
                found.fault = None
                break
            except BadInput as fault:
                found.fault = fault
    is_doubtful = found.clock and _is_doubtful(found.clock.timing, bool(channel.name))
    if unit or column == table.time or channel.name == _OPEN_SIGNALS_COUNT:
        found.standing = Standing.SURE
    elif is_counter(head.times):
        found.standing = Standing.COUNTER
    elif table.is_called_time(column) or _OF_TIME.search(channel.name):
        found.standing = Standing.SURE
    elif is_doubtful or _OF_COUNTS.search(channel.name):
        found.standing = Standing.COUNTER
    return found


def _is_doubtful(guess: Timing, has_heading: bool) -> bool:
    """A distance or a number of steps rises unevenly, as do the times at which packets arrive."""
    in_seconds = guess.unit_s == 1 and not guess.arrivals
    too_fast = guess.rate_hz > _MAX_GUESSED_HZ and not in_seconds
    return too_fast or (has_heading and bool(guess.arrivals))


def garbled(table: Table, column: int, fault: BadInput) -> Candidate:
    """A column with too many bad cells may still be what the file meant for its clock."""
    values = table.sampled(column)
    named = table.is_called_time(column) and rises(values)
    meant = named or table.stamps(column) or unix_unit(values)
    standing = Standing.SURE if meant else Standing.GUESS
    return Candidate(column, standing, fault=fault, advances=bool(meant))


def _modulus(counts: Floats) -> float | None:
    """A count of samples that starts again shows lost ones as a clock would."""
    steps, size = np.diff(counts), float(np.ptp(counts) + 1)
    wraps = np.count_nonzero(steps == 1 - size)
    return size if np.mean(steps == 1) > 0.8 and wraps >= 2 - (np.log2(size) % 1 == 0) else None


def chosen(table: Table, found: Sequence[Candidate], rate_hz: float | None) -> Candidate | None:
    """The best of them, which come in order of preference. None leaves it to the stated rate."""
    faulty = [(c, c.fault) for c in found if c.fault]
    named = [(c, f) for c, f in faulty if c.column == table.time or table.is_called_time(c.column)]
    sure = [c for c in found if c.clock and c.standing is Standing.SURE]
    guesses = [c for c in found if c.clock and c.standing is Standing.GUESS]
    guesses.sort(key=lambda guess: guess.is_uneven)
    if not sure:  # A stated rate may overrule unnamed times that are faulty, but a guess may not.
        for candidate, fault in named if rate_hz else faulty:
            if candidate.standing is Standing.SURE and candidate.advances:
                raise BadInput(fault.cause, fault.remedy or _ASK)
    if best := [c for c in sure or guesses if c.gives(rate_hz)] or sure or guesses:
        first, within = best[0], 0.1 if sure else 0.02
        rivals = [c for c in best if not c.gives(first.rate_hz, within)]
        if rivals and not (table.is_sensors(first.column) and table.channels[first.column].unit):
            raise _dispute(table, [first, *rivals], None)
        if not sure and rate_hz and not first.gives(rate_hz):
            raise _dispute(table, best, rate_hz)
        # A device's own even count of milliseconds is better than the host's times that confirm it.
        even = (c for c in found if c.standing is not Standing.COUNTER and not c.is_uneven)
        return next((c for c in even if first.is_uneven and c.gives(first.rate_hz, 0.01)), first)
    return _counter(table, found, rate_hz, [fault for _, fault in named])


def _counter(
    table: Table, found: Sequence[Candidate], rate_hz: float | None, named: Sequence[BadInput]
) -> Candidate | None:
    """With no clock, a counter that the rate confirms. `named` are the faults of named clocks."""
    counters = [c for c in found if c.clock]
    for counter in counters:
        if counter.gives(rate_hz) or table.is_called_time(counter.column):
            return counter
    if named:
        raise named[0]
    if rate_hz:
        return None
    if counters:
        column = listing(table.channels, [counters[0].column])
        raise BadInput(f"column {column} of {table.path} may be a counter, and not a time", _ASK)
    untimed = BadInput(f"{table.path} has no time column", GIVE_RATE)
    raise next((c.fault for c in found if c.fault), untimed)


def _dispute(table: Table, rivals: Sequence[Candidate], stated_hz: float | None) -> BadInput:
    claims = [
        f"column {listing(table.channels, [c.column])} gives {c.rate_hz:.5g} Hz" for c in rivals[:4]
    ]
    claims += [f"the file states {stated_hz:g} Hz"] if stated_hz else []
    return BadInput(f"the clock of {table.path} is unclear: {', and '.join(claims)}", _ASK)
