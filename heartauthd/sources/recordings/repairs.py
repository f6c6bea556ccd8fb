"""Counts what had to be put right in a table, and refuses one in which that is not rare."""

from dataclasses import dataclass

from heartauthd.common.errors import BadInput

_RARE = 0.02


@dataclass
class Repairs:
    """Of the `rows` that one reading has come to."""

    rows: int = 0
    sorted: int = 0
    repeated: int = 0
    wraps: int = 0
    restarts: int = 0
    garbled: int = 0
    _first: BadInput | None = None

    def garble(self, fault: BadInput) -> None:
        self.garbled, self._first = self.garbled + 1, self._first or fault

    def restart(self, fault: BadInput) -> None:
        self.restarts, self._first = self.restarts + 1, self._first or fault

    def check(self) -> None:
        if self._first and self.garbled + self.restarts > _RARE * self.rows:
            raise self._first

    def __str__(self) -> str:
        counts = (
            (self.sorted, "{} row{} put back in order"),
            (self.repeated, "{} repeated row{} dropped"),
            (self.wraps, "{} wrap{} of the time counter undone"),
            (self.restarts, "{} restart{} of the time taken as a gap"),
            (self.garbled, "{} garbled line{} taken as a gap"),
        )
        return ", ".join(words.format(n, "" if n == 1 else "s") for n, words in counts if n)
