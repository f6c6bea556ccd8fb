"""A `Life` with a watch that keeps its own wear, and that a test can make misbehave."""

from heartauthd.common import keyholder
from heartauthd.common.keyholder import Proof, WearEnd
from heartauthd.trust import effects, events
from heartauthd.trust.events import Action, Gait
from tests.trust.life import DESK_DBM, LOCKER, Life

BANGLE = "bangle"


class WatchLife(Life):
    """`asked` is the request on its screen. While it is not `linked`, nothing reaches it."""

    def __init__(self, *others, **settings):
        self.number, self.worn, self.ended, self.key = 1, 1, WearEnd.RESTART, None
        self.linked, self.asked, self.buzzes = True, None, 0
        super().__init__(BANGLE, *others, **settings)

    def carry_out(self, effect):
        if not (isinstance(effect, effects.OrderWatch) and self.linked):
            return super().carry_out(effect)
        match effect.order:
            case keyholder.GiveKey(number, key) if number == self.number:
                self.key = key
            case keyholder.DropKey():
                self.key = None
            case keyholder.Challenge(Proof.APPROVE | Proof.PRESS):
                self.asked = effect.order
            case keyholder.Challenge(proof, nonce):
                return self.answer(proof, nonce)
            case keyholder.Withdraw(nonce) if self.asked and self.asked.nonce == nonce:
                self.asked = None
        return None

    def orders(self, kind):
        orders = (effect.order for effect in self.of_kind(effects.OrderWatch))
        return [order for order in orders if isinstance(order, kind)]

    def answer(self, proof, nonce):
        self.buzzes += bool(self.key) and proof is not Proof.CHECK
        is_signed = self.key and proof is not Proof.PRESS
        signed = keyholder.signature(self.key, proof, nonce) if is_signed else b""
        return events.FromDevice(BANGLE, events.WatchReported(keyholder.Answer(nonce, signed)))

    def press(self):
        if asked := self.asked:
            self.asked = None
            self.tell(self.answer(asked.proof, asked.nonce))

    def take_off(self, ending=WearEnd.TAKEN_OFF):
        self.number, self.key, self.asked, self.ended = 0, None, None, ending

    def put_on(self):
        self.worn += not self.number
        self.number = self.worn

    def live(self, seconds, dbm=DESK_DBM, gait=Gait.STILL):
        """The strength is read four times a second."""
        for _ in range(seconds):
            super().live(1, dbm, gait, only=self.devices[1:])
            if self.linked:
                report = events.WatchReported(keyholder.WearReport(self.number, self.ended))
                self.sense(BANGLE, report, events.Moved(gait), *[events.StrengthRead(dbm)] * 4)

    def link(self, up):
        self.linked, self.asked = up, None
        shown = (events.Linked(bonded=False), events.Streaming(self.state.wearables[BANGLE].can))
        self.sense(BANGLE, *(shown if up else (events.Streaming(None), events.Unlinked())))

    def away_for(self, seconds):
        self.link(False)
        self.wait(seconds)
        self.link(True)

    def finish(self, number, dbm=DESK_DBM):
        """As `outcome`, when it has been waited for."""
        while not isinstance(self.answers.get(number), effects.Grant | effects.Refuse):
            self.live(1, dbm)
        return self.outcome(number)

    def unlock(self, caller=LOCKER, press=False, action=Action.UNLOCK, dbm=DESK_DBM, **asked):
        number = self.begin(action, caller, **asked)
        if press:
            self.press()
        return self.finish(number, dbm)
