"""Opens the database: checks it, migrates it, and hands out exclusive transactions."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import Home
from heartauthd.store.schema import REVISION, STATEMENTS
from heartauthd.store.sealing import RESTORE, Seal

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

_BUSY_S = 30.0


class Database:
    """Nothing is created until something is written, and nothing is written after an error."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._seal: Seal | None = None
        self._lock = threading.RLock()

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._home.database, timeout=_BUSY_S, isolation_level=None)
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")  # Freed pages are overwritten.
        return connection

    @property
    def exists(self) -> bool:
        with self._errors():
            return self._home.database.exists()

    @contextmanager
    def sql(self) -> Iterator[tuple[sqlite3.Connection, Seal]]:
        """One transaction. Queries do without SQLAlchemy, which would double the daemon's size."""
        with self._lock, self._errors():
            seal = self._seal = self._seal or self._open()
            with self._exclusive() as connection:
                yield connection, seal

    @contextmanager
    def transaction(self) -> Iterator[tuple["Session", Seal]]:
        """The same, for the rows of `tables`."""
        from heartauthd.store.migrating import session

        with self._lock, self._errors():
            seal = self._seal = self._seal or self._open()
            with session(self._connect) as opened:
                yield opened, seal

    @contextmanager
    def _exclusive(self) -> Iterator[sqlite3.Connection]:
        """Taking the write lock at once makes read-then-write safe between processes."""
        with closing(self._connect()) as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    def _open(self) -> Seal:
        home = self._home
        if not home.database.exists():
            home.data.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A folder that serves other purposes, such as the socket's, keeps its owner's mode.
            if home.data.stat().st_mode & 0o066 and not any(home.data.iterdir()):
                home.data.chmod(0o700)
            os.close(os.open(home.database, os.O_CREAT | os.O_WRONLY, 0o600))
        with self._exclusive() as connection:
            (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise self.damaged(" ".join(str(verdict).split()))
            if (revision := self._revision(connection)) is None:
                return self._create(connection)
            if revision != REVISION:
                from heartauthd.store import migrating  # Slow to import, and seldom needed.

                if revision not in migrating.known_revisions():
                    raise Unavailable(
                        f"{home.database} has a newer schema ({revision}) than this release knows",
                        "Upgrade heartauth.",
                    )
            seal = Seal(home.key, create=False)
            (check,) = connection.execute("SELECT sealed FROM key_check").fetchone() or (b"",)
            if seal.open(check, "key check") is None:
                raise Unavailable(f"the key {home.key} does not open {home.database}", RESTORE)
        if revision != REVISION:
            migrating.upgrade(self._connect)
        return seal

    def _create(self, connection: sqlite3.Connection) -> Seal:
        seal = Seal(self._home.key, create=True)
        for statement in STATEMENTS:
            connection.execute(statement)
        connection.execute("INSERT INTO alembic_version VALUES (?)", (REVISION,))
        connection.execute("INSERT INTO key_check VALUES (1, ?)", (seal.close(b"", "key check"),))
        return seal

    def _revision(self, connection: sqlite3.Connection) -> str | None:
        tables = connection.execute(
            "SELECT name FROM sqlite_master WHERE type = 'table'"
        ).fetchall()
        if not tables:
            return None
        if ("alembic_version",) not in tables:
            raise self.damaged("it is not a heartauth database")
        return str(connection.execute("SELECT max(version_num) FROM alembic_version").fetchone()[0])

    def damaged(self, detail: str) -> Unavailable:
        return Unavailable(f"the database {self._home.database} is damaged: {detail}", RESTORE)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise self.damaged(str(error)) from error
            remedy = "Nothing was changed. Check the free disk space and the permissions."
            raise Unavailable(f"cannot use {self._home.database}: {error}", remedy) from error
