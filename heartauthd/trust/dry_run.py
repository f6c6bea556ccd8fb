"""Plays a recording through the trust model, on the recording's clock, with nothing at stake."""

from collections.abc import Iterable, Iterator

from heartauthd.results import Change
from heartauthd.trust.observer import Step
from heartauthd.trust.tracker import Tracker
from heartauthd.trust.wear import Powers
from heartauthd.vocabulary import State


class DryRun:
    """The link counts as bonded. A gap in the recording is a lost link; its end is no event."""

    def __init__(self, tracker: Tracker) -> None:
        self.now = 0.0
        self.vouch_next = True
        self.tracker = tracker
        tracker.wear.powers = Powers(strong=tracker.enrolled is not None, resumable=True)

    def play(self, steps: Iterable[Step]) -> Iterator[Change]:
        tracker = self.tracker
        for step in steps:
            self.now = step.second.end_s
            tracker.step(step, self.now)
            if self.vouch_next and tracker.wear.state is State.WORN:
                self.vouch_next = not tracker.vouch(
                    self.now, "the first wear of a recording counts as vouched"
                )
            for change in tracker.wear.changes():
                yield Change(round(change.time, 2), change.state, change.reason)
