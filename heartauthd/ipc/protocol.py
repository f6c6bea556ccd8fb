"""The requests, each with its fields and the type of its result. docs/socket.md describes them.

On the socket each message is one line of JSON. `daemon/server/table.py` says who may make each
request, and what serves it.
"""

from collections.abc import Iterator
from functools import cache, reduce
from operator import or_
from typing import Annotated, Any, ClassVar, Generic, Literal, TypeVar, get_args

import msgspec
from msgspec import Meta, Struct

from heartauthd.common import status
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import BadInput
from heartauthd.common.parameters import EnrolParameters, Live, VerifyParameters
from heartauthd.common.passkeys import PasskeySummary
from heartauthd.common.results import Enrolled, Identity, Progress, Summary, Verdict
from heartauthd.common.status import AuditEntry, Change
from heartauthd.common.vocabulary import MAX_EXPORT_BYTES, Level

VERSION = 1
MAX_REQUEST_BYTES = 2**16
MAX_REPLY_BYTES = 2**24
# In base64, it still fits a request's line.
_PART_BYTES = 45_000
# A follower hears at least this often, so that silence means a daemon that hangs.
FOLLOW_S = 4.0
ANSWER_S = 10.0
WORK_S = 600.0
Result = TypeVar("Result")


class Request(Struct, Generic[Result], frozen=True, tag_field="op", tag=str.lower, kw_only=True):
    v: int = VERSION
    # How long a client waits for each reply. None is for ever.
    patience_s: ClassVar[float | None] = ANSWER_S

    @classmethod
    def result_type(cls) -> Any:
        return get_args(cls.__orig_bases__[0])[0]  # type: ignore[attr-defined]

    @property
    def uploads(self) -> bool:
        """Whether the client has more to send, a line for each `more` reply."""
        return False


class Greeting(Struct, frozen=True):
    protocol: int
    lock_users: list[str]
    users: list[str]


class Hello(Request[Greeting], frozen=True):
    pass


class Pam(Request[str], frozen=True):
    action: Literal["unlock", "require", "vouch", "vouch-begin", "vouch-confirm"]
    user: str
    service: str = ""
    rhost: str = ""
    parent: str = ""
    tty: str = ""
    ruser: str = ""
    # The real uid of the application, which under sudo or su is not the helper's.
    uid: Annotated[str, Meta(pattern=r"^[0-9]{0,10}\Z")] = ""
    # `enter` if the stack has waited for a key before asking, and `own-key` if it counts on the
    # program to have done so.
    after: str = ""
    # `unenrolled` if `require` is to pass users who have no device.
    exempt: str = ""
    # `password` or `nothing`, if the stack has already asked for the password. `checked`, from
    # uid 0 only, if the password service has checked the one that `parent` handed over.
    typed: str = ""


class Status(Request[status.Status], frozen=True):
    user: str


class Follow(Request[None], frozen=True):
    """The news is a `Status`, at each change and every few seconds."""

    user: str


class Monitor(Request[None], frozen=True):
    """The news is each `Change`. Without a daemon, `live` chooses the one device to follow."""

    user: str
    live: Live = Live()
    patience_s = None


class List(Request[list[Summary]], frozen=True):
    user: str | None = None


class Log(Request[list[AuditEntry]], frozen=True):
    user: str | None = None
    count: Annotated[int, Meta(ge=1, le=10_000)] = 50
    # In Unix seconds.
    since: float | None = None
    # Only entries of these kinds, if any are named.
    events: tuple[str, ...] = ()


class Pause(Request[status.Status], frozen=True):
    user: str
    paused: bool
    for_s: Annotated[float, Meta(gt=0, le=366 * 86400)] | None = None


class Lock(Request[None], frozen=True):
    user: str


class Desk(Request[list[str]], frozen=True):
    user: str


class Reload(Request[None], frozen=True):
    pass


class Signal(Request[None], frozen=True):
    """The news is a stream's messages, as `wire` defines them."""

    user: str
    live: Live = Live()
    patience_s = 90.0


class Diagnose(Request[list[Diagnosis]], frozen=True):
    user: str
    patience_s = WORK_S


class Enroll(Request[Enrolled], frozen=True):
    """A client that `answers` may be sent a `question`, and replies with an `Answer` request.
    Only one that also `judges` is asked whether to keep a stranger's signal."""

    order: EnrolParameters
    live: Live | None = None
    answers: bool = False
    judges: bool = False
    patience_s = WORK_S

    @property
    def uploads(self) -> bool:
        return self.live is None


class Answer(Request[None], frozen=True):
    number: int
    text: str


class Verify(Request[Verdict], frozen=True):
    order: VerifyParameters
    live: Live | None = None
    patience_s = WORK_S

    @property
    def user(self) -> str:
        return self.order.user

    @property
    def uploads(self) -> bool:
        return self.live is None


class Rehearse(Request[None], frozen=True):
    """The news is each `Change` of a dry run on the uploaded recording."""

    user: str
    patience_s = WORK_S
    uploads = True


class Identify(Request[Identity], frozen=True):
    level: Level | None = None
    patience_s = WORK_S
    uploads = True


class Export(Request[bytes], frozen=True):
    user: str
    patience_s = WORK_S


class Import(Request[list[Summary]], frozen=True):
    user: str
    size: Annotated[int, Meta(gt=0, le=MAX_EXPORT_BYTES)]
    replace: bool = False
    patience_s = WORK_S
    uploads = True


class Remove(Request[list[str] | None], frozen=True):
    """With `explain`, the result says what became of the lock, the pairing and each watch."""

    user: str
    slot: str | None = None
    explain: bool = False
    patience_s = WORK_S


class Passkeys(Request[list[PasskeySummary]], frozen=True):
    user: str


class RemovePasskeys(Request[None], frozen=True, tag="passkeys-remove"):
    user: str
    ids: list[str]
    patience_s = WORK_S


class PasskeysBackedUp(Request[None], frozen=True, tag="passkeys-backed-up"):
    """An export that holds them has been written, which sites are told from now on."""

    user: str
    ids: list[str]


ReplyType = Literal[
    "result", "error", "progress", "change", "event", "more", "status", "question", "part"
]
NEWS: dict[ReplyType, type] = {"progress": Progress, "change": Change, "status": status.Status}


class Reply(Struct, frozen=True):
    """`result` and `error` end an exchange. The others may come any number of times before."""

    type: ReplyType
    data: Any = None
    v: int = VERSION


class Fault(Struct, frozen=True):
    code: int
    cause: str
    remedy: str = ""


class _Versioned(Struct):
    v: int


def line(message: object) -> bytes:
    return msgspec.json.encode(message) + b"\n"


def parts(contents: bytes) -> Iterator[bytes]:
    return (contents[at : at + _PART_BYTES] for at in range(0, len(contents), _PART_BYTES))


def parse_request(data: bytes) -> Request[Any]:
    try:
        if (version := msgspec.json.decode(data, type=_Versioned).v) != VERSION:
            raise BadInput(f"this daemon speaks protocol {VERSION}, not {version}")
        return _decoder().decode(data)
    except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
        raise BadInput(f"malformed request: {str(error)[:200]}") from error


@cache
def _decoder() -> "msgspec.json.Decoder[Request[Any]]":
    """Built when first needed, because only the daemon decodes requests."""
    return msgspec.json.Decoder(reduce(or_, Request.__subclasses__()))
