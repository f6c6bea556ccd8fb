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
    """The word that `status` and `monitor` show for a device. `LOCKED` is shown whenever it calls
    for a lock, whether its wear ended or its wearer left. The machine itself goes by `Stage`."""

    ABSENT = "absent"
    WORN = "worn"
    TRUSTED = "trusted"
    LOCKED = "locked"


@dataclass(frozen=True)
class Abilities:
    """What a device can do. One that can do none of it still follows a pulse, and so can lock."""

    # Its wear can be trusted, and so can unlock or be a second factor.
    proves_wear: bool = True
    gives_waveform: bool = True
    feels_motion: bool = True
    # Its wearer can confirm a request on it, with a double tap or a press.
    confirms: bool = True
    # It runs our program, and so keeps track of its own wear and holds a wear key.
    keeps_wear: bool = False

    @classmethod
    def of(cls, waveform: bool, motion: bool, keeps_wear: bool = False) -> "Abilities":
        """What follows from a device's sensors, and from whether it runs our program."""
        return cls(waveform, waveform, motion, motion, keeps_wear)


@dataclass(frozen=True)
class LearningDay:
    """The latest day on which a template was offered signal, and how often. It began with the
    first offer, in Unix seconds, and `span_s` runs from there to the last."""

    number: int = 0
    began_time: float = 0.0
    span_s: float = 0.0
    offers: int = 0


@dataclass
class SavedState:
    """What survives a restart. The last password and the end of a pause are in Unix seconds."""

    failures: int = 0
    password_time: float | None = None
    paused: bool = False
    paused_until: float | None = None
    # The most that was left of the pause when it was saved, which shows a date that was set back.
    pause_s: float | None = None
    # Whether the sessions lock when the pause ends, unless the wearer is back by then.
    lock_due: bool = False
    second_factor_failures: int = 0
    # The boot in which a timed pause began, and that boot's clock when it ends.
    pause_boot: str | None = None
    pause_ends_at: float | None = None


DEFAULT_METHOD = "beats"
NO_METHOD = "none"  # Of an enrolment that has no template.
ONLY_LOCKS = "a device that only sends a heart rate can lock, but never unlock"
# What is said before a first enrolment, and of a device that came with an import.
START = "Run `sudo heartauth start`, or `heartauth enroll --source FILE` to try a recording."
SET_UP = "To set up a wearable, run `sudo heartauth start`."
UNPAIRED = "was imported, and is not paired with this machine yet"
PAIR_IMPORTED = (
    "Wear it, and run `sudo heartauth start`, or `sudo heartauth enroll --add --source ble:{}`."
)
BY_HAND = 'To take it off by hand, delete "heartauth" as you would any other app of the watch.'
LOW_BATTERY_PERCENT = 15
# How many moments of a lasting signal a template is offered in one wear, and on one day.
MAX_MOMENTS = 4
# The daemon holds several copies of an import at once, and has 1 GiB.
MAX_EXPORT_BYTES = 128 * 2**20
STRENGTH_EVERY_S = 0.25
# Any process of the user can call these, so being near the machine is not enough for them.
TAP_SERVICES = frozenset(
    {"sudo", "sudo-i", "su", "su-l", "doas", "polkit-1", "polkit", "pkexec", "systemd-run0"}
)
PAM_SERVICE_NAME = re.compile(r"\w[\w.+@-]{0,99}", re.ASCII)
# A Bluetooth address, as `parse_address` returns it.
ADDRESS = re.compile(r"([0-9A-F]{2}:){5}[0-9A-F]{2}")
