"""Why the machine did what it did. `sensing/wording.py` has the sentence for each."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import final


class Ending(Enum):
    """Why a wear ended."""

    LINK = auto()
    # The same for a device that only broadcasts, whose owner may have turned that off.
    BROADCAST = auto()
    SLEEP = auto()
    PAUSE = auto()
    REMOVED = auto()
    PULSE = auto()
    CONTACT = auto()
    STRANGER = auto()
    BOND = auto()
    REPLAY = auto()
    FROZEN = auto()
    # By the word of a watch that keeps track of its own wear.
    TAKEN_OFF = auto()
    CHARGER = auto()
    RESTART = auto()
    BUTTON = auto()
    WRONG_ANSWER = auto()


class Away(Enum):
    """Why the wearer is not at the machine."""

    WALKED = auto()
    WEAK = auto()
    LINK = auto()
    UNSEEN = auto()
    PAUSE = auto()


class Purpose(Enum):
    """What a match is tried for, and so why a wear that passed it is trusted."""

    RESUME = auto()
    STRONG = auto()


class Proof(Enum):
    """What a watch is challenged for. It signs the word, so no answer serves for another."""

    CHECK = "check"  # That it has the key. The wearer notices nothing.
    UNLOCK = "unlock"  # It answers at once, and tells the wearer.
    APPROVE = "approve"  # It asks the wearer first.


class Why(Enum):
    # What became of a wear.
    NO_WEAR_YET = auto()
    PULSE_FOUND = auto()
    ON_WRIST = auto()
    ARMED = auto()
    VOUCHED = auto()
    NO_MATCH = auto()
    MATCH_NOT_ENOUGH = auto()
    AWAITING_PULSE = auto()
    NO_PULSE_AT_VOUCH = auto()
    KEY_PROVEN = auto()
    # Against the caller.
    UNIDENTIFIED = auto()
    GAVE_UP = auto()
    REMOTE = auto()
    REMOTE_VIEWER = auto()
    REMOTE_LOGIN_OPEN = auto()
    SERIAL_CONSOLE = auto()
    NO_SEAT = auto()
    NOT_A_SCREEN = auto()
    NO_VIEWER = auto()
    NO_LOGIN = auto()
    NO_SESSION = auto()
    SESSION_BEHIND = auto()
    CONSOLE_BEHIND = auto()
    OTHERS_SESSION = auto()
    OTHERS_PROCESS = auto()
    FIRST_LOGIN = auto()
    ENCRYPTED_HOME = auto()
    UNATTENDED = auto()
    EAGER = auto()
    EAGER_AS_LOGIN = auto()
    NOT_ROOT = auto()
    TYPED = auto()
    # Against the user.
    ACCOUNT_LOCKED = auto()
    ACCOUNT_EXPIRED = auto()
    ACCOUNT_UNKNOWN = auto()
    PAUSED = auto()
    TOO_MANY_FAILURES = auto()
    SECOND_FACTOR_SPENT = auto()
    EXCLUDED = auto()
    GROUPS_UNKNOWN = auto()
    FAILURES_NOT_KEPT = auto()
    NO_DEVICE = auto()
    NOTHING_WORN = auto()
    # Against a device.
    ONLY_LOCKS = auto()
    NOT_CONNECTED = auto()
    STARTING = auto()
    RESTING = auto()
    OUT_OF_REACH = auto()
    NO_CLEAR_PULSE = auto()
    MATCHING = auto()
    NOT_VOUCHED = auto()
    CHANGED = auto()
    HEART_DIFFERS = auto()
    CHECKING_KEY = auto()
    NO_ANSWER = auto()
    # Against the wearer's presence.
    MOVING = auto()
    STRENGTH_UNKNOWN = auto()
    WEAKER = auto()
    FAR = auto()
    NO_TAP = auto()
    NO_PRESS = auto()
    TWO_REQUESTS = auto()
    TOO_MANY_REQUESTS = auto()
    # For a lock.
    TRIAL = auto()
    NOT_BACK = auto()


@final
@dataclass(frozen=True)
class Overdue:
    """No password has been typed for as long as the settings allow."""

    after_s: float


Reason = Ending | Away | Purpose | Why | Overdue


@dataclass(frozen=True)
class Doubt:
    """What stands against an unlock, and whether a double tap on the device would settle it."""

    reason: Reason
    tap_helps: bool = False
    away: Away | None = None
