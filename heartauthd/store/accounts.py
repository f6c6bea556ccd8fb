"""What the daemon must remember of a user across restarts, and the audit trail."""

from heartauthd.common.vocabulary import Standing
from heartauthd.ipc.results import AuditEntry
from heartauthd.store.database import Database

# For each user, so that nobody can push another's entries out.
MOST_AUDIT_ENTRIES = 2000


class Accounts:
    def __init__(self, database: Database) -> None:
        self._database = database

    def standing(self, user: str) -> Standing:
        with self._database.sql() as (connection, _):
            query = "SELECT failures, password_time, paused FROM accounts WHERE user = ?"
            row = connection.execute(query, (user,)).fetchone()
        return Standing(row[0], row[1], bool(row[2])) if row else Standing()

    def save(self, user: str, standing: Standing) -> None:
        with self._database.sql() as (connection, _):
            connection.execute(
                "REPLACE INTO accounts (user, failures, password_time, paused) VALUES (?, ?, ?, ?)",
                (user, standing.failures, standing.password_time, standing.paused),
            )

    def record(self, entry: AuditEntry) -> None:
        with self._database.sql() as (connection, _):
            connection.execute(
                "INSERT INTO audit (time, user, event, detail) VALUES (?, ?, ?, ?)",
                (entry.time, entry.user, entry.event, entry.detail),
            )
            connection.execute(
                "DELETE FROM audit WHERE id IN"
                " (SELECT id FROM audit WHERE user = ? ORDER BY id DESC LIMIT -1 OFFSET ?)",
                (entry.user, MOST_AUDIT_ENTRIES),
            )

    def trail(self, user: str | None, count: int) -> list[AuditEntry]:
        """The latest entries, oldest first."""
        if not self._database.exists:
            return []
        with self._database.sql() as (connection, _):
            rows = connection.execute(
                "SELECT time, user, event, detail FROM audit WHERE :user IS NULL OR user = :user"
                " ORDER BY id DESC LIMIT :count",
                {"user": user, "count": count},
            ).fetchall()
        return [AuditEntry(*row) for row in reversed(rows)]
