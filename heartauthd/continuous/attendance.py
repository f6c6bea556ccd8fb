"""One device's wear and presence together: what is shown of them, and when they call for a lock."""

import numpy as np

from heartauthd.common.config import Config
from heartauthd.common.events import Change
from heartauthd.common.vocabulary import State
from heartauthd.signals.gestures import Gestures
from heartauthd.signals.samples import Motion
from heartauthd.signals.steps import StepCounter
from heartauthd.trust.presence import Away, Presence
from heartauthd.trust.wear import Ending, Wear

_UNOBSERVED = (Ending.LINK, Ending.BROADCAST, Ending.SLEEP)
_FRESH_MOTION_S = 4.0
_USUAL_PACKET_S, _MOST_LAG_S = 1.05, 2.0


def new_presence(
    config: Config, level: float | None = None, away: Away | None = None, blind: bool = False
) -> Presence:
    settings = config.presence
    return Presence(settings.walking, settings.near_db, level, away, blind, settings.carried)


class Attendance:
    """`departures` counts the times that a wearer who had been trusted left."""

    def __init__(self, wear: Wear, presence: Presence) -> None:
        self.wear, self.presence = wear, presence
        self.gestures, self.steps = Gestures(), StepCounter()
        self.departures = 0
        self._counted = presence.departures
        self.shown_away = False

    def restart(self) -> None:
        """A new stream has a new clock."""
        self.gestures, self.steps = Gestures(), StepCounter()

    def motion(self, now: float, motion: Motion) -> bool:
        """Whether it completes a double tap."""
        tapped, lag_s = self.gestures.add(motion), motion.end_s - motion.start_s - _USUAL_PACKET_S
        self.presence.lag_s = min(max(self.presence.lag_s, lag_s), _MOST_LAG_S)
        if self.steps.add(motion):
            self.presence.stepped(now)
        elif self.gestures.walking:
            self.presence.moved(now)
        elif np.isfinite(motion.magnitude_g).any():
            self.presence.felt(now, self.gestures.stirring)
        return tapped

    def reading(self, now: float, dbm: float | None) -> None:
        """It counts only while the device streams: a silent one may be carried past the desk."""
        if now - self.wear.heard_at <= _FRESH_MOTION_S:
            self.presence.reading(now, dbm)

    def changes(self, now: float) -> list[Change]:
        """Those since the last call. Leaving shows as a lock, though the wear goes on."""
        wear, presence = self.wear, self.presence
        wear.tick(now)
        changes = wear.changes()
        if any(change.reason in _UNOBSERVED for change in changes):
            presence.lost()
        presence.tick(now)
        self.shown_away &= not changes
        left, self._counted = presence.departures > self._counted, presence.departures
        if left and presence.away and wear.guarded:
            self.departures += 1
            if not self.shown_away:
                changes.append(Change(now, State.LOCKED, presence.away.value, away=True))
            self.shown_away = True
        elif self.shown_away and not presence.away:
            changes.append(Change(now, wear.state, "the wearer is back"))
            self.shown_away = False
        return changes
