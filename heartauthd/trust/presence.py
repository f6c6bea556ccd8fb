"""The presence state machine: whether the wearer is at this machine. Time is passed in."""

from collections import deque
from dataclasses import dataclass
from enum import StrEnum
from math import inf
from statistics import median

from heartauthd.common.vocabulary import NEAR_DB

_FAR_BEYOND_NEAR_DB = 10.0
# Of the latest readings, this many must be near before the wearer is back.
_LATEST, _AGREEING = 6, 5
_STALE_S = 5.0
_STILL_S, _STILL_IF_BLIND_S = 2.0, 5.0
_NEW_WALK_S = 8.0
_WEAK_S, _WEAK_SHARE = 45.0, 0.9
_LEARN_S, _LEARN_READINGS = 60.0, 10


class Away(StrEnum):
    WALKED = "the wearer walked away"
    WEAK = "the signal is far weaker than at the desk"
    LINK = "the link was lost"
    UNSEEN = "the wearer has not been seen at this machine yet"


@dataclass(frozen=True)
class Doubt:
    """Why an unlock cannot be granted as it is, and whether a double tap would settle it."""

    reason: str
    tap_helps: bool = False


class Presence:
    """`level` is the signal's strength at the desk, in dBm. `departures` counts reasons to lock.

    A recording has no strength. It is played `blind`, and there being still is being back.
    """

    def __init__(
        self,
        walking: bool = True,
        near_db: float = NEAR_DB,
        level: float | None = None,
        away: Away | None = None,
        blind: bool = False,
    ) -> None:
        self.away, self.level, self.departures = away, level, 0
        self._walking, self._near_db, self._blind = walking, near_db, blind
        self._stepped_at = self._moved_at = self._learn_until = -inf
        self._readings: deque[tuple[float, float]] = deque()
        self._calibration: list[float] = []
        # A weak signal locks when it has fallen. One that was weak all along has locked already.
        self._may_fall = True

    def reconfigure(self, walking: bool, near_db: float) -> None:
        self._walking, self._near_db = walking, near_db

    def stepped(self, now: float) -> None:
        if self._walking:
            if self.away is not Away.WALKED or now - self._stepped_at > _NEW_WALK_S:
                self.departures += 1
            self._leave(Away.WALKED)
            self._stepped_at = self._moved_at = now

    def moved(self, now: float) -> None:
        """The wearer sways, with or without steps."""
        if self._walking:
            self._moved_at = now
            if self.away:
                self._readings.clear()

    def lost(self) -> None:
        """Nothing was seen of the wearer for long enough to have gone anywhere."""
        self._leave(Away.LINK)

    def confirmed(self, now: float) -> None:
        """A password or a double tap has shown that the wearer is here. Learn what that is like."""
        self.away, self._may_fall = None, True
        self._learn_until, self._calibration = now + _LEARN_S, []
        self._readings = deque(r for r in self._readings if r[0] > now - _STALE_S)

    def unlocked(self, now: float) -> None:
        """Anyone may have pressed the key, so this can only make the level stricter."""
        if (strength := self.strength(now)) is None or self.level is None:
            return
        if strength > self.level + self._near_db:
            self.level = (self.level + strength) / 2

    def reading(self, now: float, dbm: float) -> None:
        readings = self._readings
        if readings and now - readings[-1][0] > _STALE_S:
            readings.clear()
        readings.append((now, dbm))
        while len(readings) > _LATEST and readings[1][0] <= now - _WEAK_S:
            readings.popleft()
        if now < self._learn_until:
            self._learn(dbm)
        elif self.level is not None and (strength := self.strength(now)) is not None:
            if not self._may_fall and strength >= self.level - self._near_db:
                # The weak readings of the time away must not count as a new fall.
                self._may_fall, self._readings = True, deque(list(readings)[-_LATEST:])
            self._check_weak(now, self._far_dbm(self.level))

    def tick(self, now: float) -> None:
        if self.away is None:
            return
        still_s = now - self._moved_at
        if self._blind:
            back = still_s >= _STILL_IF_BLIND_S
        else:
            least = inf if self.level is None else self.level - self._near_db
            agreeing = sum(dbm >= least for dbm in self._latest(now))
            back = still_s >= _STILL_S and agreeing >= _AGREEING and self.strength(now) is not None
        if back:
            self.away = None

    def strength(self, now: float) -> float | None:
        return median(latest) if len(latest := self._latest(now)) == _LATEST else None

    def doubt(self, now: float) -> Doubt | None:
        self.tick(now)
        away = f"away: {self.away}; " if self.away else ""
        if now - self._moved_at < _STILL_S:
            return Doubt(f"{away}the wearer is moving; stand still")
        if self.away is None and (self.level is None or now < self._learn_until):
            return None
        if (strength := self.strength(now)) is None or self.level is None:
            return Doubt(f"{away}how near the device is cannot be told", tap_helps=True)
        if strength < self._far_dbm(self.level):
            return Doubt(f"away: {Away.WEAK}")
        if self.away or strength < self.level - self._near_db:
            return Doubt(f"{away}the signal is weaker than at the desk", tap_helps=True)
        return None

    def _far_dbm(self, level: float) -> float:
        return level - self._near_db - _FAR_BEYOND_NEAR_DB

    def _latest(self, now: float) -> list[float]:
        fresh = self._readings and now - self._readings[-1][0] <= _STALE_S
        return [dbm for _, dbm in list(self._readings)[-_LATEST:]] if fresh else []

    def _leave(self, why: Away) -> None:
        self.away, self._may_fall, self._learn_until = why, False, -inf
        self._readings.clear()

    def _learn(self, dbm: float) -> None:
        self._calibration.append(dbm)
        if len(self._calibration) >= _LEARN_READINGS:
            seen, known = median(self._calibration), self.level
            same_place = known is not None and abs(seen - known) <= self._near_db
            self.level = (seen + known) / 2 if known is not None and same_place else seen
            self._learn_until = -inf

    def _check_weak(self, now: float, far_dbm: float) -> None:
        weak = sum(dbm < far_dbm for _, dbm in self._readings)
        long_enough = now - self._readings[0][0] >= _WEAK_S
        if self._may_fall and long_enough and weak >= _WEAK_SHARE * len(self._readings):
            self.away, self._may_fall = Away.WEAK, False
            self.departures += 1
