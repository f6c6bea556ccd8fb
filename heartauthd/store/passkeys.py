"""Each user's passkeys. They belong to the person, so no change to an enrolment touches them."""

from collections.abc import Collection, Sequence
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import Connection, Row, Update, delete, func, insert, select, update

from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.passkeys import MAX_PASSKEYS, PasskeySummary
from heartauthd.store.database import Database, Seal
from heartauthd.store.schema import passkeys


class Passkey(Struct, frozen=True):
    """A FIDO2 credential. `site` is its relying party's ID, and `user_id` the site's account."""

    credential_id: bytes
    site: str
    user_id: bytes
    name: str
    display_name: str
    # COSE's number, and the 32 bytes of a P-256 scalar or an Ed25519 seed.
    algorithm: int
    private_key: bytes
    hmac_secret: bytes
    discoverable: bool
    cred_protect: int
    created_time: float
    # These two have columns of their own, which count. Changing them never rewrites a key.
    used_time: float | None = None
    backed_up: bool = False


class TooMany(BadInput):
    def __init__(self) -> None:
        super().__init__(
            f"a person can have at most {MAX_PASSKEYS} passkeys",
            "Make room with `sudo heartauth passkeys remove`.",
        )


class Passkeys:
    """The passkeys of one user. Lists have the newest first."""

    def __init__(self, database: Database, user: str) -> None:
        self._database = database
        self._user = user

    def load(self, site: str | None = None, ids: Collection[bytes] | None = None) -> list[Passkey]:
        """All of them, or only those for a site, or with one of the credential `ids`."""
        found = []
        for row, passkey in self._read(site, ids):
            if passkey is None:
                raise Unavailable(
                    f"a passkey of {self._user!r} for {row.site!r} is damaged",
                    "Restore the store, or erase that one with `sudo heartauth passkeys remove`.",
                )
            found.append(passkey)
        return found

    def summaries(self) -> list[PasskeySummary]:
        """Those that are damaged too, so that they can be removed."""
        return [_summary(row, passkey) for row, passkey in self._read(None, None)]

    def add(self, new: Passkey) -> None:
        """A site offers one passkey for each account. CTAP would erase the earlier one, but the
        site may yet fail to take the new. So it is kept, for requests that name its ID."""
        with self._database.begin() as (connection, seal):
            for row in self._rows(connection, new.site):
                old = _opened(seal, row)
                if old and old.discoverable and new.discoverable and old.user_id == new.user_id:
                    connection.execute(self._resealing(seal, replace(old, discoverable=False)))
            self.insert(connection, seal, [new])

    def insert(self, connection: Connection, seal: Seal, new: Sequence[Passkey]) -> None:
        """Within the caller's transaction. One that is here already is replaced by its copy."""
        for passkey in sorted(new, key=lambda passkey: passkey.created_time):
            row = {
                "user": self._user,
                "site": passkey.site,
                "credential_id": passkey.credential_id,
                "sealed": self._sealed(seal, passkey),
                "used_time": passkey.used_time,
                "backed_up": passkey.backed_up,
            }
            connection.execute(insert(passkeys).prefix_with("OR REPLACE"), row)
        count = select(func.count()).select_from(passkeys).filter_by(user=self._user)
        if new and connection.scalars(count).one() > MAX_PASSKEYS:
            raise TooMany

    def rename(self, passkey: Passkey, name: str, display_name: str) -> None:
        renamed = replace(passkey, name=name, display_name=display_name)
        with self._database.begin() as (connection, seal):
            connection.execute(self._resealing(seal, renamed))

    def mark_used(self, credential_ids: Collection[bytes], time: float) -> None:
        self._database.write(self._update(credential_ids).values(used_time=time))

    def mark_backed_up(self, credential_ids: Collection[bytes]) -> None:
        self._database.write(self._update(credential_ids).values(backed_up=True))

    def remove(self, credential_ids: Collection[bytes]) -> None:
        own = delete(passkeys).filter_by(user=self._user)
        self._database.write(own.where(passkeys.c.credential_id.in_(credential_ids)))
        self._database.compact()

    def _read(
        self, site: str | None, ids: Collection[bytes] | None
    ) -> list[tuple[Row[Any], Passkey | None]]:
        if not self._database.exists:
            return []
        with self._database.begin() as (connection, seal):
            rows = self._rows(connection, site, ids)
        return [(row, _opened(seal, row)) for row in rows]

    def _rows(
        self, connection: Connection, site: str | None, ids: Collection[bytes] | None = None
    ) -> Sequence[Row[Any]]:
        query = select(passkeys).filter_by(user=self._user).order_by(passkeys.c.id.desc())
        if site is not None:
            query = query.filter_by(site=site)
        if ids is not None:
            query = query.where(passkeys.c.credential_id.in_(ids))
        rows = connection.execute(query).all()
        if not all(isinstance(r.site, str) and isinstance(r.credential_id, bytes) for r in rows):
            raise self._database.damaged("a passkey's site or ID cannot be read")
        return rows

    def _update(self, credential_ids: Collection[bytes]) -> Update:
        own = update(passkeys).filter_by(user=self._user)
        return own.where(passkeys.c.credential_id.in_(credential_ids))

    def _sealed(self, seal: Seal, passkey: Passkey) -> bytes:
        context = (self._user, passkey.site, passkey.credential_id.hex(), "passkey")
        return seal.close(msgspec.msgpack.encode(passkey), *context)

    def _resealing(self, seal: Seal, passkey: Passkey) -> Update:
        return self._update([passkey.credential_id]).values(sealed=self._sealed(seal, passkey))


def _opened(seal: Seal, row: Row[Any]) -> Passkey | None:
    data = seal.open(row.sealed, row.user, row.site, row.credential_id.hex(), "passkey")
    if data is None:
        return None
    used_time = row.used_time if isinstance(row.used_time, float) else None
    passkey = msgspec.msgpack.decode(data, type=Passkey)
    return replace(passkey, used_time=used_time, backed_up=row.backed_up)


def _summary(row: Row[Any], passkey: Passkey | None) -> PasskeySummary:
    if passkey is None:
        return PasskeySummary(row.credential_id.hex(), row.site, "", damaged=True)
    return PasskeySummary(
        id=passkey.credential_id.hex(),
        site=passkey.site,
        account=passkey.name or passkey.display_name,
        created_time=passkey.created_time,
        used_time=passkey.used_time,
        discoverable=passkey.discoverable,
        backed_up=passkey.backed_up,
    )
