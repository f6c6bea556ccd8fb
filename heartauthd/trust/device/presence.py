"""Whether one device's wearer is at this machine.

Someone who has not moved has not left. Someone who has walked must show that they are back.
The strength is the RSSI. docs/presence.md states each rule in words.
"""

from bisect import bisect, insort
from math import inf

from heartauthd.common.settings import PresenceTable
from heartauthd.trust.device.desk_level import DeskLevel, in_the_room
from heartauthd.trust.events import Gait
from heartauthd.trust.reasons import Away, Doubt, Why

# The signal becomes near when this share of the readings is, and stays so while a few are.
_ARRIVE_S, _ARRIVE_SHARE, _ARRIVE_COUNT = 12.0, 0.4, 5
_REMAIN_S, _REMAIN_COUNT = 12.0, 2
_STRENGTH_S = 5.0
# It has fallen when, over this time, no more than this share is within `near_db` and `_FALL_DB`.
_FALL_S, _FALL_SHARE = 30.0, 0.2
_FALL_IF_WALKING_S, _FALL_IF_WALKING_SHARE = 6.0, 0.05
_FALL_DB = 5.0
# So much beyond `near_db`, it is too weak even for a tap.
_FAR_DB = 10.0
# To be back, a wearer must have stopped swaying for this long.
_STILL_S, _STILL_IF_BLIND_S = 2.0, 5.0
# Steps after this long a rest are a new walk, and a fall this soon after steps is a walk's.
_NEW_WALK_S, _WALK_COUNTS_S = 8.0, 30.0
# With no word from the accelerometer, a password or a tap shows the wearer here for this long.
_PROOF_S = 60.0
# A longer silence of the accelerometer, or between readings, is a gap.
_GAP_S = 5.0
# A gap in the link leaves fewer readings, so a fall must then be seen for this long.
_FALL_AFTER_GAP_S = 3.0


class Readings:
    """The signal's strength of late, in dBm."""

    def __init__(self) -> None:
        self._readings: list[tuple[float, float]] = []
        # Readings from before the wearer last left, or swayed while away, do not bring them back.
        self._discarded: list[tuple[float, float]] = []

    def add(self, now: float, dbm: float) -> None:
        insort(self._readings, (now, dbm))
        del self._readings[: bisect(self._readings, (now - _FALL_S, inf))]

    def discard(self) -> None:
        self._discarded = sorted(self._discarded + self._readings)[-_ARRIVE_COUNT:]
        self._readings = []

    def since(self, start: float) -> list[float]:
        return [dbm for _, dbm in self._readings[bisect(self._readings, (start, inf)) :]]

    def count(self, start: float, min_dbm: float) -> tuple[int, int]:
        """The readings that are as strong as that, and all."""
        readings = self.since(start)
        return len([dbm for dbm in readings if dbm >= min_dbm]), len(readings)

    def strength(self, now: float, even_if_moving: bool = False) -> float | None:
        """The second strongest of late, so that one reading decides nothing."""
        latest = self.since(now - _STRENGTH_S)
        if even_if_moving and len(latest) < 2:
            latest += [dbm for at, dbm in self._discarded[-2:] if at > now - _STRENGTH_S]
        return sorted(latest)[-2] if len(latest) > 1 else None


class Presence:
    """`level` is the signal's strength at the desk, in dBm.

    A recording with no strength is played `blind`. Its wearer is back as soon as they are still.
    """

    def __init__(
        self,
        settings: PresenceTable | None = None,
        level: float | None = None,
        away: Away | None = None,
        blind: bool = False,
    ) -> None:
        self.settings = settings or PresenceTable()
        self.away = away
        self.blind = blind
        # The reasons to lock that have not been reported yet.
        self.departures = 0
        # Between packets of motion that come this much later than usual, silence is not stillness.
        self.lag_s = 0.0
        self._level = DeskLevel(level)
        self._readings = Readings()
        # When the accelerometer last showed steps, swaying, any motion, and anything at all.
        self._stepped_at = -inf
        self._swayed_at = -inf
        self._stirred_at = -inf
        self._felt_at = -inf
        # When the strength was last read, and when that began again after a gap.
        self._read_at = -inf
        self._gap_at = -inf
        # When a password or a tap last showed the wearer here, unless they have left since.
        self._proven_at = -inf
        self._is_near = False
        # The wearer was seen near, and has not stirred since. The signal was then this strong.
        self._is_settled = False
        self._settled_dbm = inf
        # Since when the signal has been watched for a fall. It must have been near first.
        self._watched_since = inf
        self._fallen_s = 0.0

    @property
    def level(self) -> float | None:
        return self._level.dbm

    def strength(self, now: float) -> float | None:
        return self._readings.strength(now)

    # What the accelerometer says.

    def motion(self, now: float, gait: Gait, lag_s: float) -> None:
        self.lag_s = max(self.lag_s, lag_s)
        if gait is Gait.STEPPING:
            self.stepped(now)
        elif gait is Gait.SWAYING:
            self.swayed(now)
        else:
            self.felt(now, stirring=gait is Gait.STIRRING)

    def stepped(self, now: float) -> None:
        if not self.settings.walking:
            return
        is_new_walk = now - self._stepped_at > _NEW_WALK_S
        self._stepped_at = now
        self.felt(now, stirring=True)
        is_watched = self._watched_since < inf and self.strength(now) is not None
        if self.settings.carried and is_watched and not self.away:
            return  # The machine may be going along, so only a fall of the signal tells.
        if is_new_walk or self.away is not Away.WALKED:
            self.departures += 1
        self.mark_away(Away.WALKED)
        self._swayed_at = now

    def swayed(self, now: float) -> None:
        self.felt(now, stirring=True)
        if self.settings.walking and not self.settings.carried:
            self._swayed_at = now
            if self.away:
                self._readings.discard()

    def felt(self, now: float, stirring: bool) -> None:
        """`stirring`: moving for long enough to be going somewhere."""
        if stirring or now - self._felt_at > _GAP_S:
            self._is_settled = False
            self._stirred_at = now
        self._felt_at = now

    # What else is known of the wearer.

    def mark_away(self, why: Away) -> None:
        """The wearer has left, or nothing was seen of them for long enough to have done so."""
        self.away = why
        self._is_near = False
        self._is_settled = False
        self._settled_dbm = inf
        self._proven_at = -inf
        self._watched_since = inf
        self._readings.discard()
        self._level.stop_confirming()

    def confirmed(self, now: float) -> None:
        """Root, or a trusted wearer's tap, says that this is the desk. Learn what it is like."""
        self._level.confirm()
        self._arrive(now)

    def password_typed(self, now: float) -> None:
        """For a device that `is_at_the_desk`."""
        self._level.password_typed()
        self._arrive(now)

    def _arrive(self, now: float) -> None:
        self.away = None
        self._is_near = True
        self._is_settled = True
        self._settled_dbm = inf
        self._proven_at = now
        self._watched_since = inf if self.strength(now) is None else now + _STRENGTH_S

    def unlocked(self, now: float) -> None:
        """Anyone may have pressed the key, so this can only make the level stricter."""
        strength = self.strength(now)
        if strength is not None:
            self._level.tighten(strength, self.settings.near_db)

    def forget_level(self) -> None:
        self._level = DeskLevel(None)

    # What the signal says.

    def reading(self, now: float, dbm: float | None) -> None:
        """None if the device streams, and its strength could not be read."""
        if now - self._read_at > _GAP_S:  # They must be seen near anew. A fall goes on.
            self._is_near = False
            self._gap_at = now
            self._read_at = now
        self._fallen_s += min(now - self._read_at, 1.0)
        self._read_at = now
        if dbm is not None:
            self._readings.add(now, dbm)
            self._learn(now, dbm)
        if self.level is None or (self._level.is_new and now - self._proven_at < _FALL_S):
            self._fallen_s = 0.0
            return
        self._follow_nearness(now, self.level)
        if not self._follow_fall(now, self.level):
            self._fallen_s = 0.0

    def _learn(self, now: float, dbm: float) -> None:
        has_stayed_since_proof = self._proven_at > -inf and self._has_stayed(now)
        if self._is_just_proven(now) or has_stayed_since_proof:
            self._level.learn(now, dbm, self.settings.near_db)
        else:
            self._level.interrupt()

    def _follow_nearness(self, now: float, level: float) -> None:
        near_dbm = level - self.settings.near_db
        if self._has_arrived(now - _ARRIVE_S, near_dbm):
            self._is_near = True
            if not self._is_settled:
                still_since = max(self._stirred_at, now - _ARRIVE_S)
                self._is_settled = self._has_arrived(still_since, near_dbm)
            return
        near, _ = self._readings.count(now - _REMAIN_S, near_dbm)
        if near < _REMAIN_COUNT:
            self._is_near = False

    def _has_arrived(self, since: float, near_dbm: float) -> bool:
        near, heard = self._readings.count(max(since, self._gap_at - _GAP_S), near_dbm)
        return near >= max(_ARRIVE_COUNT, _ARRIVE_SHARE * heard)

    def _follow_fall(self, now: float, level: float) -> bool:
        """Returns whether the signal has fallen."""
        if self.away:
            return False
        if self._is_near:
            self._watched_since = min(self._watched_since, now)
        if self._has_stayed(now):  # Whatever the signal does, it is what it is like here.
            latest = self._readings.since(now - _REMAIN_S)
            self._settled_dbm = max(latest, default=self._settled_dbm)
            return False
        is_walking = now - self._stepped_at < _WALK_COUNTS_S
        since = now - (_FALL_IF_WALKING_S if is_walking else _FALL_S)
        max_share = _FALL_IF_WALKING_SHARE if is_walking else _FALL_SHARE
        usual_dbm = min(in_the_room(level), self._settled_dbm)
        strong, heard = self._readings.count(since, usual_dbm - self.settings.near_db - _FALL_DB)
        has_fallen = since >= self._watched_since and strong <= max_share * heard
        if has_fallen and (self._gap_at <= since or self._fallen_s >= _FALL_AFTER_GAP_S):
            self.departures += 1
            self.mark_away(Away.WALKED if is_walking else Away.WEAK)
        return has_fallen

    def tick(self, now: float) -> None:
        if self.away is None:
            return
        still_s = now - self._swayed_at - self.lag_s
        if self.blind:
            is_back = still_s >= _STILL_IF_BLIND_S
        else:
            is_back = still_s >= _STILL_S and self._is_near and self.strength(now) is not None
        if is_back:
            self.away = None

    # What follows. None of these changes anything.

    def doubt(self, now: float) -> Doubt | None:
        """What stands against an unlock."""
        away, level, strength = self.away, self.level, self.strength(now)
        if now - self._swayed_at < _STILL_S + self.lag_s:
            # They may be setting off, or only reaching for the keys. A tap needs stillness too.
            return Doubt(Why.MOVING, self._is_near and not away, away)
        is_learning = self._level.is_new and self._is_just_proven(now)
        if away is None and (level is None or is_learning):
            return None
        if strength is None or level is None:
            return Doubt(Why.STRENGTH_UNKNOWN, True, away)
        has_stayed = self._has_stayed(now)
        if strength < in_the_room(level) - self.settings.near_db - _FAR_DB:
            if has_stayed or self._is_just_proven(now):
                return Doubt(Away.WEAK, tap_helps=True)
            return Doubt(Why.FAR)
        if away or not (self._is_near or has_stayed):
            return Doubt(Why.WEAKER, True, away)
        return None

    def can_read_strength(self, now: float) -> bool:
        return self._readings.strength(now, even_if_moving=True) is not None

    def is_at_the_desk(self, now: float) -> bool:
        """Whether a password may count for this device. With an adapter that has never given the
        strength, being in range has to do."""
        if self.blind:
            return True
        if self._level.may_move_anywhere and self._is_just_proven(now):
            return True
        strength = self._readings.strength(now, even_if_moving=True)
        if strength is None:
            return self.level is None
        return strength >= self._level.weakest_at_the_desk(self.settings.near_db)

    def seems_elsewhere(self, now: float) -> bool:
        return self.can_read_strength(now) and not self.is_at_the_desk(now)

    def _is_just_proven(self, now: float) -> bool:
        return now - self._proven_at < _PROOF_S

    def _has_stayed(self, now: float) -> bool:
        """The wearer has not stirred since they were last shown to be near."""
        is_felt = self.settings.walking and now - self._felt_at <= _GAP_S
        return self._is_settled and is_felt and not self.away
