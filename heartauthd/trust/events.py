"""Everything that the machine can be told. `docs/machine.md` says who tells it."""

from collections.abc import Sequence
from enum import Enum, auto

from msgspec import Struct

from heartauthd.common import keyholder
from heartauthd.common.settings import OwnTables
from heartauthd.common.vocabulary import Abilities, Decision, Kind, LearningDay
from heartauthd.trust.callers import Caller, Screens, Session
from heartauthd.trust.reasons import Ending, Why

# What one device shows. Each reaches the machine inside a `FromDevice`.


class DeviceEvent(Struct, frozen=True): ...


class Linked(DeviceEvent, frozen=True):
    bonded: bool
    warm_up_s: float = 0.0  # How long it may take to send, if that is longer than most.


class Unlinked(DeviceEvent, frozen=True): ...


class Streaming(DeviceEvent, frozen=True):
    can: Abilities | None  # What this stream offers. None when it has stopped.


class Heard(DeviceEvent, frozen=True):
    lifeless_s: float = 0.0  # For how long the signal has been still, with no trace of a pulse.


class PulseSeen(DeviceEvent, frozen=True): ...


class CleanBeats(DeviceEvent, frozen=True):
    """One more window of signal is good enough to match."""

    reseated: bool = False  # It is unlike every signal that the template has refused.


class Compared(DeviceEvent, frozen=True):
    """The latest span of signal has been scored against the reference of a trusted wear.

    Times are on the stream's clock, which starts again when the link does.
    """

    kind: Kind
    score: float  # The default method's log odds that it is the same heart.
    new_s: float  # How much usable signal has been added since the last score.
    span_middle_s: float
    span_end_s: float
    reference_s: float  # How much usable signal the reference holds.


class RateReported(DeviceEvent, frozen=True):
    bpm: int


class SkinReported(DeviceEvent, frozen=True):
    touching: bool


class WearBroken(DeviceEvent, frozen=True):
    ending: Ending


class Gait(Enum):
    STILL = auto()
    STIRRING = auto()  # Moving for long enough to be going somewhere.
    SWAYING = auto()
    STEPPING = auto()


class Moved(DeviceEvent, frozen=True):
    gait: Gait
    lag_s: float = 0.0  # How much later than most this device reports motion.


class Tapped(DeviceEvent, frozen=True): ...


class StrengthRead(DeviceEvent, frozen=True):
    dbm: float | None


class MatchEnded(DeviceEvent, frozen=True):
    matched: bool


class Judged(DeviceEvent, frozen=True):
    """The answer to `Judge`."""

    prompt: int
    decision: Decision


class WatchReported(DeviceEvent, frozen=True):
    report: keyholder.Report


class MomentFound(DeviceEvent, frozen=True):
    """There is some signal that the template might learn from."""


class TemplateLoaded(DeviceEvent, frozen=True):
    strong: bool = False  # Its measured error rates allow a match to replace the password.
    lasting: bool = False  # The signal stays the same from day to day, as ECG does.
    day: LearningDay = LearningDay()


# What happens to the user.


class TrustEvent(Struct, frozen=True): ...


class FromDevice(TrustEvent, frozen=True):
    address: str
    event: DeviceEvent


class Tick(TrustEvent, frozen=True):
    time: float  # The date, in Unix seconds. No timer runs on it.


class Settings(TrustEvent, frozen=True):
    """This user's settings."""

    own: OwnTables = OwnTables()
    locks: bool = False  # They are among `[lock] users`.
    pause_needs_password: bool = False
    block_reason: Why | None = None  # Why no device may unlock for them at all.


class Bound(TrustEvent, frozen=True):
    """It replaces any device with that address. A `blind` one has no signal strength to go by."""

    address: str
    can: Abilities
    template: TemplateLoaded = TemplateLoaded()
    desk_dbm: float | None = None
    # A service can read the strength of its link.
    has_broker: bool = False
    blind: bool = False


class Revoked(TrustEvent, frozen=True):
    """Root has begun to remove the device. `Unbound` follows when that is done."""

    address: str


class Unbound(TrustEvent, frozen=True):
    """The device has left the store."""

    address: str


class EnrolledByRoot(TrustEvent, frozen=True):
    address: str
    at_the_machine: bool


class DeskConfirmed(TrustEvent, frozen=True):
    """Root, at the machine, says that the connected devices are where their wearer works."""


class Verified(TrustEvent, frozen=True):
    """`heartauth verify` has tried the live signal. That earns nothing, but a miss counts."""

    decision: Decision


class Paused(TrustEvent, frozen=True):
    for_s: float | None = None


class Resumed(TrustEvent, frozen=True):
    by_root: bool = False


class Seated(TrustEvent, frozen=True):
    """Whether the user has a session at this machine, locked or not."""

    has_session: bool


class Wanted(TrustEvent, frozen=True):
    """A command wants the user's devices connected."""


class Slept(TrustEvent, frozen=True): ...


class Woke(TrustEvent, frozen=True): ...


class Saved(TrustEvent, frozen=True):
    """The store has taken a `Save`."""


# Prompts, from PAM or for a passkey. Each has a number, by which later events and effects name it.


class Action(Enum):
    UNLOCK = "unlock"
    REQUIRE = "require"
    VOUCH = "vouch"
    VOUCH_BEGIN = "vouch-begin"
    VOUCH_CONFIRM = "vouch-confirm"
    APPROVE = "approve"  # One use of a passkey.


class Asked(TrustEvent, frozen=True):
    prompt: int
    action: Action
    is_root: bool  # By the kernel's word.
    application: tuple[str, str] = ("", "")  # PAM's service, and the process that runs it.
    typed: bool | None = None  # Whether the password field was filled. None if it is yet to come.


class ApprovalAsked(TrustEvent, frozen=True):
    """A site wants a passkey used. `title` and `detail` are shown on a watch."""

    prompt: int
    title: str
    detail: str
    wait_s: float


class Gathered(TrustEvent, frozen=True):
    """The answer to `Gather`. A fact that could not be found keeps its default, which refuses."""

    prompt: int
    caller: Caller | None = None
    screens: Screens = Screens(())
    block_reason: Why | None = Why.ACCOUNT_UNKNOWN
    encrypted_home: bool = True


class HungUp(TrustEvent, frozen=True):
    prompt: int


# The sessions' locks.


class TrialAsked(TrustEvent, frozen=True):
    """`heartauth doctor` wants to see a lock happen."""


class LockSent(TrustEvent, frozen=True):
    """The answer to `LockSessions`: the sessions that were open, or None if logind failed."""

    were_open: frozenset[str] | None


class LockSeen(TrustEvent, frozen=True):
    """Someone has asked logind to lock this session."""

    session: str


class SessionsSeen(TrustEvent, frozen=True):
    """The answer to `LookAtSessions`: the user's sessions, or None if logind failed."""

    sessions: Sequence[Session] | None
    block_reason: Why | None = Why.ACCOUNT_UNKNOWN
