"""Everything that the machine can have done. Whoever runs it carries these out, in order."""

from msgspec import Struct

from heartauthd.common import keyholder
from heartauthd.common.vocabulary import LearningDay, SavedState
from heartauthd.trust.reasons import Away, Doubt, Purpose, Reason, Stage


class Effect(Struct, frozen=True): ...


class ForPrompt(Effect, frozen=True):
    prompt: int


class Gather(ForPrompt, frozen=True):
    """Find out who asks, and from where."""


class AskToWait(ForPrompt, frozen=True):
    """A device's link may be on its way."""


class AskForTap(ForPrompt, frozen=True):
    by_press: bool = False  # A watch shows the request.


class Grant(ForPrompt, frozen=True):
    """The unlock, the second factor, the vouch or the approval that was asked for."""

    address: str | None = None  # For the log. A vouch for several devices names none.
    is_pending: bool = False  # The vouch counts only if a device comes soon.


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


class OrderWatch(ForDevice, frozen=True):
    order: keyholder.Order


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


class HoldDevices(Effect, frozen=True):
    """Whether to keep the user's devices connected, or to leave them to a phone or another desk."""

    on: bool


class LockSessions(Effect, frozen=True):
    reason: Reason | None
    address: str | None  # The device that called for it.


class LookAtSessions(Effect, frozen=True):
    and_account: bool


class OpenSession(Effect, frozen=True):
    """The one grant that is not an answer to PAM: `unlock_on_return`."""

    session: str
    address: str


class LockUnconfirmed(Effect, frozen=True): ...


class PresumeLocked(Effect, frozen=True):
    """Whether to take the screen for locked, although the desktop does not say so."""

    on: bool


class SetFailsafe(Effect, frozen=True):
    """Whether the sessions must lock if the daemon dies."""

    on: bool


class PauseEnded(Effect, frozen=True): ...


class Save(Effect, frozen=True):
    state: SavedState
