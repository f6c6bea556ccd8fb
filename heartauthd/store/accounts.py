"""What the daemon must remember of a user across restarts, and the audit trail."""

from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec
from msgspec.structs import asdict
from sqlalchemy import Row, Text, delete, insert, or_, select

from heartauthd.common.status import MAX_AUDIT_ENTRIES, AuditEntry
from heartauthd.common.vocabulary import ADDRESS, SavedState
from heartauthd.store.database import Database
from heartauthd.store.schema import accounts, audit, enrolments

T = TypeVar("T")


class Accounts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def saved_state(self, user: str) -> SavedState:
        with self._database.begin() as (connection, _):
            row = connection.execute(select(accounts).filter_by(user=user)).first()
        return self._checked(row, SavedState) if row else SavedState()

    def save(self, user: str, state: SavedState) -> None:
        statement = insert(accounts).values(user=user, **vars(state))
        self._database.write(statement.prefix_with("OR REPLACE"))

    def record(self, entry: AuditEntry) -> None:
        newest = select(audit.c.id).filter_by(user=entry.user).order_by(audit.c.id.desc())
        trim = delete(audit).where(audit.c.id.in_(newest.offset(MAX_AUDIT_ENTRIES)))
        self._database.write(insert(audit).values(asdict(entry)), trim)

    def trail(
        self, user: str | None, count: int, since: float | None = None, events: Sequence[str] = ()
    ) -> list[AuditEntry]:
        """The latest entries, oldest first."""
        query = select(audit) if user is None else select(audit).filter_by(user=user)
        if since is not None:
            query = query.where(audit.c.time >= since)
        if events:
            query = query.where(audit.c.event.in_(events))
        rows = self._database.rows(query.order_by(audit.c.id.desc()).limit(count))
        return [self._checked(row, AuditEntry) for row in reversed(rows)]

    def erase_traces(self, user: str, slot: str | None) -> bool:
        """Erase the user's audit trail, or its entries that name the device in `slot`, and their
        state unless an enrolment is left. Returns whether there was anything."""
        if not self._database.exists:
            return False
        entries = delete(audit).filter_by(user=user)
        erased = 0
        with self._database.begin() as (connection, _):
            if slot is None:
                erased += connection.execute(entries).rowcount
            elif ADDRESS.fullmatch(slot):
                texts = [c for c in audit.c if isinstance(c.type, Text) and c is not audit.c.user]
                naming = or_(*(column.contains(slot) for column in texts))
                erased += connection.execute(entries.where(naming)).rowcount
            if not connection.scalar(select(enrolments.c.id).filter_by(user=user).limit(1)):
                states = connection.execute(delete(accounts).filter_by(user=user)).rowcount
                if slot is None:
                    erased += states
        self._database.compact()
        return erased > 0

    def _checked(self, row: Row[Any], kind: type[T]) -> T:
        """SQLite hands out whatever a damaged cell holds, whatever its column's type."""
        try:
            return msgspec.convert({str(k): v for k, v in row._asdict().items()}, kind)
        except msgspec.ValidationError as error:
            raise self._database.damaged(str(error)) from error
