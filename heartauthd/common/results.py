"""What commands report. The same structures cross the socket and are printed as JSON."""

from collections.abc import Awaitable, Callable
from typing import Literal

from msgspec import Struct

from heartauthd.common.vocabulary import NO_METHOD, Abilities, Decision, Kind, Level


class Progress(Struct, frozen=True):
    """Usable signal so far; `needed_s` is None where no amount is known in advance."""

    usable_s: float
    needed_s: float | None
    heart_rate_bpm: float | None
    hint: str


class Question(Struct, frozen=True):
    """For whoever enrols. Only `yes` gives consent, or keeps what seems a stranger's signal."""

    kind: Literal["consent", "passkey", "stranger", "offer"]
    text: str
    # By which a client of the socket answers it.
    number: int = 0


Ask = Callable[[Question], Awaitable[str]]


class Drawing(Struct, frozen=True):
    """Beats and the mean enrolled beat, on one time axis, for `--plot`."""

    times_s: list[float]
    beats: list[list[float]]
    template: list[float]


class Summary(Struct, frozen=True):
    """One enrolment, as `enroll` and `list` show it."""

    user: str
    kind: Kind
    channels: tuple[str, ...]
    method: str
    source: str
    address: str | None
    bonded: bool
    simulated: bool
    seconds: float
    sittings: int
    learned: int
    updated: float
    days_learnt: int = 1
    # The opposite of `can.proves_wear`. With no waveform, `kind` means nothing.
    lock_only: bool = False
    can: Abilities = Abilities()
    # Its device came with an import, and counts for nothing until root pairs it here.
    imported: bool = False
    # The profile of its device.
    profile: str | None = None

    @property
    def has_template(self) -> bool:
        return self.method != NO_METHOD


class Enrolled(Struct, frozen=True):
    summary: Summary
    worth: str
    drawing: Drawing | None = None
    # One line, where the signal is weak.
    caution: str = ""
    # Set if it went on although the signal was clearly someone else's.
    warning: str = ""
    # The address of the device whose signal this one started from, if any.
    inherited_from: str | None = None


class Verdict(Struct, frozen=True, omit_defaults=True):
    decision: Decision
    score: float | None
    threshold: float
    seconds: float
    reason: str
    user: str
    level: Level
    method: str
    calibrated: bool
    simulated: bool
    worth: str
    drawing: Drawing | None = None
    # One line, where the signal is weak.
    caution: str = ""


class Identity(Struct, frozen=True):
    """`margin` is the best score less its threshold."""

    decision: Decision
    user: str | None
    margin: float | None
    reason: str
    simulated: bool
