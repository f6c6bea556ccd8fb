"""Brings an older database up to date, through Alembic and SQLAlchemy."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from alembic import command, config
from alembic.script import ScriptDirectory
from sqlalchemy import NullPool, create_engine, event, exc
from sqlalchemy.orm import Session

from heartauthd.common.locations import shipped

Connect = Callable[[], sqlite3.Connection]


def known_revisions() -> set[str]:
    return {script.revision for script in ScriptDirectory(shipped("migrations")).walk_revisions()}


def upgrade(connect: Connect) -> None:
    with session(connect) as opened:
        settings = config.Config(attributes={"connection": opened.connection()})
        settings.set_main_option("script_location", str(shipped("migrations")).replace("%", "%%"))
        command.upgrade(settings, "head")


@contextmanager
def session(connect: Connect) -> Iterator[Session]:
    """One exclusive transaction. Its faults are raised as SQLite's own."""
    engine = create_engine("sqlite://", creator=connect, poolclass=NullPool, hide_parameters=True)
    event.listen(engine, "begin", lambda c: c.exec_driver_sql("BEGIN IMMEDIATE"))
    try:
        with Session(engine) as opened, opened.begin():
            yield opened
    except exc.DBAPIError as error:
        raise error.orig or error from None
