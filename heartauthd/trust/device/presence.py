"""Whether one device's wearer is at this machine.

Someone who has not moved has not left. Someone who has walked must show that they are back.
"""

from bisect import bisect, insort
from math import inf

from heartauthd.common.vocabulary import NEAR_DB
from heartauthd.trust.device.desk_level import DeskLevel, in_the_room
from heartauthd.trust.reasons import Away, Doubt, Why

# The signal becomes near when this share of the readings is, and stays so while a few are.
_ARRIVE_S, _ARRIVE_SHARE, _ARRIVE_COUNT = 12.0, 0.4, 5
_REMAIN_S, _REMAIN_COUNT = 12.0, 2
_STRENGTH_S = 5.0
# It has fallen when, over this time, no more than this share is within `near_db` and `_FALL_DB`.
_FALL, _FALL_IF_WALKING, _FALL_DB = (30.0, 0.2), (6.0, 0.05), 5.0
# So much beyond `near_db`, it is too weak even for a tap.
_FAR_DB = 10.0
_STILL_S, _STILL_IF_BLIND_S = 2.0, 5.0
_NEW_WALK_S, _WALK_COUNTS_S = 8.0, 30.0
# With no word from the accelerometer, a proof shows the wearer here for this long.
_PROOF_S = 60.0
_STALE_S = 5.0
# A gap in the link leaves fewer readings, so a fall must then be seen for this long.
_FALL_AFTER_GAP_S = 3.0


class Presence:
    """`level` is the signal's strength at the desk, in dBm. `departures` counts reasons to lock.

    A recording with no strength is played `blind`, and there being still is being back. If the
    machine is `carried`, steps alone are no reason to lock.
    """

    def __init__(
        self,
        walking: bool = True,
        near_db: float = NEAR_DB,
        level: float | None = None,
        away: Away | None = None,
        blind: bool = False,
        carried: bool = False,
    ) -> None:
        self.away, self.departures, self._level, self.blind = away, 0, DeskLevel(level), blind
        self.reconfigure(walking, near_db, carried)
        self._readings: list[tuple[float, float]] = []
        self._stepped_at = self._moved_at = self._stirred_at = self._felt_at = -inf
        self._asked_at = self._proven_at = self._gap_at = -inf
        self._fallen_s = 0.0
        # Since when the signal has been watched for a fall. It must have been near first.
        self._watched_at = inf
        self._near = self._stayed = False
        self._still_dbm = inf
        # Between packets of motion that come this much later than usual, silence is not stillness.
        self.lag_s = 0.0

    def reconfigure(self, walking: bool, near_db: float, carried: bool = False) -> None:
        self._walking, self._near_db, self._carried = walking, near_db, carried

    @property
    def level(self) -> float | None:
        return self._level.dbm

    # What the accelerometer says.

    def stepped(self, now: float) -> None:
        if not self._walking:
            return
        new_walk, self._stepped_at = now - self._stepped_at > _NEW_WALK_S, now
        self.felt(now, stirring=True)
        if self.away or not self._carried or self._watched_at == inf or self.strength(now) is None:
            self.departures += new_walk or self.away is not Away.WALKED
            self._leave(Away.WALKED)
            self._moved_at = now

    def moved(self, now: float) -> None:
        """The wearer sways, with or without steps."""
        self.felt(now, stirring=True)
        if self._walking and not self._carried:
            self._moved_at = now
            if self.away:
                self._readings.clear()

    def felt(self, now: float, stirring: bool) -> None:
        """`stirring`: moving for long enough to be going somewhere."""
        if stirring or now - self._felt_at > _STALE_S:
            self._stayed, self._stirred_at = False, now
        self._felt_at = now

    # What else is known of the wearer.

    def lost(self, why: Away = Away.LINK) -> None:
        """Nothing was seen of the wearer for long enough to have gone anywhere."""
        self._leave(why)

    def confirmed(self, now: float) -> None:
        """A password or a double tap has shown that the wearer is here. Learn what that is like."""
        self.away, self._proven_at = None, now
        self._watched_at = inf if self.strength(now) is None else now + _STRENGTH_S
        self._near, self._stayed, self._still_dbm = True, True, inf
        self._level.proven()

    def unlocked(self, now: float) -> None:
        """Anyone may have pressed the key, so this can only make the level stricter."""
        if (strength := self.strength(now)) is not None:
            self._level.tighten(strength, self._near_db)

    # What the signal says.

    def reading(self, now: float, dbm: float | None) -> None:
        """None if the device streams, and its strength could not be read."""
        if now - self._asked_at > _STALE_S:  # They must be seen near anew. A fall goes on.
            self._near, self._gap_at, self._asked_at = False, now, now
        self._fallen_s += min(now - self._asked_at, 1.0)
        self._asked_at = now
        if dbm is not None:
            insort(self._readings, (now, dbm))
            del self._readings[: bisect(self._readings, (now - _FALL[0], inf))]
            if self._proven_at > -inf and (
                now - self._proven_at < _PROOF_S or self._has_stayed(now)
            ):
                self._level.learn(now, dbm, self._near_db)
            else:
                self._level.interrupt()
        is_learning = self._is_learning(now) and now - self._proven_at < _FALL[0]
        if self.level is None or is_learning or not self._judge(now, self.level):
            self._fallen_s = 0.0

    def _judge(self, now: float, level: float) -> bool:
        """Follow whether the wearer is near. Returns whether the signal has fallen."""
        if self._arrives(now - _ARRIVE_S, level):
            self._near = True
            if not self._stayed:
                self._stayed = self._arrives(max(self._stirred_at, now - _ARRIVE_S), level)
        elif self._count(now - _REMAIN_S, level - self._near_db)[0] < _REMAIN_COUNT:
            self._near = False
        if self.away:
            return False
        if self._near:
            self._watched_at = min(self._watched_at, now)
        if self._has_stayed(now):  # Whatever the signal does, it is what it is like here.
            self._still_dbm = max(self._since(now - _REMAIN_S), default=self._still_dbm)
            return False
        walks = now - self._stepped_at < _WALK_COUNTS_S
        span_s, share = _FALL_IF_WALKING if walks else _FALL
        since = now - span_s
        before = min(in_the_room(level), self._still_dbm)
        strong, heard = self._count(since, before - self._near_db - _FALL_DB)
        fallen = since >= self._watched_at and strong <= share * heard
        if fallen and (self._gap_at <= since or self._fallen_s >= _FALL_AFTER_GAP_S):
            self.departures += 1
            self._leave(Away.WALKED if walks else Away.WEAK)
        return fallen

    def _arrives(self, since: float, level: float) -> bool:
        near, heard = self._count(max(since, self._gap_at - _STALE_S), level - self._near_db)
        return near >= max(_ARRIVE_COUNT, _ARRIVE_SHARE * heard)

    def _count(self, since: float, least_dbm: float) -> tuple[int, int]:
        """The readings that are as strong as that, and all."""
        readings = self._since(since)
        return len([dbm for dbm in readings if dbm >= least_dbm]), len(readings)

    def strength(self, now: float) -> float | None:
        """The second strongest of late, so that one reading decides nothing."""
        latest = sorted(self._since(now - _STRENGTH_S))
        return latest[-2] if len(latest) > 1 else None

    # What follows.

    def tick(self, now: float) -> None:
        if self.away is None:
            return
        still_s = now - self._moved_at - self.lag_s
        if self.blind:
            back = still_s >= _STILL_IF_BLIND_S
        else:
            back = still_s >= _STILL_S and self._near and self.strength(now) is not None
        if back:
            self.away = None

    def doubt(self, now: float) -> Doubt | None:
        away = self.away
        if now - self._moved_at < _STILL_S + self.lag_s:
            # They may be setting off, or only reaching for the keys. A tap needs stillness too.
            return Doubt(Why.MOVING, self._near and not away, away)
        if away is None and (self.level is None or self._is_learning(now)):
            return None
        if (strength := self.strength(now)) is None or self.level is None:
            return Doubt(Why.STRENGTH_UNKNOWN, True, away)
        stayed = self._has_stayed(now)
        if strength < in_the_room(self.level) - self._near_db - _FAR_DB:
            known = stayed or now - self._proven_at < _PROOF_S
            return Doubt(Away.WEAK, tap_helps=True) if known else Doubt(Why.FAR)
        return Doubt(Why.WEAKER, True, away) if away or not (self._near or stayed) else None

    def _is_learning(self, now: float) -> bool:
        return self._level.is_new and now - self._proven_at < _PROOF_S

    def _has_stayed(self, now: float) -> bool:
        """The wearer has not stirred since they were last shown to be near."""
        return self._stayed and self._walking and not self.away and now - self._felt_at <= _STALE_S

    def _since(self, start: float) -> list[float]:
        return [dbm for _, dbm in self._readings[bisect(self._readings, (start, inf)) :]]

    def _leave(self, why: Away) -> None:
        self.away, self._near, self._stayed = why, False, False
        self._proven_at, self._watched_at, self._still_dbm = -inf, inf, inf
        self._readings.clear()
