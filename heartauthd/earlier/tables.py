"""The store's tables as mapped classes, and as SQL."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import cast

from sqlalchemy.dialects import sqlite
from sqlalchemy.orm import DeclarativeBase, Session
from sqlalchemy.schema import CreateIndex, CreateTable

from heartauthd.store import migrating, schema
from heartauthd.store.schema import REVISION as REVISION

STATEMENTS = tuple(
    str(cast(CreateTable, statement).compile(dialect=sqlite.dialect()))
    for table in (schema.version, *schema.metadata.sorted_tables)
    for statement in (CreateTable(table), *map(CreateIndex, table.indexes))
)


class Base(DeclarativeBase):
    metadata = schema.metadata


def _mapped(name: str, table: str) -> type:
    fields = {"__tablename__": table, "__table__": schema.metadata.tables[table]}
    return type(name, (Base,), fields)


KeyCheckRow = _mapped("KeyCheckRow", "key_check")
EnrolmentRow = _mapped("EnrolmentRow", "enrolments")
SittingRow = _mapped("SittingRow", "sittings")
AccountRow = _mapped("AccountRow", "accounts")
AuditRow = _mapped("AuditRow", "audit")


@contextmanager
def session(connect: migrating.Connect) -> Iterator[Session]:
    with Session(schema.engine_for(connect)) as opened, opened.begin():
        yield opened
