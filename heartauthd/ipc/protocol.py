"""The socket's messages: one JSON object a line. docs/socket.md describes them."""

from collections.abc import Iterator
from functools import reduce
from operator import or_
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

from heartauthd.common.errors import BadInput, HeartauthError
from heartauthd.common.parameters import EnrolParameters, Live, VerifyParameters
from heartauthd.common.vocabulary import MAX_EXPORT_BYTES, Level

VERSION = 1
MAX_REQUEST_BYTES = 2**16
MAX_REPLY_BYTES = 2**24
# In base64, it still fits a request's line.
_PART_BYTES = 45_000
# A follower hears at least this often, so that silence means a daemon that hangs.
FOLLOW_S = 4.0


class Request(Struct, frozen=True, tag_field="op", tag=str.lower, kw_only=True):
    v: int = VERSION


class Hello(Request, frozen=True):
    pass


class Pam(Request, frozen=True):
    action: Literal["unlock", "require", "vouch", "vouch-begin", "vouch-confirm"]
    user: str
    service: str = ""
    rhost: str = ""
    parent: str = ""
    tty: str = ""
    ruser: str = ""
    # The real uid of the application, which under sudo or su is not the helper's.
    uid: Annotated[str, Meta(pattern=r"^[0-9]{0,10}$")] = ""
    # `enter` if the stack has waited for a key before asking, and `own-key` if it counts on the
    # program to have done so.
    after: str = ""
    # `unenrolled` if `require` is to pass users who have no device.
    exempt: str = ""
    # `password` or `nothing`, if the stack has already asked for the password.
    typed: str = ""


class Status(Request, frozen=True):
    user: str


class List(Request, frozen=True):
    user: str | None = None


class Log(Request, frozen=True):
    user: str | None = None
    count: Annotated[int, Meta(ge=1, le=10_000)] = 50
    # In Unix seconds.
    since: float | None = None
    # Only entries of these kinds, if any are named.
    events: tuple[str, ...] = ()


class Pause(Request, frozen=True):
    user: str
    paused: bool
    for_s: Annotated[float, Meta(gt=0, le=366 * 86400)] | None = None


class Follow(Request, frozen=True):
    user: str


class Lock(Request, frozen=True):
    user: str


class Reload(Request, frozen=True):
    pass


class Remove(Request, frozen=True):
    """With `explain`, the result lists what became of the program on each watch."""

    user: str
    slot: str | None = None
    explain: bool = False


class Monitor(Request, frozen=True):
    user: str


class Signal(Request, frozen=True):
    user: str
    live: Live = Live()


class Diagnose(Request, frozen=True):
    user: str


class Enroll(Request, frozen=True):
    """Without `live`, the client sends a recording's events when the daemon asks for them.

    A client that `answers` may be sent a `question`, and replies with an `Answer` request. Only
    one that also `judges` is asked whether to keep a stranger's signal.
    """

    order: EnrolParameters
    live: Live | None = None
    answers: bool = False
    judges: bool = False


class Export(Request, frozen=True):
    """The contents come in replies of the type `part`."""

    user: str


class Import(Request, frozen=True):
    """The client sends a part of the contents for each `more`, until there are `size` bytes."""

    user: str
    size: Annotated[int, Meta(gt=0, le=MAX_EXPORT_BYTES)]
    replace: bool = False


class Answer(Request, frozen=True):
    number: int
    text: str


class Verify(Request, frozen=True):
    order: VerifyParameters
    live: Live | None = None


class Rehearse(Request, frozen=True):
    user: str


class Identify(Request, frozen=True):
    level: Level | None = None


AnyRequest: Any = reduce(or_, Request.__subclasses__())


class Reply(Struct, frozen=True):
    """`result` and `error` end an exchange. The others may come any number of times before."""

    type: Literal[
        "result", "error", "progress", "change", "event", "more", "status", "question", "part"
    ]
    data: Any = None
    v: int = VERSION


class Fault(Struct, frozen=True):
    code: int
    cause: str
    remedy: str = ""

    @classmethod
    def of(cls, error: HeartauthError) -> "Fault":
        return cls(int(error.exit_code), error.cause, error.remedy)


class _Versioned(Struct):
    v: int


_requests: msgspec.json.Decoder[Request] = msgspec.json.Decoder(AnyRequest)


def line(message: object) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def parts(contents: bytes) -> Iterator[bytes]:
    return (contents[at : at + _PART_BYTES] for at in range(0, len(contents), _PART_BYTES))


def parse_request(data: bytes) -> Request:
    try:
        if (version := msgspec.json.decode(data, type=_Versioned).v) != VERSION:
            raise BadInput(f"this daemon speaks protocol {VERSION}, not {version}")
        return _requests.decode(data)
    except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
        raise BadInput(f"malformed request: {str(error)[:200]}") from error
