"""Opens the database: checks it, migrates it, and hands out exclusive transactions."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, NullPool, create_engine, event, exc, inspect, select
from sqlalchemy.orm import Session

from heartauthd.errors import Unavailable
from heartauthd.locations import Home, shipped
from heartauthd.store.sealing import RESTORE, Seal
from heartauthd.store.tables import REVISION, KeyCheckRow

_BUSY_S = 30.0


class Database:
    """Nothing is created until something is written, and nothing is written after an error."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._seal: Seal | None = None
        self._lock = threading.RLock()
        self._engine = create_engine(
            "sqlite://", creator=self._connect, poolclass=NullPool, hide_parameters=True
        )
        # Taking the write lock at once makes read-then-write safe between processes.
        event.listen(self._engine, "begin", lambda c: c.exec_driver_sql("BEGIN IMMEDIATE"))

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(self._home.database, _BUSY_S, isolation_level=None)
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")  # Freed pages are overwritten.
        return connection

    @property
    def exists(self) -> bool:
        with self._errors():
            return self._home.database.exists()

    @contextmanager
    def transaction(self) -> Iterator[tuple[Session, Seal]]:
        with self._lock, self._errors():
            if self._seal is None:
                self._seal = self._open()
            with Session(self._engine) as session, session.begin():
                yield session, self._seal

    def _open(self) -> Seal:
        home = self._home
        if not home.database.exists():
            home.data.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A folder that serves other purposes, such as the socket's, keeps its owner's mode.
            if home.data.stat().st_mode & 0o066 and not any(home.data.iterdir()):
                home.data.chmod(0o700)
            os.close(os.open(home.database, os.O_CREAT | os.O_WRONLY, 0o600))
        with self._engine.begin() as connection:
            (verdict,) = connection.exec_driver_sql("PRAGMA quick_check(1)").one()
            if verdict != "ok":
                raise self.damaged(" ".join(str(verdict).split()))
            revision = self._revision(connection)
            if revision not in (None, REVISION) and revision not in _known_revisions():
                raise Unavailable(
                    f"{home.database} has a newer schema ({revision}) than this release knows",
                    "Upgrade heartauth.",
                )
            seal = Seal(home.key, create=revision is None)
            if revision is not None:
                check = connection.execute(select(KeyCheckRow.sealed)).scalar()
                if seal.open(check or b"", "key check") is None:
                    raise Unavailable(f"the key {home.key} does not open {home.database}", RESTORE)
            if revision != REVISION:
                _migrate(connection)
            if revision is None:
                with Session(connection) as session:
                    session.add(KeyCheckRow(sealed=seal.close(b"", "key check")))
                    session.flush()
            return seal

    def _revision(self, connection: Connection) -> str | None:
        tables = inspect(connection).get_table_names()
        if not tables:
            return None
        if "alembic_version" not in tables:
            raise self.damaged("it is not a heartauth database")
        return str(connection.exec_driver_sql("SELECT version_num FROM alembic_version").scalar())

    def damaged(self, detail: str) -> Unavailable:
        return Unavailable(f"the database {self._home.database} is damaged: {detail}", RESTORE)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (exc.DBAPIError, sqlite3.Error, OSError) as error:
            cause = error.orig if isinstance(error, exc.DBAPIError) else error
            name = getattr(cause, "sqlite_errorname", "")
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise self.damaged(str(cause)) from error
            remedy = "Nothing was changed. Check the free disk space and the permissions."
            raise Unavailable(f"cannot use {self._home.database}: {cause}", remedy) from error


def _known_revisions() -> set[str]:
    from alembic.script import ScriptDirectory

    return {script.revision for script in ScriptDirectory(shipped("migrations")).walk_revisions()}


def _migrate(connection: Connection) -> None:
    from alembic import command, config  # Slow to import, and seldom needed.

    settings = config.Config(attributes={"connection": connection})
    settings.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
    command.upgrade(settings, "head")
