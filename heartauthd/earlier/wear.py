"""`trust.wear`, whose reasons were sentences. The trust machine's own `Wear` does the work."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from heartauthd.common.events import Change
from heartauthd.common.vocabulary import Abilities, State
from heartauthd.continuous import wording
from heartauthd.continuous.wording import words
from heartauthd.trust import reasons, standing
from heartauthd.trust.device import wear
from heartauthd.trust.device.wear import GRACE_S as GRACE_S
from heartauthd.trust.device.wear import RESUME_S as RESUME_S
from heartauthd.trust.reasons import Why
from heartauthd.trust.standing import MOST_FAILURES as MOST_FAILURES
from heartauthd.trust.standing import PASSWORD_S as PASSWORD_S

VOUCHED = words(Why.VOUCHED)


def worded(kind: Any, *left_out: object) -> Any:
    """An enum of reasons, with each one's sentence as its value."""
    return StrEnum(kind.__name__, {m.name: words(m) for m in kind if m not in left_out})


Ending, Purpose = worded(reasons.Ending, reasons.Ending.PAUSE), worded(reasons.Purpose)


class Lockout(standing.Lockout):
    def lacking(self, now: float) -> str | None:
        return words(why) if (why := self.why_password(now)) else None

    def expired(self, now: float) -> str | None:
        return words(reasons.Overdue(self.password_s)) if self.is_stale(now) else None


@dataclass(frozen=True)
class Powers:
    strong: bool = False
    resumable: bool = False


class Wear:
    def __init__(self, lockout: standing.Lockout) -> None:
        self.core, self._vouched_as = wear.Wear(lockout), VOUCHED

    @property
    def state(self) -> State:
        return wording.state_of(self.core.stage, Abilities())

    @property
    def reason(self) -> str:
        return self._words(self.core.reason)

    @property
    def powers(self) -> Powers:
        return Powers(self.core.strong, self.core.resumable)

    @powers.setter
    def powers(self, powers: Powers) -> None:
        self.core.strong, self.core.resumable = powers.strong, powers.resumable

    @property
    def heard_at(self) -> float:
        return self.core.heard_at

    @heard_at.setter
    def heard_at(self, at: float) -> None:
        self.core.heard_at = at

    @property
    def ongoing(self) -> bool:
        return self.core.ongoing

    @property
    def guarded(self) -> bool:
        return self.core.armed

    @property
    def vouched(self) -> bool:
        return self.core.vouched

    @property
    def attempt(self) -> Any:
        return self.core.attempt and Purpose[self.core.attempt.name]

    def changes(self) -> list[Change]:
        moves, self.core.moves = self.core.moves, []
        return [self.change(*move) for move in moves]

    def change(self, at: float, stage: wear.Stage, reason: reasons.Reason) -> Change:
        return Change(at, wording.state_of(stage, Abilities()), self._words(reason))

    def _words(self, reason: reasons.Reason) -> str:
        if reason is Why.VOUCHED:
            return self._vouched_as
        return wording.wear_words(reason, Abilities())

    def tick(self, now: float) -> None:
        self.core.tick(now)

    def heard(self, now: float) -> None:
        self.core.heard(now)

    def hold(self, now: float, warm_up_s: float) -> None:
        self.core.hold(now, warm_up_s)

    def pulse(self, now: float) -> None:
        self.core.pulse(now)

    def end(self, now: float, ending: Any) -> None:
        self.core.end(now, reasons.Ending[ending.name])

    def vouch(self, now: float, reason: str = VOUCHED) -> bool:
        self._vouched_as = reason
        self.core.lockout.password(now)
        self.core.tick(now)
        self.core.vouch(now)
        return self.ongoing

    def purpose(self, now: float) -> Any:
        return (purpose := self.core.purpose(now)) and Purpose[purpose.name]

    def needs_password(self, now: float) -> str | None:
        return wording.why_password(why) if (why := self.core.why_password(now)) else None

    def begin_attempt(self, now: float) -> Any:
        self.core.begin_attempt(now)
        return self.attempt

    def conclude_attempt(self, now: float, matched: bool) -> None:
        self.core.conclude_attempt(now, matched)
