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
# A laptop moves between a lap and a stand. A signal near this one is at the machine in any case.
_CLOSE_DBM = -55.0
# While no level is known, anything weaker than this is taken to be elsewhere.
_WEAKEST_DESK_DBM = -80.0


def in_the_room(level_dbm: float) -> float:
    """What a fall is measured from."""
    return _ROOM_DBM if level_dbm > _TOUCHING_DBM else level_dbm


class DeskLevel:
    """The median of the spells since the wearer was last shown to be here.

    A confirmation shows that: an enrolment, `heartauth desk`, or a trusted wearer's tap or press.
    It may move the level anywhere. A password shows only that the user is here, and not where the
    device is. So passwords never take the level more than `near_db` below the confirmed one.
    """

    def __init__(self, dbm: float | None) -> None:
        self.dbm = dbm
        self._confirmed_dbm = dbm
        self._is_confirming = False
        self._spells: deque[float] = deque(maxlen=_MAX_SPELLS)
        self._spell: list[float] = []
        self._spell_began_at = -inf
        # Weaker spells are ignored. None until the first spell after a confirmation or a password.
        self._min_dbm: float | None = -inf

    @property
    def is_new(self) -> bool:
        """Whether it has yet to be seen what it is like here."""
        return self._min_dbm is None

    @property
    def may_move_anywhere(self) -> bool:
        return self.is_new and self._is_confirming

    def weakest_at_the_desk(self, near_db: float) -> float:
        if self._confirmed_dbm is None:
            return _WEAKEST_DESK_DBM
        return min(in_the_room(self._confirmed_dbm), _CLOSE_DBM) - near_db

    def confirm(self) -> None:
        self._start_anew(is_confirming=True)

    def password_typed(self) -> None:
        self._start_anew(is_confirming=self.may_move_anywhere or self._confirmed_dbm is None)

    def _start_anew(self, is_confirming: bool) -> None:
        self._is_confirming = is_confirming
        self._spell = []
        self._min_dbm = None

    def interrupt(self) -> None:
        self._spell = []

    def stop_confirming(self) -> None:
        self._is_confirming = False

    def learn(self, now: float, dbm: float, near_db: float) -> None:
        if not self._spell:
            self._spell_began_at = now
        self._spell.append(dbm)
        if now - self._spell_began_at >= _SPELL_S and len(self._spell) >= _MIN_READINGS:
            self._add_spell(max(self._spell), near_db)
            self._spell = []

    def _add_spell(self, peak_dbm: float, near_db: float) -> None:
        if self._min_dbm is None:
            self._min_dbm = in_the_room(peak_dbm) - near_db
            if not self._is_confirming:
                self._min_dbm = max(self._min_dbm, self.weakest_at_the_desk(near_db))
            has_moved = self.dbm is None or abs(peak_dbm - self.dbm) > near_db
            if has_moved and peak_dbm >= self._min_dbm:
                self._spells.clear()
        if peak_dbm >= self._min_dbm:
            self._spells.append(peak_dbm)
            self.dbm = median_low(self._spells)
            if self._is_confirming:
                self._confirmed_dbm = self.dbm

    def tighten(self, dbm: float, near_db: float) -> None:
        """For a moment that proves nothing, and so may only make it stricter."""
        if self.dbm is not None and self.dbm + near_db < dbm <= _TOUCHING_DBM:
            self.dbm = (self.dbm + dbm) / 2
