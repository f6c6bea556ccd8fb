"""Plays a recording through the trust model, on the recording's clock, with nothing at stake."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from heartauthd.common.events import Change
from heartauthd.common.vocabulary import State
from heartauthd.continuous.attendance import Attendance
from heartauthd.continuous.tracker import Tracker
from heartauthd.matching.observer import Step
from heartauthd.signals.samples import Floats, Motion
from heartauthd.trust.presence import Presence
from heartauthd.trust.wear import Powers


class DryRun:
    """The link counts as bonded. A gap in the recording is a lost link; its end is no event."""

    def __init__(self, tracker: Tracker, presence: Presence | None = None) -> None:
        self.now = 0.0
        self.vouch_next = True
        self.tracker = tracker
        self.attendance = Attendance(tracker.wear, presence or Presence(blind=True))
        tracker.wear.powers = Powers(strong=tracker.enrolled is not None, resumable=True)

    def play(self, steps: Iterable[Step]) -> Iterator[Change]:
        tracker, attendance = self.tracker, self.attendance
        for step in steps:
            second, is_new = step.second, step.second.end_s > self.now
            self.now = second.end_s
            tracker.step(step, self.now)
            if is_new and len(second.motion_g):
                motion = Motion(second.start_s, second.motion_rate_hz, second.motion_g)
                attendance.motion(self.now, motion)
            if is_new and second.rssi is not None:
                self._hear(second.rssi)
            if self.vouch_next and tracker.wear.state is State.WORN:
                self.vouch_next = not tracker.vouch(
                    self.now, "the first wear of a recording counts as vouched"
                )
                attendance.presence.confirmed(self.now)
            for change in attendance.changes(self.now):
                yield replace(change, time=round(change.time, 2))

    def _hear(self, readings: Floats) -> None:
        presence = self.attendance.presence
        if presence.blind and len(readings):
            presence.blind = False
            if not (self.vouch_next or presence.away):  # The column starts late.
                presence.confirmed(self.now)
        for time_s, dbm in readings.tolist():
            self.attendance.reading(time_s, dbm)
        self.attendance.reading(self.now, None)
