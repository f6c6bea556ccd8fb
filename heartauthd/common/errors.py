"""The errors a user can meet, each with its exit code and, where there is one, its remedy."""

from enum import IntEnum


class Exit(IntEnum):
    """Process exit codes. They are part of the command-line contract."""

    OK = 0
    NO_MATCH = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    NOT_ENROLLED = 4
    UNAVAILABLE = 5
    REFUSED = 6


class HeartauthError(Exception):
    """Base of the family; `str()` gives the cause followed by the remedy."""

    exit_code = Exit.UNAVAILABLE

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}. {self.remedy}" if self.remedy else self.cause


class BadInput(HeartauthError):
    """Usage, a file or the configuration is wrong."""

    exit_code = Exit.BAD_INPUT


class NotEnoughSignal(HeartauthError):
    """Too little usable signal arrived to enrol."""

    exit_code = Exit.UNDECIDED


class NotEnrolled(HeartauthError):
    """The user has no template for this purpose."""

    exit_code = Exit.NOT_ENROLLED


class Unavailable(HeartauthError):
    """The device, Bluetooth, the daemon or the store cannot be used."""

    exit_code = Exit.UNAVAILABLE


class LinkLost(Unavailable):
    """A connected device went away or stopped sending."""


class Refused(HeartauthError):
    """The caller is locked out or not permitted."""

    exit_code = Exit.REFUSED


def describe(error: BaseException) -> str:
    """Words for a foreign error. Timeouts and closed connections come with none."""
    wordless = "no answer in time" if isinstance(error, TimeoutError) else type(error).__name__
    return str(error).strip() or wordless


def error_for(exit_code: int, cause: str, remedy: str = "") -> HeartauthError:
    """Rebuild an error that crossed the daemon's socket."""
    for kind in (BadInput, NotEnoughSignal, NotEnrolled, Refused):
        if kind.exit_code == exit_code:
            return kind(cause, remedy)
    return Unavailable(cause, remedy)
