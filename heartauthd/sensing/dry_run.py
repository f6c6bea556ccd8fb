"""Runs one device through the trust machine with nothing at stake: nothing is locked or saved."""

import itertools
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from heartauthd import wording
from heartauthd.common import keyholder
from heartauthd.common.status import Change
from heartauthd.common.vocabulary import Abilities, SavedState
from heartauthd.matching.observer import Observer, Step
from heartauthd.sensing.device_reader import DeviceReader
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.signals.samples import Event, Sensor
from heartauthd.trust import effects, events
from heartauthd.trust.callers import Caller, Screens, Session
from heartauthd.trust.machine import Machine
from heartauthd.trust.reasons import Stage

_DEVICE, _USER = "dry run", "owner"
_SESSION = Session("1", _USER, remote=False, active=True, kind="user", type="wayland")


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
        now = since or 0.0
        settings = replace(settings or events.Settings(), locks=False, block_reason=None)
        too_long_ago = -settings.own.trust.password_hours * 3600
        saved = SavedState(password_time=too_long_ago if since is None else since)
        self.machine = Machine(now, now, saved)
        self.vouch_next = True
        # The last thing that a prompt was told.
        self.answer: effects.ForPrompt | None = None
        # For what stands in for a watch. A real one gets its orders through `reader`.
        self.on_order: Callable[[keyholder.Order], None] | None = None
        self._changes: list[Change] = []
        self._prompts = itertools.count()
        self._is_connected = False
        bound = events.Bound(_DEVICE, can, template or events.TemplateLoaded(), blind=True)
        for event in (settings, events.Saved(), bound):
            self.machine.handle(now, event)
        self.reader = DeviceReader(self.machine.device(_DEVICE), heart, self.sense)

    @property
    def now(self) -> float:
        return self.machine.now

    def tell(self, now: float, event: events.TrustEvent) -> None:
        for effect in self.machine.handle(now, event):
            if isinstance(effect, effects.ForPrompt):
                self.answer = effect
            elif isinstance(effect, effects.OrderWatch) and self.on_order:
                self.on_order(effect.order)
            elif change := wording.change_of(effect, now, self.reader.view.can):
                self._changes.append(change)
            else:
                self.reader.obey(effect, now)

    def sense(self, now: float, event: events.DeviceEvent) -> None:
        self.tell(now, events.FromDevice(_DEVICE, event))

    def connect(self) -> None:
        """As a recording is: on a bonded link that streams."""
        self._is_connected = True
        self.sense(self.now, events.Linked(bonded=True))
        self.sense(self.now, events.Streaming(self.reader.view.can))

    def vouch(self) -> None:
        """The password is typed, and wherever the device is now counts as the desk."""
        self.tell(self.now, events.DeskConfirmed())
        self._prompt(events.Action.VOUCH, "login", is_root=True)

    def ask(self, service: str = "swaylock", is_root: bool = False) -> str | None:
        """Someone presses Enter. Returns the refusal, if there is one at once."""
        self._prompt(events.Action.UNLOCK, service, is_root)
        return self.refusal

    def ask_approval(self, title: str, detail: str) -> None:
        """A site wants a passkey used."""
        number = self._next_prompt()
        self.tell(self.now, events.ApprovalAsked(number, title, detail, wait_s=30))
        self.tell(self.now, events.Gathered(number, block_reason=None))

    @property
    def refusal(self) -> str | None:
        """Why the last prompt has not been granted."""
        if isinstance(self.answer, effects.Grant):
            return None
        if isinstance(self.answer, effects.Refuse):
            return wording.words(self.answer.doubt)
        return "the wearer has not confirmed it"

    def _prompt(self, action: events.Action, service: str, is_root: bool) -> None:
        number = self._next_prompt()
        caller = Caller(_USER, service, is_root, session=_SESSION)
        self.tell(self.now, events.Asked(number, action, is_root, (service, "")))
        self.tell(self.now, events.Gathered(number, caller, Screens([_SESSION]), None, False))

    def _next_prompt(self) -> int:
        if self.answer:
            self.tell(self.now, events.HungUp(self.answer.prompt))
        return next(self._prompts)

    def changes(self) -> list[Change]:
        """Those since the last call."""
        changes = self._changes
        self._changes = []
        return changes

    def play(self, steps: Iterable[Step]) -> Iterator[Change]:
        """On the recording's clock. A gap in it is a lost link, and its end is no event."""
        if not self._is_connected:
            self.connect()
        for step in steps:
            self._play(step)
            changes = self.changes()
            if self.vouch_next and self.reader.view.stage is Stage.WORN:
                self.vouch_next = False
                self.vouch()
                changes += (replace(c, reason=wording.ASSUMED_VOUCH) for c in self.changes()[:1])
            yield from (replace(change, time=round(change.time, 2)) for change in changes)

    def _play(self, step: Step) -> None:
        second, now = step.second, step.second.end_s
        if now > self.now:  # The last second can come twice.
            for time_s, dbm in () if second.rssi is None else second.rssi.tolist():
                self.sense(time_s, events.StrengthRead(dbm))
            if len(second.motion_g):
                self.reader.note(second.motion, now)
        self.reader.read(step, now)


class HeartReplay(DryRun):
    """A dry run on a recording of a device whose wear is judged by its heart signal."""

    def __init__(
        self,
        heart: HeartReader,
        sensor: Sensor,
        settings: events.Settings,
        template: events.TemplateLoaded,
    ) -> None:
        super().__init__(heart, sensor.can, settings, template)
        self._observer = Observer(heart.method, sensor)

    def feed(self, event: Event) -> list[Change]:
        return list(self.play(self._observer.feed(event)))

    def finish(self) -> list[Change]:
        return list(self.play(self._observer.finish()))
