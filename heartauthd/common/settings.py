"""The settings that can differ by user or group. docs/settings.md describes them.

The trust machine reads these tables itself, so a new setting is a field here and its use there.
"""

from typing import Annotated

from msgspec import Meta, Struct

from heartauthd.common.vocabulary import TAP_SERVICES, Level

_MAX_PASSWORD_HOURS = 30 * 24
_MAX_TAP_WAIT_S = 20


class Table(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of a TOML file. A key that it does not know is an error."""


class TrustTable(Table, frozen=True):
    level: Level = Level.STANDARD
    resume_unbonded: bool = False
    learn: bool = True
    heart_alone: bool = True
    password_hours: Annotated[float, Meta(gt=0, le=_MAX_PASSWORD_HOURS)] = 72.0


class PamTable(Table, frozen=True):
    tap_services: tuple[str, ...] = ()
    first_login: bool = False
    tap_wait_s: Annotated[float, Meta(ge=0, le=_MAX_TAP_WAIT_S)] = 4.0


class PresenceTable(Table, frozen=True):
    walking: bool = True
    near_db: Annotated[float, Meta(ge=2, le=60)] = 8.0
    always_tap: bool = False
    unlock_on_return: bool = False
    carried: bool = False


class OwnTables(Table, frozen=True):
    trust: TrustTable = TrustTable()
    pam: PamTable = PamTable()
    presence: PresenceTable = PresenceTable()

    def needs_tap(self, service: str) -> bool:
        return self.presence.always_tap or service in (*TAP_SERVICES, *self.pam.tap_services)
