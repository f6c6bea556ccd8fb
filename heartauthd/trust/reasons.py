"""The stages of a wear, and why the machine did what it did.

Each reason has a code here, which programs rely on, and a sentence in `heartauthd/wording.py`.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import final

MAX_FAILURES = 5


class Stage(Enum):
    """`device/wear.py` has the diagram."""

    ABSENT = auto()
    WORN = auto()
    ARMED = auto()
    TRUSTED = auto()
    ENDED = auto()


class Ending(Enum):
    """Why a wear ended."""

    LINK = auto()
    # The same for a device that only broadcasts, whose owner may have turned that off.
    BROADCAST = auto()
    SLEEP = auto()
    PAUSE = auto()
    LOGGED_OUT = auto()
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
    STALLED = auto()
    SENSOR_STOPPED = auto()
    CONSOLE_OPENED = auto()
    WRONG_ANSWER = auto()


# After these, nothing says that the device has left its wearer.
UNOBSERVED = (Ending.LINK, Ending.BROADCAST, Ending.SLEEP, Ending.PAUSE, Ending.LOGGED_OUT)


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


class Why(Enum):
    # What became of a wear.
    NO_WEAR_YET = auto()
    PULSE_FOUND = auto()
    ON_WRIST = auto()
    ARMED = auto()
    VOUCHED = auto()
    NO_MATCH = auto()
    MATCH_NOT_ENOUGH = auto()
    AWAITING_DEVICE = auto()
    ELSEWHERE = auto()
    UNBONDED_LINK = auto()
    KEY_PROVEN = auto()
    BACK = auto()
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
    LOGGED_OUT = auto()
    TOO_MANY_FAILURES = auto()
    SECOND_FACTOR_SPENT = auto()
    EXCLUDED = auto()
    GROUPS_UNKNOWN = auto()
    FAILURES_NOT_KEPT = auto()
    NO_DEVICE = auto()
    NOTHING_WORN = auto()
    # Against a device.
    ONLY_LOCKS = auto()
    NOT_BONDED = auto()
    CANNOT_CONFIRM = auto()
    NOT_CONNECTED = auto()
    NO_PULSE_YET = auto()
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
    DAEMON_STOPPED = auto()
    # For the end of a pause.
    TIME_UP = auto()


@final
@dataclass(frozen=True)
class Overdue:
    """No password has been typed for as long as the settings allow."""

    after_s: float


Reason = Ending | Away | Purpose | Why | Overdue
_PREFIXES: dict[type, str] = {Ending: "ended-", Away: "away-", Purpose: "matched-"}


def code_of(reason: Reason) -> str:
    """A released code keeps its meaning. tests/compatibility/reason-codes.txt lists them."""
    if isinstance(reason, Overdue):
        return "password-too-old"
    return _PREFIXES.get(type(reason), "") + reason.name.lower().replace("_", "-")


@dataclass(frozen=True)
class Doubt:
    """What stands against an unlock, and whether a double tap on the device would settle it."""

    reason: Reason
    tap_helps: bool = False
    away: Away | None = None
