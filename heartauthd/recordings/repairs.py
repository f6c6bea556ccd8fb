"""Counts what had to be put right in a table, and refuses one in which that is not rare."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from heartauthd.common.errors import BadInput
from heartauthd.recordings.clock import Rows

_RARE = 0.02
_SURVEYED_ROWS = 500_000


@dataclass
class Repairs:
    """Of the `rows` that one reading has come to."""

    rows: int = 0
    sorted: int = 0
    repeated: int = 0
    wraps: int = 0
    restarts: int = 0
    garbled: int = 0
    leaps: int = 0
    _first: BadInput | None = None

    def garble(self, fault: BadInput) -> None:
        self.garbled, self._first = self.garbled + 1, self._first or fault

    def restart(self, fault: BadInput) -> None:
        self.restarts, self._first = self.restarts + 1, self._first or fault

    def leap(self, fault: BadInput) -> None:
        self.leaps, self._first = self.leaps + 1, self._first or fault

    def check(self) -> None:
        if self._first and self.garbled + self.restarts + self.leaps > _RARE * self.rows:
            raise self._first

    def __str__(self) -> str:
        counts = (
            (self.sorted, "{} row{} put back in order"),
            (self.repeated, "{} repeated row{} dropped"),
            (self.wraps, "{} wrap{} of the time counter undone"),
            (self.restarts, "{} restart{} of the time taken as a gap"),
            (self.leaps, "{} jump{} of the time by over a day taken as a short gap"),
            (self.garbled, "{} garbled line{} taken as a gap"),
        )
        return ", ".join(words.format(n, "" if n == 1 else "s") for n, words in counts if n)


class Mending:
    """Rows that may be read many times over. It keeps the repairs of the furthest reading."""

    def __init__(self, read: Callable[[Repairs], Iterator[Rows]]) -> None:
        self._read, self._furthest = read, Repairs()

    def rows(self) -> Iterator[Rows]:
        for rows in self._read(repairs := Repairs()):
            self._furthest = max(self._furthest, repairs, key=lambda each: each.rows)
            yield rows

    def first_time(self) -> float:
        return float(next((rows.times[0] for rows in self._read(Repairs()) if len(rows)), "nan"))

    def report(self) -> str:
        """Of all that has been read, and at least of the first hour or so."""
        if not self._furthest.rows:
            with suppress(BadInput):  # Whoever reads that far will be told.
                for _ in self.rows():
                    if self._furthest.rows >= _SURVEYED_ROWS:
                        break
        return str(self._furthest)
