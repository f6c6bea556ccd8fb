"""Opens the database: checks it, migrates it, and hands out exclusive transactions."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, exc, func, insert, inspect, select

from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import Home
from heartauthd.store import schema
from heartauthd.store.sealing import RESTORE, Seal

_BUSY_S = 30.0


class Database:
    """Nothing is created until something is written, and nothing is written after an error."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._seal: Seal | None = None
        self._lock = threading.RLock()
        self._engine = schema.engine_for(self._connect)

    def _connect(self) -> sqlite3.Connection:
        place = f"{self._home.database.absolute().as_uri()}?mode=rw"  # One that is gone stays gone.
        connection = sqlite3.connect(place, timeout=_BUSY_S, isolation_level=None, uri=True)
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")  # Freed pages are overwritten.
        return connection

    @property
    def exists(self) -> bool:
        """A key is made after its database, so one that lies alone shows that a store was lost."""
        home = self._home
        with self._errors():
            has_own_key = home.key.parent == home.data and home.key.exists()
            if not (found := home.database.exists()) and (has_own_key or self._seal):
                raise Unavailable(f"the database {home.database} is missing", RESTORE)
            return found

    @contextmanager
    def begin(self) -> Iterator[tuple[Connection, Seal]]:
        """One transaction."""
        with self._lock, self._errors():
            seal = self._seal = self._seal or self._open()
            with self._engine.begin() as connection:
                yield connection, seal

    def _open(self) -> Seal:
        home = self._home
        self._lay_out()
        with self._engine.begin() as connection:
            verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar()
            if verdict != "ok":
                raise self.damaged(" ".join(str(verdict).split()))
            if (revision := self._revision(connection)) != schema.REVISION:
                from heartauthd.store import migrating  # Slow to import, and seldom needed.

                if revision not in migrating.known_revisions():
                    raise Unavailable(
                        f"{home.database} has a newer schema ({revision}) than this release knows",
                        "Upgrade heartauth.",
                    )
            check = connection.scalar(select(schema.key_check.c.sealed))
            if check is None and not self._has_been_used(connection):
                seal = Seal(home.key, create=True)
                check = seal.close(b"", "key check")
                connection.execute(insert(schema.key_check).values(sealed=check))
            if (seal := Seal(home.key, create=False)).open(check or b"", "key check") is None:
                raise Unavailable(f"the key {home.key} does not open {home.database}", RESTORE)
        if revision != schema.REVISION:
            migrating.upgrade(self._connect)
        return seal

    def _lay_out(self) -> None:
        """The tables are committed before the key is made. So however a first start is cut short,
        a database with no tables beside a key is one that has lost them."""
        home, is_new = self._home, not self.exists
        if is_new:
            home.data.mkdir(mode=0o700, parents=True, exist_ok=True)
            # A folder that serves other purposes, such as the socket's, keeps its owner's mode.
            if home.data.stat().st_mode & 0o066 and not any(home.data.iterdir()):
                home.data.chmod(0o700)
            os.close(os.open(home.database, os.O_CREAT | os.O_WRONLY, 0o600))
        try:
            self._create_tables(is_new)
        except exc.DBAPIError:
            # A key that is a credential is there from the first, and would make this look lost.
            if is_new and home.key.exists() and not home.database.stat().st_size:
                home.database.unlink()
            raise

    def _create_tables(self, is_new: bool) -> None:
        home = self._home
        with self._engine.begin() as connection:
            if inspect(connection).get_table_names():
                return
            if not is_new and (home.key.exists() or home.database.stat().st_size):
                raise self.damaged("it is empty")
            schema.version.create(connection)
            schema.metadata.create_all(connection)
            connection.execute(insert(schema.version).values(version_num=schema.REVISION))

    def _has_been_used(self, connection: Connection) -> bool:
        counts = (select(func.count()).select_from(t) for t in schema.metadata.sorted_tables)
        return any(map(connection.scalar, counts))

    def _revision(self, connection: Connection) -> str:
        if schema.version.name not in inspect(connection).get_table_names():
            raise self.damaged("it is not a heartauth database")
        return str(connection.scalar(select(func.max(schema.version.c.version_num))))

    def damaged(self, detail: str) -> Unavailable:
        return Unavailable(f"the database {self._home.database} is damaged: {detail}", RESTORE)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (UnicodeDecodeError, exc.NoResultFound) as raised:  # SQLite quotes garbled names.
            raise self.damaged("it holds something that cannot be read") from raised
        except (exc.DBAPIError, sqlite3.Error, OSError) as raised:
            error = getattr(raised, "orig", raised)
            name = getattr(error, "sqlite_errorname", "")
            if isinstance(error, sqlite3.Error) and not name:  # It would quote the whole cell.
                raise self.damaged("it holds text that cannot be read") from error
            if name.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_ERROR")):
                raise self.damaged(str(error)) from error
            remedy = "Nothing was changed. Check the free disk space and the permissions."
            raise Unavailable(f"cannot use {self._home.database}: {error}", remedy) from error
