"""Opens the database and its key: checks them, migrates, and hands out exclusive transactions."""

import json
import os
import re
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from sqlalchemy import Connection, Engine, Executable, Row, exc, func, insert, inspect, select

from heartauthd.common.errors import Unavailable
from heartauthd.common.files import atomically
from heartauthd.common.locations import Home, shipped
from heartauthd.store import schema

_BUSY_S = 30.0
_KEY_BYTES = 32
_NONCE_BYTES = 12
_SEALED_VERSION = b"\x01"
_RESTORE = "Restore the key and the database from one backup, or move both away and enrol again."


class Seal:
    """ChaCha20-Poly1305. The `context` ties a value to whose it is and what it is."""

    def __init__(self, key_path: Path) -> None:
        try:
            with key_path.open("rb") as source:
                key = source.read(_KEY_BYTES + 1)
        except FileNotFoundError:
            raise Unavailable(f"the store's key {key_path} is missing", _RESTORE) from None
        if len(key) != _KEY_BYTES:
            raise Unavailable(f"the store's key {key_path} is damaged", _RESTORE)
        self._cipher = ChaCha20Poly1305(key)

    def close(self, data: bytes, *context: str) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        body = self._cipher.encrypt(nonce, data, json.dumps(context).encode())
        return _SEALED_VERSION + nonce + body

    def open(self, sealed: bytes, *context: str) -> bytes | None:
        """None if the data was altered, or sealed with another key or in another context."""
        if not isinstance(sealed, bytes) or not sealed.startswith(_SEALED_VERSION):
            return None
        nonce, body = sealed[1 : 1 + _NONCE_BYTES], sealed[1 + _NONCE_BYTES :]
        try:
            return self._cipher.decrypt(nonce, body, json.dumps(context).encode())
        except (InvalidTag, ValueError):
            return None


class Database:
    """Nothing is created until something is written, and nothing is written after an error."""

    def __init__(self, home: Home) -> None:
        self._home = home
        self._seal: Seal | None = None
        self._lock = threading.RLock()
        self._engine = schema.engine_for(self._connect)

    @property
    def exists(self) -> bool:
        """A key is made after its database, so one that lies alone shows that a store was lost."""
        home = self._home
        with self._errors():
            has_own_key = home.key.parent == home.data and home.key.exists()
            if home.database.exists():
                return True
            if has_own_key or self._seal:
                raise Unavailable(f"the database {home.database} is missing", _RESTORE)
            return False

    @contextmanager
    def begin(self) -> Iterator[tuple[Connection, Seal]]:
        """One transaction."""
        with self._lock, self._errors():
            if self._seal is None:
                self._seal = self._open()
            with self._engine.begin() as connection:
                yield connection, self._seal

    def rows(self, query: Executable) -> Sequence[Row[Any]]:
        """A store that does not exist has none, and is not created."""
        if not self.exists:
            return []
        with self.begin() as (connection, _):
            return connection.execute(query).all()

    def write(self, *statements: Executable) -> None:
        with self.begin() as (connection, _):
            for statement in statements:
                connection.execute(statement)

    def compact(self) -> None:
        """Deleted rows are overwritten, but a row that SQLite once moved between pages can have
        left a copy behind. A full disk may forbid this, and must not fail a removal."""
        with self._lock, self._errors(), closing(self._connect()) as connection:
            connection.execute("PRAGMA temp_store = MEMORY")
            with suppress(sqlite3.OperationalError):
                connection.execute("VACUUM")

    def damaged(self, detail: str) -> Unavailable:
        return Unavailable(f"the database {self._home.database} is damaged: {detail}", _RESTORE)

    def _connect(self) -> sqlite3.Connection:
        place = f"{self._home.database.absolute().as_uri()}?mode=rw"  # SQLite must not create it.
        connection = sqlite3.connect(place, timeout=_BUSY_S, isolation_level=None, uri=True)
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA secure_delete = ON")  # Freed pages are overwritten.
        return connection

    def _open(self) -> Seal:
        self._lay_out()
        with self._engine.begin() as connection:
            verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar()
            if verdict != "ok":
                raise self.damaged(" ".join(str(verdict).split()))
            revision = self._revision(connection)
            seal = self._checked_seal(connection)
        if revision != schema.REVISION:
            migrate(self._engine)
        return seal

    def _lay_out(self) -> None:
        """The tables are committed before the key is made. So however a first start is cut short,
        a database with no tables beside a key is one that has lost them."""
        home = self._home
        is_new = not self.exists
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

    def _revision(self, connection: Connection) -> str:
        if schema.version.name not in inspect(connection).get_table_names():
            raise self.damaged("it is not a heartauth database")
        revision = str(connection.scalar(select(func.max(schema.version.c.version_num))))
        if not re.fullmatch("[0-9]{4}", revision) or revision == "0000":
            raise self.damaged("it does not say which schema it has")
        if revision > schema.REVISION:
            raise Unavailable(
                f"{self._home.database} has a newer schema ({revision}) than this release knows",
                "Upgrade heartauth.",
            )
        return revision

    def _checked_seal(self, connection: Connection) -> Seal:
        """An empty store gets a key, unless it has been given one."""
        home = self._home
        check = connection.scalar(select(schema.key_check.c.sealed))
        if check is None and _is_empty(connection):
            if not home.key.exists():
                with suppress(FileExistsError), atomically(home.key, 0o600, replace=False) as file:
                    file.write(os.urandom(_KEY_BYTES))
            check = Seal(home.key).close(b"", "key check")
            connection.execute(insert(schema.key_check).values(sealed=check))
        seal = Seal(home.key)
        if seal.open(check or b"", "key check") is None:
            raise Unavailable(f"the key {home.key} does not open {home.database}", _RESTORE)
        return seal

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


def migrate(engine: Engine) -> None:
    """Bring an older database up to date, in one transaction."""
    from alembic import command, config  # Slow to import, and seldom needed.

    with engine.begin() as connection:
        settings = config.Config(attributes={"connection": connection})
        settings.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
        command.upgrade(settings, "head")


def _is_empty(connection: Connection) -> bool:
    """An older schema lacks some of the tables."""
    present = inspect(connection).get_table_names()
    tables = [table for table in schema.metadata.sorted_tables if table.name in present]
    return not any(connection.scalar(select(func.count()).select_from(t)) for t in tables)
