"""Everything that the machine can have done. Whoever runs it carries these out, in order."""

from msgspec import Struct

from heartauthd.common.vocabulary import LearningDay, SavedState
from heartauthd.trust.device.wear import Stage
from heartauthd.trust.reasons import Away, Doubt, Proof, Purpose, Reason


class Effect(Struct, frozen=True): ...


class ForPrompt(Effect, frozen=True):
    prompt: int


class Gather(ForPrompt, frozen=True):
    """Find out who asks, and from where."""


class AskForTap(ForPrompt, frozen=True):
    by_press: bool = False  # A watch shows the request.


class Grant(ForPrompt, frozen=True):
    """The unlock, the second factor or the vouch that was asked for."""

    awaits_pulse: bool = False  # The vouch is for a watch that cannot have its key yet.
    address: str | None = None  # For the log. A vouch for several devices names none.


class Refuse(ForPrompt, frozen=True):
    doubt: Doubt
    address: str | None = None  # The device that came nearest.
    untapped: bool = False  # A tap would have done, and none came.
    typed: bool = False  # The password had been typed already.


class Dismiss(ForPrompt, frozen=True):
    """There is nothing to decide, as in the first step of a vouch."""


class ForDevice(Effect, frozen=True):
    address: str


class Judge(ForDevice, frozen=True):
    """Match the latest windows against the template, for a second factor."""

    prompt: int
    windows: int


class StartMatch(ForDevice, frozen=True):
    purpose: Purpose


class TakeReference(ForDevice, frozen=True):
    """From now on, the signal of this moment is what the wearer must stay like."""


class Learn(ForDevice, frozen=True):
    """Offer the template the moment that was just found, as part of this day."""

    day: LearningDay


class GiveKey(ForDevice, frozen=True):
    """The watch takes it only if it is still in the wear with that number."""

    number: int
    key: bytes


class DropKey(ForDevice, frozen=True): ...


class AskForRest(ForDevice, frozen=True):
    for_s: float


class Challenge(ForDevice, frozen=True):
    proof: Proof
    nonce: str
    service: str
    wait_s: float


class Withdraw(ForDevice, frozen=True):
    """Nobody waits for the wearer's approval any more."""

    nonce: str


class SaveLevel(ForDevice, frozen=True):
    dbm: float | None


class Changed(ForDevice, frozen=True):
    """For the log and `monitor`. It may have fallen due some time ago."""

    at: float
    stage: Stage
    reason: Reason


class Left(ForDevice, frozen=True):
    away: Away


class Returned(ForDevice, frozen=True):
    stage: Stage


class LockSessions(Effect, frozen=True): ...


class LookAtSessions(Effect, frozen=True):
    and_account: bool


class OpenSession(Effect, frozen=True):
    """The one grant that is not an answer to PAM: `unlock_on_return`."""

    session: str


class LockUnconfirmed(Effect, frozen=True): ...


class SetFailsafe(Effect, frozen=True):
    """Whether the sessions must lock if the daemon dies."""

    on: bool


class PauseEnded(Effect, frozen=True): ...


class Save(Effect, frozen=True):
    standing: SavedState
