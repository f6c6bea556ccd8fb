"""What the daemon must remember of a user across restarts, and the audit trail."""

from sqlalchemy import delete, select

from heartauthd.results import AuditEntry
from heartauthd.store.database import Database
from heartauthd.store.tables import AccountRow, AuditRow
from heartauthd.vocabulary import Standing

# For each user, so that nobody can push another's entries out.
MOST_AUDIT_ENTRIES = 2000


class Accounts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def standing(self, user: str) -> Standing:
        with self._database.transaction() as (session, _):
            row = session.get(AccountRow, user)
            return Standing(row.failures, row.password_time, row.paused) if row else Standing()

    def save(self, user: str, standing: Standing) -> None:
        with self._database.transaction() as (session, _):
            session.merge(AccountRow(user=user, **vars(standing)))

    def record(self, entry: AuditEntry) -> None:
        with self._database.transaction() as (session, _):
            session.add(
                AuditRow(time=entry.time, user=entry.user, event=entry.event, detail=entry.detail)
            )
            own = select(AuditRow.id).filter_by(user=entry.user).order_by(AuditRow.id.desc())
            session.execute(delete(AuditRow).where(AuditRow.id.in_(own.offset(MOST_AUDIT_ENTRIES))))

    def trail(self, user: str | None, count: int) -> list[AuditEntry]:
        """The latest entries, oldest first."""
        if not self._database.exists:
            return []
        with self._database.transaction() as (session, _):
            query = select(AuditRow).order_by(AuditRow.id.desc()).limit(count)
            rows = session.scalars(query if user is None else query.filter_by(user=user)).all()
            return [AuditEntry(row.time, row.user, row.event, row.detail) for row in reversed(rows)]
