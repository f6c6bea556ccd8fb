"""config.toml. Every key is optional."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta

from heartauthd.common.tomlfile import Table, read_toml
from heartauthd.common.vocabulary import MOST_TAP_WAIT_S, NEAR_DB, Level
from heartauthd.common.vocabulary import TAP_SERVICES as TAP_SERVICES


class LockTable(Table, frozen=True):
    users: tuple[str, ...] = ()
    pause_needs_password: bool = False


class TrustTable(Table, frozen=True):
    level: Level = Level.STANDARD
    resume_unbonded: bool = False
    learn: bool = True


class PamTable(Table, frozen=True):
    tap_services: tuple[str, ...] = ()
    first_login: bool = False
    tap_wait_s: Annotated[float, Meta(ge=0, le=MOST_TAP_WAIT_S)] = 4.0


class PresenceTable(Table, frozen=True):
    walking: bool = True
    near_db: Annotated[float, Meta(ge=2, le=60)] = NEAR_DB
    always_tap: bool = False
    unlock_on_return: bool = False
    carried: bool = False


class Config(Table, frozen=True):
    lock: LockTable = LockTable()
    trust: TrustTable = TrustTable()
    pam: PamTable = PamTable()
    presence: PresenceTable = PresenceTable()

    def locks(self, user: str) -> bool:
        """Whether the continuous lock is on for them."""
        return user in self.lock.users

    def needs_tap(self, service: str) -> bool:
        return self.presence.always_tap or service in (*TAP_SERVICES, *self.pam.tap_services)


def load_config(path: Path) -> Config:
    return read_toml(path, Config) if path.exists() else Config()
