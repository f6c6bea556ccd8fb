"""The desk's level: how strong the signal gets while the wearer is known to be at the machine."""

from collections import deque
from math import inf
from statistics import median_low

# Obstacles weaken a signal far more often than reflections strengthen it, so we keep the
# strongest reading of each spell.
_SPELL_S, _MIN_READINGS = 5.0, 3
_MAX_SPELLS = 720
# Above the first, the wrist was on the machine, as when typing. That says nothing of the rest of
# the room, which is then taken to be as strong as the second.
_TOUCHING_DBM, _ROOM_DBM = -42.0, -60.0


def in_the_room(level_dbm: float) -> float:
    """What a fall is measured from."""
    return _ROOM_DBM if level_dbm > _TOUCHING_DBM else level_dbm


class DeskLevel:
    """The median of the spells since a proof: a password or a tap that showed the wearer here.

    Only a proof can take it more than `near_db` below the first spell after the last one.
    """

    def __init__(self, dbm: float | None) -> None:
        self.dbm = dbm
        self._spells: deque[float] = deque(maxlen=_MAX_SPELLS)
        self._spell: list[float] = []
        self._began_at = -inf
        self._least_dbm: float | None = -inf

    @property
    def is_new(self) -> bool:
        """Whether the last proof has yet to show what it is like here."""
        return self._least_dbm is None

    def proven(self) -> None:
        self._spell, self._least_dbm = [], None

    def interrupt(self) -> None:
        self._spell = []

    def learn(self, now: float, dbm: float, near_db: float) -> None:
        if not self._spell:
            self._began_at = now
        self._spell.append(dbm)
        if now - self._began_at < _SPELL_S or len(self._spell) < _MIN_READINGS:
            return
        peak, self._spell = max(self._spell), []
        if self._least_dbm is None:
            self._least_dbm = in_the_room(peak) - near_db
            if self.dbm is None or abs(peak - self.dbm) > near_db:  # The machine has moved.
                self._spells.clear()
        if peak >= self._least_dbm:
            self._spells.append(peak)
            self.dbm = median_low(self._spells)

    def tighten(self, dbm: float, near_db: float) -> None:
        """For a moment that proves nothing, and so may only make it stricter."""
        if self.dbm is not None and self.dbm + near_db < dbm <= _TOUCHING_DBM:
            self.dbm = (self.dbm + dbm) / 2
