"""Names shared by every layer. Standard library only, so that `--help` starts quickly."""

import re
from dataclasses import dataclass
from enum import StrEnum


class Kind(StrEnum):
    """The kind of heart signal."""

    ECG = "ecg"
    PPG = "ppg"


class Level(StrEnum):
    """How often one attempt by a stranger may be accepted."""

    STRICT = "strict"
    STANDARD = "standard"
    LENIENT = "lenient"

    @property
    def far(self) -> float:
        """The false-accept rate per attempt."""
        return {Level.STRICT: 0.001, Level.STANDARD: 0.01, Level.LENIENT: 0.07}[self]


class Decision(StrEnum):
    """The outcome of one verification attempt."""

    MATCH = "match"
    NO_MATCH = "no-match"
    UNDECIDED = "undecided"


class Protocol(StrEnum):
    """How an evaluation chooses enrolment and probe signal."""

    SAME_WEAR = "same-wear"
    SAME_DAY = "same-day"
    OTHER_DAY = "other-day"
    ALL_SESSIONS = "all-sessions"
    IMPOSTORS = "impostors"
    WEEKS = "weeks"
    PAPER = "paper"


class Mode(StrEnum):
    """What an enrolment does to those the user already has."""

    NEW = "new"
    ADD = "add"
    REPLACE = "replace"


class State(StrEnum):
    """A device's wear. `LOCKED` is a trusted wear that has ended."""

    ABSENT = "absent"
    WORN = "worn"
    TRUSTED = "trusted"
    LOCKED = "locked"


@dataclass
class Standing:
    """What survives a restart. The last password and the end of a pause are in Unix seconds."""

    failures: int = 0
    password_time: float | None = None
    paused: bool = False
    paused_until: float | None = None


DEFAULT_METHOD = "beats"
# What a lock-only device has in place of a method, and what is said of such a device.
NO_METHOD, ONLY_LOCKS = "none", "a device that only sends a heart rate can lock, but never unlock"
LOW_BATTERY_PERCENT = 15
NEAR_DB = 8.0
STRENGTH_EVERY_S = 0.25
# Any process of the user can call these, so being near the machine is not enough for them.
TAP_SERVICES = frozenset(
    {"sudo", "sudo-i", "su", "su-l", "doas", "polkit-1", "polkit", "pkexec", "systemd-run0"}
)
MOST_TAP_WAIT_S = 20
PAM_SERVICE_NAME = re.compile(r"\w[\w.+@-]{0,99}", re.ASCII)
