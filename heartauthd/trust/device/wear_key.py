"""The key that a watch holds for one wear, and the challenges that only it can answer."""

import hmac
import secrets
from dataclasses import dataclass, field
from enum import Enum, auto

from heartauthd.common.keyholder import KEY_BYTES, Answer, Proof, signature

_NONCE_BYTES = 12


@dataclass(frozen=True)
class WearKey:
    """It lives only in memory, and no longer than the password that gave it."""

    password_at: float
    expires_at: float
    secret: bytes = field(default_factory=lambda: secrets.token_bytes(KEY_BYTES), repr=False)


class ChallengeState(Enum):
    OPEN = auto()
    ANSWERED = auto()
    FAILED = auto()


@dataclass
class PendingChallenge:
    """`keys` are those that the watch may have held when it was challenged."""

    proof: Proof
    due: float
    keys: tuple[WearKey, ...]
    nonce: str = field(default_factory=lambda: secrets.token_hex(_NONCE_BYTES))
    state: ChallengeState = ChallengeState.OPEN

    def is_answered_by(self, answer: Answer, now: float) -> bool:
        """Whether it is meant for this challenge, and in time. A replayed answer is not."""
        return self.state is ChallengeState.OPEN and answer.nonce == self.nonce and now <= self.due

    def signer_of(self, answer: Answer) -> WearKey | None:
        for key in self.keys:
            if hmac.compare_digest(signature(key.secret, self.proof, self.nonce), answer.signature):
                return key
        return None
