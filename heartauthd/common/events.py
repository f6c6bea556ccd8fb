"""What happens to a wear, and what is written down of it."""

from msgspec import Struct

from heartauthd.common.vocabulary import State


class Change(Struct, frozen=True, omit_defaults=True):
    """`away` marks a lock after which the wear goes on."""

    time: float
    state: State
    reason: str
    away: bool = False


class AuditEntry(Struct, frozen=True):
    time: float
    user: str
    event: str
    detail: str
