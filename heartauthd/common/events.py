"""What happens to a wear, and what is written down of it."""

from msgspec import Struct

from heartauthd.common.vocabulary import State

# For each user, so that nobody can push another's entries out.
MAX_AUDIT_ENTRIES = 2000
# Every `event` that an entry of this or an earlier release can have.
EVENTS = (
    *("enrolled", "exported", "imported", "removed", "stranger", "learned", "verify"),
    *("paused", "resumed"),
    *("worn", "trusted", "away", "locked", "absent", "battery"),
    *("unlock", "unlock-refused", "require", "require-refused", "armed"),
    *("vouch", "vouch-refused", "vouch-begin-refused", "vouch-confirm-refused"),
    *("lock", "lock-failed", "lock-unconfirmed", "desk"),
    *("passkey-created", "passkey-used", "passkey-removed", "passkey-refused"),
)


class Change(Struct, frozen=True, omit_defaults=True):
    """`away` marks a lock after which the wear goes on. Only the daemon names the `device`."""

    time: float
    state: State
    reason: str
    away: bool = False
    device: str | None = None


class AuditEntry(Struct, frozen=True):
    """`detail` is the whole entry as text. The fields after it are None where they do not apply."""

    time: float
    user: str
    event: str
    detail: str
    # The PAM service that asked.
    service: str | None = None
    # A Bluetooth address.
    device: str | None = None
    reason: str | None = None
    # The same as a short name, which does not change when the sentence does.
    reason_code: str | None = None
