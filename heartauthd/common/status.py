"""What `status`, `monitor` and `log` report. These cross the socket, and are printed as JSON."""

from msgspec import Struct

from heartauthd.common.vocabulary import Abilities, State


class DeviceStatus(Struct, frozen=True):
    address: str
    model: str
    connected: bool
    bonded: bool
    battery: int | None
    heart_rate_bpm: float | None
    state: State
    reason: str
    warning: str | None
    streaming: bool = True
    away: str | None = None
    strength_dbm: float | None = None
    desk_dbm: float | None = None
    lock_only: bool = False
    # None for a signal that does not last from day to day.
    days_learnt: int | None = None
    # Its bond is lost, and only `enroll --add` mends that.
    bind_again: bool = False
    can: Abilities = Abilities()
    # Why it cannot work until somebody acts, and what they must do. Being away is no fault.
    fault: str | None = None
    remedy: str | None = None
    # Whether that fault is worth a notification.
    needs_attention: bool = False
    # `reason` as a short name, which does not change when the sentence does.
    reason_code: str | None = None
    # False if the adapter cannot advertise, and so cannot call a watch away from a phone.
    can_beckon: bool = True


class Notice(Struct, frozen=True):
    """Something that the daemon could not say where it was asked, as to a browser."""

    time: float
    title: str
    body: str


class Status(Struct, frozen=True):
    user: str
    trusted: bool
    reason: str
    paused: bool
    failures: int
    lock: bool
    guarded: bool
    devices: list[DeviceStatus]
    away: bool = False
    # How often a trusted wearer has left since the daemon started. Each calls for a lock.
    departures: int = 0
    # How often the continuous lock has locked since the daemon started.
    locks: int = 0
    # Why a trusted wearer last left, or their wear ended.
    left_because: str | None = None
    # Why the device that is being worn must be vouched for.
    password_needed: str | None = None
    # In Unix seconds, for a pause that ends by itself.
    paused_until: float | None = None
    # How many of the `locks` no desktop reported to have made.
    unconfirmed_locks: int = 0
    # Why the last unlock was refused, until one is granted. `untold` if its prompt did not say.
    refused_because: str | None = None
    untold: bool = False
    # `failures` are the daemon's own matches and `verify`. These are those of `--require`.
    second_factor_failures: int = 0
    # What is wrong with the daemon itself, such as a full disk.
    warnings: list[str] = []
    # `reason` as a short name, which does not change when the sentence does.
    reason_code: str | None = None
    # When the unlock of `refused_because` was refused, in Unix seconds.
    refused_time: float | None = None
    # Why the user's enrolment cannot be used, as when it is damaged, and what to do about that.
    fault: str | None = None
    remedy: str | None = None
    # `password_needed` as a short name.
    password_code: str | None = None
    # What the user can do about `reason`.
    advice: str | None = None
    # The latest, for a notification.
    notice: Notice | None = None

    @classmethod
    def without_account(cls, user: str, reason: str, reason_code: str | None = None) -> "Status":
        return cls(user, False, reason, False, 0, False, False, [], reason_code=reason_code)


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
