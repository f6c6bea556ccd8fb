"""A watch that keeps track of its own wear. Its trust is a key, and not a heart match.

The watch numbers each unbroken wear, and erases its key when that ends. Here the wear still ends
when the link does, and so locks. But the key is kept, and the watch is trusted again as soon as it
proves that it still has it. Every other ending erases the key at both ends.
"""

from collections.abc import Collection, Iterator
from math import inf

from heartauthd.common.vocabulary import Abilities
from heartauthd.trust import effects, events
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.wear import Stage, Wear
from heartauthd.trust.device.wear_key import Demand, WearKey
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.effects import Effect
from heartauthd.trust.reasons import Ending, Proof, Reason, Why

# A vouch needs a live pulse this near to it, before or after.
PULSE_AROUND_VOUCH_S = 60.0
ANSWER_S = 2.0
# A table can pass the watch's test for skin. A resting wrist's signal can look as lifeless, but
# not for this long without a movement.
_LIFELESS_S = 90.0
# For this long after a wear, a pulse that is found may still be from its signal.
_LATE_PULSE_S = 5.0
# Those who make demands and are no prompt.
_ITSELF, _ON_RETURN = "itself", "on return"


class KeyedWatch(Wearable):
    def __init__(self, address: str, can: Abilities, wear: Wear, presence: Presence) -> None:
        super().__init__(address, can, wear, presence)
        self.key = WearKey()
        # The watch's number for its wear, and for one that was found to be on no living wrist.
        self._number = self._lifeless_number = 0
        self._changed_at = -inf
        # When a password was typed that has not led to a key yet.
        self._vouched_at = -inf
        # Whether it has shown the newest key on this link.
        self._is_proven = False
        self._orders: list[Effect] = []

    def sense(self, now: float, sign: events.DeviceEvent) -> Effect | None:
        self._tick(now)
        match sign:
            case events.WristReported(number, last_ending):
                self._reported(now, number, last_ending)
            case events.Answered(nonce, signature):
                if self.key.check(now, nonce, signature) is False:
                    self._end(now, Ending.WRONG_ANSWER)
            case events.PulseSeen():
                if now - self._changed_at >= _LATE_PULSE_S:
                    self.pulse_at, self._lifeless_number = now, 0
            case events.Heard(lifeless_s) if lifeless_s >= _LIFELESS_S and self.wear.ongoing:
                self._lifeless_number = self._number
                self._end(now, Ending.PULSE)
            case events.WearBroken(Ending.BOND):
                self._end(now, Ending.BOND)
            case events.Linked():  # It may have been restarted within the grace.
                self._is_proven = False
                return super().sense(now, sign)
            case events.Heard() | events.WearBroken() | events.Tapped() | events.CleanBeats():
                pass  # Its signal is too poor to speak for or against the wearer.
            case _:
                return super().sense(now, sign)
        return None

    def _allow_matches(self) -> None:
        self.wear.strong = self.wear.resumable = False

    def _reported(self, now: float, number: int, last_ending: Ending) -> None:
        if number != self._number:
            if self._number:
                self._changed_at = now
                self._end(now, last_ending)
            self._number, self.pulse_at = number, -inf
        self._heard(now)
        if not number:
            self.wear.end(now, last_ending)
        elif number != self._lifeless_number:
            self.wear.pulse(now, Why.ON_WRIST)

    def _end(self, now: float, ending: Ending) -> None:
        self.wear.end(now, ending)
        self._vouched_at = -inf
        self._erase()

    def revoke(self, now: float) -> bool:
        held = super().revoke(now) or bool(self.key.keys)
        self._end(now, Ending.REMOVED)
        return held

    def _erase(self) -> None:
        if self.key.keys:
            self._orders.append(effects.DropKey(self.address))
        self.key.erase()

    # The key.

    def vouch(self, now: float) -> bool:
        """Returns whether the watch is left without trust until it shows a pulse."""
        self._vouched_at = now
        awaits = not self.key.keys and now - self.pulse_at > PULSE_AROUND_VOUCH_S
        self.wear.arm(now, Why.AWAITING_PULSE if awaits else Why.CHECKING_KEY)
        if awaits:
            self._orders.append(effects.AskForRest(self.address, PULSE_AROUND_VOUCH_S / 4))
        return awaits

    def news(self, now: float) -> Iterator[Effect]:
        self._tick(now)
        if self.wear.lockout.is_stale(now):
            self._vouched_at = -inf
            self._erase()
        if self.wear.ongoing and self.streaming and self.bonded:
            self._follow_key(now)
        if self.wear.reason is Why.AWAITING_PULSE and not (self.key.keys or self._awaits(now)):
            self.wear.reason = Why.NO_PULSE_AT_VOUCH
        yield from super().news(now)

    def _awaits(self, now: float) -> bool:
        return now - self._vouched_at <= PULSE_AROUND_VOUCH_S

    def _follow_key(self, now: float) -> None:
        wear, key = self.wear, self.key
        if self._awaits(now) and self.pulse_at >= self._vouched_at - PULSE_AROUND_VOUCH_S:
            self._vouched_at = -inf
            self._orders.append(effects.GiveKey(self.address, self._number, key.renew()))
            key.demands.pop((_ITSELF, Proof.CHECK), None)
        is_due = key.is_new or not self._is_proven or wear.stage is not Stage.TRUSTED
        may_be_trusted = key.keys and is_due and not wear.lockout.why_password(now)
        if may_be_trusted and self.demand(now, _ITSELF, Proof.CHECK).answered:
            (wear.vouch if key.is_new else wear.prove)(now)
            key.is_new, self._is_proven = False, True

    def demand(
        self, now: float, asker: object, proof: Proof, service: str = "", wait_s: float = ANSWER_S
    ) -> Demand:
        """Challenge the watch, or see how that stands. An outcome is given out once."""
        if not (demand := self.key.demands.get((asker, proof))):
            demand = self.key.demand(asker, proof, now + wait_s)
            rivals = [d for d in self.key.demands.values() if d.proof is proof is Proof.APPROVE]
            if len(rivals) > 1:  # The wearer could not tell which of them a press is for.
                for rival in rivals:
                    rival.answered, rival.failed = False, Why.TWO_REQUESTS
            else:
                challenge = effects.Challenge(self.address, proof, demand.nonce, service, wait_s)
                self._orders.append(challenge)
        if now > demand.due and not demand.failed:
            why = Why.NO_PRESS if proof is Proof.APPROVE else Why.NO_ANSWER
            demand.answered, demand.failed = False, why
        if demand.answered or demand.failed:
            self._release(asker, proof)
        return demand

    def has_approved(self, asker: object) -> bool:
        demand = self.key.demands.get((asker, Proof.APPROVE))
        return bool(demand and demand.answered)

    def proves_return(self, now: float) -> bool:
        """For an unlock with no prompt. It is asked again and again."""
        return self.demand(now, _ON_RETURN, Proof.UNLOCK).answered

    def orders(self, now: float, prompts: Collection[object]) -> Iterator[Effect]:
        """What the watch must be told. Demands go with their prompt, and with the link."""
        for (asker, proof), demand in list(self.key.demands.items()):
            is_wanted = now <= demand.due if asker in (_ITSELF, _ON_RETURN) else asker in prompts
            if not (is_wanted and self.streaming):
                self._release(asker, proof)
        orders, self._orders = self._orders, []
        yield from orders

    def _release(self, asker: object, proof: Proof) -> None:
        demand = self.key.demands.pop((asker, proof))
        if proof is Proof.APPROVE and not demand.answered:
            self._orders.append(effects.Withdraw(self.address, demand.nonce))

    # What stands against it.

    def why_password(self, now: float) -> Reason | None:
        why = self.wear.why_password(now)
        if why is not Why.NOT_VOUCHED:
            return why
        if self.key.keys or self._awaits(now):
            return None
        return Why.NO_PULSE_AT_VOUCH if self.wear.reason is Why.NO_PULSE_AT_VOUCH else why

    def absence(self) -> Reason | None:
        """It never rests."""
        return Why.STARTING if self.linked and not self.streaming else super().absence()

    def not_worn(self, now: float) -> Reason | None:
        """The key shows that this wear has had a pulse."""
        why = super().not_worn(now)
        return None if why is Why.NO_CLEAR_PULSE and self.wear.stage is Stage.TRUSTED else why

    def not_trusted(self, now: float) -> Reason | None:
        if (why := self.not_worn(now)) not in (None, Why.NO_CLEAR_PULSE):
            return why
        if self.wear.stage is Stage.TRUSTED:
            return None
        return self.why_password(now) or (Why.CHECKING_KEY if self.key.keys else Why.AWAITING_PULSE)
