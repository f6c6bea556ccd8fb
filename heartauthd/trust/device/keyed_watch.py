"""A watch that keeps track of its own wear. Its trust is a key, and not a heart match.

The watch numbers each unbroken wear in which it sees life, and erases its key when that ends. Here
the wear still ends when the link does, and so locks. But the key is kept, and the watch is trusted
again as soon as it proves that it still has it. Every other ending erases the key at both ends.
"""

import hmac
import secrets
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from math import inf

from heartauthd.common import keyholder
from heartauthd.common.keyholder import Proof, WearEnd
from heartauthd.trust import effects, events
from heartauthd.trust.device.wearable import Wearable
from heartauthd.trust.effects import Effect
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import UNOBSERVED, Ending, Reason, Stage, Why

ANSWER_S = 2.0
# A watch that has just been put on takes up to this long to see life, and one that a phone has
# takes up to this long to come over.
_FINDING_LIFE_S, _LEAVING_PHONE_S = 8.0, 60.0
# After an unlock, the watch offers to lock for this long, and shows no request meanwhile.
_LOCK_OFFER_S = 9.75
# The watch keeps its key this much longer than we do, since its clock may run fast.
_CLOCK_MARGIN_S = 300.0
_NONCE_BYTES = 12
# A challenge is made for a prompt, by its number, or for one of these.
_CHECK, ON_RETURN = "check", "return"
Asker = int | str
_ENDINGS = {
    WearEnd.TAKEN_OFF: Ending.TAKEN_OFF,
    WearEnd.NO_PULSE: Ending.PULSE,
    WearEnd.CHARGER: Ending.CHARGER,
    WearEnd.BUTTON: Ending.BUTTON,
    WearEnd.RESTART: Ending.RESTART,
    WearEnd.STALLED: Ending.STALLED,
    WearEnd.SENSOR_STOPPED: Ending.SENSOR_STOPPED,
    WearEnd.CONSOLE_OPENED: Ending.CONSOLE_OPENED,
}


@dataclass(frozen=True)
class WearKey:
    """It lives only in memory, and no longer than the password that gave it."""

    password_at: float
    expires_at: float
    secret: bytes = field(repr=False)


class ChallengeState(Enum):
    OPEN = auto()
    ANSWERED = auto()
    FAILED = auto()


@dataclass
class PendingChallenge:
    """`keys` are those that the watch may have held when it was challenged."""

    proof: Proof
    nonce: str
    due: float
    keys: tuple[WearKey, ...]
    state: ChallengeState = ChallengeState.OPEN

    def is_answered_by(self, answer: keyholder.Answer, now: float) -> bool:
        """Whether it is meant for this challenge, and in time. A replayed answer is not."""
        return self.state is ChallengeState.OPEN and answer.nonce == self.nonce and now <= self.due

    def signer_of(self, answer: keyholder.Answer) -> WearKey | None:
        for key in self.keys:
            expected = keyholder.signature(key.secret, self.proof, self.nonce)
            if hmac.compare_digest(expected, answer.signature):
                return key
        return None


class KeyedWatch(Wearable):
    def __init__(self, bound: events.Bound, lockout: Lockout) -> None:
        super().__init__(bound, lockout)
        # The wearer has pressed the button to lock. The machine clears it.
        self.asks_for_lock = False
        # The newest comes last. The one before stays until the newest has been seen to arrive,
        # since the link may fail with it on the way.
        self._keys: tuple[WearKey, ...] = ()
        # The key that it has shown on this link, and the newest that it has ever shown.
        self._shown_on_this_link: WearKey | None = None
        self._shown_before: WearKey | None = None
        self._wear_number = 0
        self._last_ending: Ending | None = None
        self._unlocked_at = -inf
        self._challenges: dict[tuple[Asker, Proof], PendingChallenge] = {}
        self._orders: list[keyholder.Order] = []

    # What the watch says.

    def _sense_wear(self, now: float, event: events.DeviceEvent) -> list[Effect]:
        """Its heart signal is too poor to speak for or against the wearer, and is ignored."""
        match event:
            case events.WatchReported(keyholder.WearReport(number, last_ending)):
                self._reported(now, number, _ENDINGS[last_ending])
            case events.WatchReported(keyholder.Answer() as answer):
                self._answered(now, answer)
            case events.WearBroken(Ending.BOND):
                self.end(now, Ending.BOND)
        return []

    def _linked(self, now: float, is_authenticated: bool, warm_up_s: float) -> None:
        """Its own protocol authenticates each link, with a bond or without."""
        super()._linked(now, is_authenticated=True, warm_up_s=warm_up_s)
        self._shown_on_this_link = None  # It may have been restarted within the grace.

    def _reported(self, now: float, number: int, last_ending: Ending) -> None:
        has_ended = self._wear_number not in (0, number)
        if has_ended:
            # A password that was typed just before this link is for the wear that goes on now.
            pending = None if self.wear.is_ongoing else self._pending
            self.end(now, last_ending)
            self._pending = pending
        is_new_ending = self._last_ending not in (None, last_ending)
        if last_ending is Ending.BUTTON and (has_ended or is_new_ending):
            self.asks_for_lock = True
        self._wear_number = number
        self._last_ending = last_ending
        self._heard(now)
        if number:
            self.wear.pulse(now, Why.ON_WRIST)
            self.pulse_at = now
        else:
            self.wear.end(now, last_ending)

    def _answered(self, now: float, answer: keyholder.Answer) -> None:
        for challenge in self._challenges.values():
            if not challenge.is_answered_by(answer, now):
                continue
            if challenge.proof is Proof.PRESS:
                challenge.state = ChallengeState.ANSWERED
            elif (key := challenge.signer_of(answer)) in self._keys:
                challenge.state = ChallengeState.ANSWERED
                if challenge.keys == self._keys:  # No newer key is on its way.
                    self._keys = (key,)
                    self._shown_on_this_link = key
            else:
                self.end(now, Ending.WRONG_ANSWER)

    # The key.

    def _wait_for_wear_s(self, now: float, is_arriving: bool) -> float:
        """A phone may have the watch at any time, so its link may always be on its way."""
        return _FINDING_LIFE_S if self._is_heard(now) else _LEAVING_PHONE_S

    def _vouch(self, now: float, password_at: float) -> list[Effect]:
        """The wear is trusted once the watch has signed with the key."""
        secret = secrets.token_bytes(keyholder.KEY_BYTES)
        key = WearKey(password_at, password_at + self.lockout.password_s, secret)
        self._keys = (*self._keys[:1], key)
        self._challenges.pop((_CHECK, Proof.CHECK), None)
        self.wear.arm(now, Why.CHECKING_KEY)
        lifetime_s = key.expires_at - now + _CLOCK_MARGIN_S
        self._orders.append(keyholder.GiveKey(self._wear_number, key.secret, lifetime_s))
        return []

    def end(self, now: float, ending: Ending) -> None:
        super().end(now, ending)
        if ending not in UNOBSERVED:
            self._erase_keys()

    def _holds_trust(self, now: float) -> bool:
        return bool(self._keys) or super()._holds_trust(now)

    def _erase_keys(self) -> None:
        if self._keys:
            self._orders.append(keyholder.DropKey())
        self._keys = ()
        for challenge in self._challenges.values():
            challenge.state = ChallengeState.FAILED

    def news(self, now: float) -> Iterator[Effect]:
        self._tick(now)
        self._expire_keys(now)
        yield from self.follow_password(now)
        if self._keys and self.wear.is_ongoing and self.is_streaming:
            self._check_key(now)
        yield from super().news(now)

    def _expire_keys(self, now: float) -> None:
        valid = tuple(key for key in self._keys if not self._has_expired(key, now))
        if self._keys and not valid:
            self._erase_keys()
            self.wear.lose_key(now)
        self._keys = valid

    def _has_expired(self, key: WearKey, now: float) -> bool:
        return now >= key.expires_at or self.lockout.has_expired(key.password_at, now)

    def _check_key(self, now: float) -> None:
        """Each link, and each new key, begins with a challenge that the wearer does not notice."""
        key = self._keys[-1]
        if self._shown_on_this_link is not key:
            self.challenge(now, _CHECK, Proof.CHECK)
        elif not self.lockout.why_password(now):
            if self._shown_before is key:
                self.wear.prove(now, key.password_at)
            else:
                self.wear.vouch(now, key.password_at)
            self._shown_before = key

    # Challenges.

    def challenge(
        self,
        now: float,
        asker: Asker,
        proof: Proof,
        wait_s: float = ANSWER_S,
        title: str = "",
        detail: str = "",
    ) -> ChallengeState:
        """Challenge the watch, or see how that stands. Each outcome is given out only once."""
        challenge = self._challenges.get((asker, proof))
        if challenge is None:
            if proof is Proof.UNLOCK:
                self._unlocked_at = now
            elif proof is not Proof.CHECK:
                wait_s += max(0.0, self._unlocked_at + _LOCK_OFFER_S - now)
            nonce = secrets.token_hex(_NONCE_BYTES)
            challenge = PendingChallenge(proof, nonce, now + wait_s, self._keys)
            self._challenges[asker, proof] = challenge
            self._orders.append(keyholder.Challenge(proof, nonce, wait_s, title, detail))
        if now > challenge.due:
            challenge.state = ChallengeState.FAILED
        if challenge.state is not ChallengeState.OPEN:
            self._close(asker, proof)
        return challenge.state

    def was_pressed_for(self, asker: Asker) -> bool:
        challenge = self._challenges.get((asker, Proof.APPROVE))
        return challenge is not None and challenge.state is ChallengeState.ANSWERED

    def orders(self, now: float, prompts: Collection[int]) -> Iterator[Effect]:
        """What the watch must be told. A challenge goes with its prompt, and with the link."""
        for (asker, proof), challenge in list(self._challenges.items()):
            is_wanted = asker in prompts if isinstance(asker, int) else now <= challenge.due
            is_finished_check = asker == _CHECK and challenge.state is not ChallengeState.OPEN
            if is_finished_check or not (is_wanted and self.is_streaming):
                self._close(asker, proof)
        while self._orders:
            yield effects.OrderWatch(self.address, self._orders.pop(0))

    def _close(self, asker: Asker, proof: Proof) -> None:
        challenge = self._challenges.pop((asker, proof))
        is_on_its_screen = proof in (Proof.APPROVE, Proof.PRESS)
        if is_on_its_screen and challenge.state is not ChallengeState.ANSWERED:
            self._orders.append(keyholder.Withdraw(challenge.nonce))

    # What stands against it.

    @property
    def needs_only_a_link(self) -> bool:
        return bool(self._keys)

    def why_password(self, now: float) -> Reason | None:
        if self._keys and self.wear.stage is not Stage.TRUSTED:
            return self.lockout.why_password(now)
        return super().why_password(now)

    def _why_not_trusted(self, now: float) -> Reason | None:
        if self.wear.stage is Stage.TRUSTED:
            return None
        return self.why_password(now) or Why.CHECKING_KEY
