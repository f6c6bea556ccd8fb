"""What `Account` offered when it made decisions of its own. `moves` lends it these."""

from heartauthd.daemon import clock
from heartauthd.daemon.account import Account
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.earlier.facts import User
from heartauthd.earlier.supervisor import facts_of
from heartauthd.earlier.wear import Lockout
from heartauthd.trust import effects, events
from heartauthd.trust.callers import Caller


class OldAccount(Account):
    @property
    def lockout(self) -> Lockout:
        view = Lockout()
        view.__dict__ = vars(self.machine.ledger.lockout)
        return view

    credit = lockout

    @property
    def locks(self) -> bool:
        return self.machine.settings.locks

    @property
    def lock_owed(self) -> bool:
        return self.machine.locking.owed

    @property
    def guarded(self) -> bool:
        return self.machine.is_guarded

    @property
    def paused(self) -> bool:
        return self.machine.ledger.paused

    def password(self) -> bool:
        answers: list[effects.ForPrompt] = []
        self.prompts[0] = answers.append
        self.tell(events.Asked(0, events.Action.VOUCH, is_root=True))
        self.tell(events.Gathered(0, Caller(self.user, "", is_root=True), bar=None))
        return any(isinstance(each, effects.Grant) and not each.awaits_pulse for each in answers)

    def renew(self) -> None:
        self.tell(events.EnrolledByRoot("", at_the_machine=False))

    def facts(self) -> User:
        self.update()
        wearables = [facts_of(device, clock.now()) for device in self.devices.values()]
        return User(wearables, self.paused, self.lockout.lacking(clock.now()))

    def refusals(self) -> dict[BoundDevice, str | None]:
        self.update()
        ranked = ((self.devices[w.address], doubt) for w, doubt in self.machine.doubts())
        return {device: device.explain(doubt) if doubt else None for device, doubt in ranked}
