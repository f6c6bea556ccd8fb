"""Runs one device through the trust machine with nothing at stake: nothing is locked or saved."""

from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from heartauthd.common.events import Change
from heartauthd.common.vocabulary import Abilities, SavedState
from heartauthd.matching.observer import Step
from heartauthd.sensing import wording
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.sensing.senses import Senses
from heartauthd.trust import effects, events
from heartauthd.trust.callers import Caller
from heartauthd.trust.device.wear import Stage
from heartauthd.trust.machine import Machine

_DEVICE = "rehearsed"


class DryRun:
    """While `vouch_next` is set, the next wear of a recording counts as vouched for. A live
    device is followed from `since`, as if the password had been typed then."""

    def __init__(
        self,
        heart: HeartReader | None,
        can: Abilities,
        settings: events.Settings | None = None,
        template: events.TemplateLoaded | None = None,
        since: float | None = None,
    ) -> None:
        now, settings = since or 0.0, settings or events.Settings()
        standing = SavedState(password_time=-settings.password_s if since is None else since)
        self.machine, self.vouch_next = Machine(now, now, standing), True
        self._changes: list[Change] = []
        # The last thing that a prompt was told.
        self.answer: effects.ForPrompt | None = None
        bound = events.Bound(_DEVICE, can, template or events.TemplateLoaded(), blind=True)
        for event in (replace(settings, locks=False, bar=None), events.Saved(), bound):
            self.machine.handle(now, event)
        self.wearable = self.machine.wearables[_DEVICE]
        self.senses = Senses(self.wearable, heart, self.sense)

    def tell(self, now: float, event: events.TrustEvent) -> None:
        for effect in self.machine.handle(now, event):
            self.senses.obey(effect, now)
            if isinstance(effect, effects.ForPrompt):
                self.answer = effect
            if change := wording.change_of(effect, now, self.wearable.can):
                self._changes.append(change)

    def sense(self, now: float, sign: events.DeviceEvent) -> None:
        self.tell(now, events.FromDevice(_DEVICE, sign))

    def connect(self) -> None:
        """As a recording is: on a bonded link that streams."""
        self.sense(self.machine.now, events.Linked(bonded=True))
        self.sense(self.machine.now, events.Streaming(self.wearable.can))

    def vouch(self) -> None:
        """The password is typed."""
        self.tell(self.machine.now, events.Asked(0, events.Action.VOUCH, is_root=True))
        self.tell(self.machine.now, events.Gathered(0, Caller("", "", is_root=True), bar=None))

    def changes(self) -> list[Change]:
        """Those since the last call."""
        changes, self._changes = self._changes, []
        return changes

    def play(self, steps: Iterable[Step]) -> Iterator[Change]:
        """On the recording's clock. A gap in it is a lost link, and its end is no event."""
        if not self.wearable.linked:
            self.connect()
        for step in steps:
            self._play(step)
            changes = self.changes()
            if self.vouch_next and self.wearable.wear.stage is Stage.WORN:
                self.vouch_next = False
                self.vouch()
                changes += (replace(c, reason=wording.ASSUMED_VOUCH) for c in self.changes()[:1])
            yield from (replace(change, time=round(change.time, 2)) for change in changes)

    def _play(self, step: Step) -> None:
        second, now = step.second, step.second.end_s
        if now > self.machine.now:  # The last second can come twice.
            for time_s, dbm in () if second.rssi is None else second.rssi.tolist():
                self.sense(time_s, events.StrengthRead(dbm))
            if len(second.motion_g):
                self.senses.note(second.motion, now)
        self.senses.read(step, now)
