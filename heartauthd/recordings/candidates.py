"""Decides which of a table's columns is its clock, by how each behaves and what it is called."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heartauthd.common.errors import BadInput
from heartauthd.recordings.channels import listing
from heartauthd.recordings.clock import Rows
from heartauthd.recordings.order import Order, find_order, is_counter, rises
from heartauthd.recordings.table import Table
from heartauthd.recordings.timing import GIVE_RATE, UNITS_S, Timing, unix_unit
from heartauthd.signals.samples import Floats

_OF_TIME = re.compile(r"time|stamp|milli|micro|clock|unix|epoch|elaps|arriv|zeit|tiempo|^ts$")
_OF_COUNTS = re.compile(r"count|pack|pkt|seq|index|idx|frame|sample|(^|_)(id|n|i|no|nr|num|row)$")
# Few heart sensors are faster, but a slow count that is taken for microseconds often is.
_MAX_GUESSED_HZ = 2100.0
_ASK = "Name the column of times with --time, or give --time none and the sample rate with --rate."
# A sure column has dates, Unix time, or a heading that speaks of time. A guess only rises.
_SURE, _GUESS, _COUNTER = range(3)


@dataclass
class Candidate:
    """What a column's first rows show. A counter of samples starts again at its `modulus`.

    A sparse column has a time only in the first row of each packet.
    """

    column: int
    standing: int = _GUESS
    timing: Timing | None = None
    order: Order | None = None
    modulus: float | None = None
    fault: BadInput | None = None
    advances: bool = False
    is_sparse: bool = False

    def gives(self, rate_hz: float | None, within: float = 0.05) -> bool:
        return bool(self.timing and rate_hz and abs(self.timing.rate_hz / rate_hz - 1) <= within)

    @property
    def is_uneven(self) -> bool:
        return bool(self.timing and self.timing.arrivals)

    @property
    def rate_hz(self) -> float:
        return self.timing.rate_hz if self.timing else 0.0


def tried(table: Table, found: Candidate, head: Rows, given_hz: float | None) -> Candidate:
    """A rate in the header yields to the times, and stands in where they show none."""
    column, rate_hz = found.column, given_hz or table.facts.rate_hz
    channel, stamps = table.channels[column], table.stamps(column)
    cycle_s = stamps.cycle_s if stamps else 0
    unit = "s" if stamps else channel.unit or channel.name
    unit = unit if unit in UNITS_S else unix_unit(head.times)
    advances = (rises(head.times) or unix_unit(head.times)) and len(np.unique(head.times)) > 3
    found.advances = bool(advances)
    if rate_hz and not unit and (modulus := _modulus(head.times)):
        found.timing, found.modulus = Timing.counted(rate_hz), modulus
    else:
        for stated_hz in dict.fromkeys((given_hz, rate_hz)):
            try:
                found.timing, found.order = find_order(table.path, head, unit, stated_hz, cycle_s)
            except BadInput as fault:
                found.fault = fault
            else:
                found.fault = None
                break
    if unit or column == table.time or channel.name == table.export.sequence:
        found.standing = _SURE
    elif is_counter(head.times):
        found.standing = _COUNTER
    elif table.is_called_time(column) or _OF_TIME.search(channel.name):
        found.standing = _SURE
    elif _OF_COUNTS.search(channel.name) or _is_doubtful(found, bool(channel.name)):
        found.standing = _COUNTER
    return found


def _is_doubtful(guess: Candidate, has_heading: bool) -> bool:
    """A distance or a number of steps rises unevenly, as do the times at which packets arrive."""
    in_seconds = guess.timing and guess.timing.unit_s == 1 and not guess.is_uneven
    too_fast = guess.rate_hz > _MAX_GUESSED_HZ and not in_seconds
    return too_fast or (has_heading and guess.is_uneven)


def garbled(table: Table, column: int, fault: BadInput) -> Candidate:
    """A column with too many bad cells may still be what the file meant for its clock."""
    values = table.sampled(column)
    named = table.is_called_time(column) and rises(values)
    meant = named or table.stamps(column) or unix_unit(values)
    return Candidate(column, _SURE if meant else _GUESS, fault=fault, advances=bool(meant))


def _modulus(counts: Floats) -> float | None:
    """A count of samples that starts again shows lost ones as a clock would."""
    steps, size = np.diff(counts), float(np.ptp(counts) + 1)
    wraps = np.count_nonzero(steps == 1 - size)
    return size if np.mean(steps == 1) > 0.8 and wraps >= 2 - (np.log2(size) % 1 == 0) else None


def chosen(table: Table, found: Sequence[Candidate], rate_hz: float | None) -> Candidate | None:
    """The best of them, which come in order of preference. None leaves it to the stated rate."""
    faulty = [(c, c.fault) for c in found if c.fault]
    named = [(c, f) for c, f in faulty if c.column == table.time or table.is_called_time(c.column)]
    sure = [c for c in found if c.timing and c.standing == _SURE]
    guesses = [c for c in found if c.timing and c.standing == _GUESS]
    guesses.sort(key=lambda guess: guess.is_uneven)
    if not sure:  # A stated rate may overrule unnamed times that are faulty, but a guess may not.
        for candidate, fault in named if rate_hz else faulty:
            if candidate.standing == _SURE and candidate.advances:
                raise BadInput(fault.cause, fault.remedy or _ASK)
    if best := [c for c in sure or guesses if c.gives(rate_hz)] or sure or guesses:
        first, within = best[0], 0.1 if sure else 0.02
        rivals = [c for c in best if not c.gives(first.rate_hz, within)]
        if rivals and not (table.is_sensors(first.column) and table.channels[first.column].unit):
            raise _dispute(table, [first, *rivals], None)
        if not sure and rate_hz and not first.gives(rate_hz):
            raise _dispute(table, best, rate_hz)
        # A device's own even count of milliseconds is better than the host's times that confirm it.
        even = (c for c in found if c.standing != _COUNTER and not c.is_uneven)
        return next((c for c in even if first.is_uneven and c.gives(first.rate_hz, 0.01)), first)
    return _counter(table, found, rate_hz, [fault for _, fault in named])


def _counter(
    table: Table, found: Sequence[Candidate], rate_hz: float | None, named: Sequence[BadInput]
) -> Candidate | None:
    """With no clock, a counter that the rate confirms. `named` are the faults of named clocks."""
    counters = [c for c in found if c.timing]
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
