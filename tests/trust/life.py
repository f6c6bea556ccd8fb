"""A user's trust machine on a fake clock, with the daemon's part played at once."""

import itertools
from collections import deque

from msgspec.structs import replace

from heartauthd.common.settings import OwnTables
from heartauthd.common.vocabulary import Abilities, Decision, Kind, SavedState
from heartauthd.trust import effects, events
from heartauthd.trust.callers import Caller, Screens, Session
from heartauthd.trust.events import Action, Gait
from heartauthd.trust.machine import Machine

HOUR, DAY, DATE, DESK_DBM = 3600, 86400, 1_800_000_000, -55
DESK = Session("1", "alice", remote=False, active=True, kind="user", type="wayland", locked=False)
LOCKER = Caller("alice", "swaylock", is_root=False, session=DESK)
SUDO = Caller("alice", "sudo", is_root=True, session=DESK)
DEVICES = {
    "strap": (Abilities(), events.TemplateLoaded(strong=True, lasting=True)),
    "armband": (Abilities(), events.TemplateLoaded()),
    "bangle": (Abilities(keeps_wear=True), events.TemplateLoaded()),
    "watch": (Abilities.of(waveform=False, motion=False), events.TemplateLoaded()),
}


def changed(settings, **changes):
    """Each setting goes to the table that has it."""
    if "password_s" in changes:
        changes["password_hours"] = changes.pop("password_s") / HOUR
    tables = {}
    for name in OwnTables.__struct_fields__:
        table = getattr(settings.own, name)
        own = {key: changes.pop(key) for key in table.__struct_fields__ if key in changes}
        tables[name] = replace(table, **own)
    return replace(settings, own=OwnTables(**tables), **changes)


class Life:
    """`done` holds every effect so far. `heart` is what a second factor's match will say."""

    def __init__(self, *devices, stored=None, **settings):
        self.now, self.epoch, self.devices = 1000.0, DATE, devices
        self.settings = changed(events.Settings(locks=True), **settings)
        self.boot = "first"
        self.stored = stored or SavedState(password_time=self.date)
        self.templates = {name: DEVICES[name][1] for name in devices}
        self.done, self.answers, self._facts, self.numbers = [], {}, {}, itertools.count(1)
        self.disk_works = self.logind_works = self.reports_locks = True
        self.is_locked, self.locks, self.block_reason, self.heart = False, 0, None, Decision.MATCH
        self.restart()

    @property
    def date(self):
        return self.epoch + self.now

    @property
    def state(self):
        return self.machine._state

    @property
    def view(self):
        return self.machine.view()

    def restart(self):
        self.machine = Machine(self.now, self.date, self.stored, boot=self.boot)
        self.tell(self.settings)
        for name in self.devices:
            can = DEVICES[name][0]
            self.tell(events.Bound(name, can, self.templates[name], DESK_DBM))
            self.sense(name, events.Linked(bonded=True), events.Streaming(can))

    def configure(self, **changes):
        self.settings = changed(self.settings, **changes)
        self.tell(self.settings)

    def tell(self, event):
        waiting = deque([event])
        while waiting:
            for effect in self.machine.handle(self.now, waiting.popleft()):
                self.done.append(effect)
                waiting += filter(None, [self.carry_out(effect)])

    def carry_out(self, effect):
        """What comes of it."""
        match effect:
            case effects.Save(saved) if self.disk_works:
                self.stored = saved
                return events.Saved()
            case effects.Gather(prompt):
                return self._facts.pop(prompt)
            case effects.ForPrompt(prompt):
                self.answers[prompt] = effect
            case effects.Judge(address, prompt):
                return events.FromDevice(address, events.Judged(prompt, self.heart))
            case effects.Learn(address, day):
                self.templates[address] = replace(self.templates[address], day=day)
                return events.FromDevice(address, self.templates[address])
            case effects.LockSessions() if self.logind_works:
                were_open = frozenset([] if self.is_locked else [DESK.id])
                self.machine.handle(self.now, events.LockSeen(DESK.id))
                self.is_locked, self.locks = self.reports_locks, self.locks + 1
                return events.LockSent(were_open)
            case effects.LockSessions():
                return events.LockSent(None)
            case effects.LookAtSessions():
                sessions = [Session(**vars(DESK) | {"locked": self.is_locked})]
                return events.SessionsSeen(
                    sessions if self.logind_works else None, self.block_reason
                )
            case effects.OpenSession():
                self.is_locked = False
        return None

    def sense(self, name, *shown):
        for event in shown:
            self.tell(events.FromDevice(name, event))

    def wait(self, seconds):
        """With no word from any device."""
        self.now += seconds
        self.tell(events.Tick(self.date))

    def live(self, seconds, dbm=DESK_DBM, gait=Gait.STILL, only=None):
        """With `dbm` as False, nothing at all is said of the strength."""
        for _ in range(seconds):
            self.now += 1
            for name in self.devices if only is None else only:
                if name == "watch":
                    self.sense(name, events.RateReported(70))
                else:
                    self.sense(name, events.Heard(), events.PulseSeen(), events.Moved(gait))
                if dbm is not False:
                    self.sense(name, events.StrengthRead(dbm))
        self.wait(0)

    def wear_for(self, seconds, dbm=DESK_DBM):
        """As `live`, with as few events as keep the wears going."""
        for _ in range(int(seconds / 12)):
            self.now += 12
            for name in self.devices:
                self.sense(name, events.PulseSeen())
        self.live(6, dbm)

    def begin(self, action, caller=LOCKER, **asked):
        """The number of a new prompt."""
        number = next(self.numbers)
        self._facts[number] = events.Gathered(
            number, caller, Screens([DESK]), self.block_reason, False
        )
        self.tell(events.Asked(number, action, caller.is_root, (caller.service, "7"), **asked))
        return number

    def begin_approval(self, site="example.org", wait_s=30):
        number = next(self.numbers)
        self._facts[number] = events.Gathered(number, block_reason=self.block_reason)
        self.tell(events.ApprovalAsked(number, site, "Sign in", wait_s))
        return number

    def outcome(self, number):
        """None if it was granted, or else the reason."""
        answer = self.answers.get(number)
        assert isinstance(answer, effects.Grant | effects.Refuse), answer
        return answer.doubt.reason if isinstance(answer, effects.Refuse) else None

    def ask(self, action=Action.UNLOCK, caller=LOCKER, tap=False, **asked):
        """The first answer, or with `tap` the answer to a tap that was asked for."""
        number = self.begin(action, caller, **asked)
        if tap and isinstance(self.answers[number], effects.AskForTap):
            self.sense(self.devices[0], events.Tapped())
        answer = self.answers[number]
        self.tell(events.HungUp(number))
        del self.answers[number]
        return answer

    def why(self, action=Action.UNLOCK, caller=LOCKER, **asked):
        """None if it is granted, or else the reason, or the effect's own type."""
        answer = self.ask(action, caller, **asked)
        if isinstance(answer, effects.Refuse):
            return answer.doubt.reason
        return None if isinstance(answer, effects.Grant) else type(answer)

    def password(self):
        return self.why(Action.VOUCH, SUDO)

    def at_work(self):
        """From putting the devices on until the desk's level has been learned."""
        self.live(2)
        assert self.password() is None
        self.live(12)
        return self

    def match(self, matched, name="strap", reseated=True):
        """Whether the machine wanted one tried."""
        self.sense(name, events.CleanBeats(reseated=reseated))
        tried = self.state.wearables[name].wear.attempt is not None
        self.sense(name, events.MatchEnded(matched))
        return tried

    def heart_changes(self, name, seconds=6):
        """So much ECG is plainly unlike the wear's reference."""
        self.sense(name, events.Compared(Kind.ECG, -5, seconds, self.now - 2, self.now, 40))

    def of_kind(self, kind):
        return [effect for effect in self.done if isinstance(effect, kind)]
