"""The one definition of the tables. A change here needs a migration, and a new `REVISION`."""

import sqlite3
from collections.abc import Callable

import sqlalchemy as sa
from sqlalchemy import Boolean, Column, Double, Integer, LargeBinary, Table, Text

REVISION = "0005"
metadata = sa.MetaData()

# An empty sealed value, which tells a wrong key from damaged data.
key_check = Table(
    "key_check",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("sealed", LargeBinary, nullable=False),
)
enrolments = Table(
    "enrolments",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("user", Text, nullable=False),
    Column("slot", Text, nullable=False),
    Column("description", LargeBinary, nullable=False),
    Column("template", LargeBinary, nullable=False),
    sa.UniqueConstraint("user", "slot"),
)
sittings = Table(
    "sittings",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("enrolment_id", sa.ForeignKey(enrolments.c.id, ondelete="CASCADE"), nullable=False),
    Column("learned", Boolean, nullable=False),
    Column("windows", LargeBinary, nullable=False),
)
accounts = Table(
    "accounts",
    metadata,
    Column("user", Text, primary_key=True),
    Column("failures", Integer, nullable=False),
    Column("password_time", Double),
    Column("paused", Boolean, nullable=False),
    Column("paused_until", Double),
    Column("pause_s", Double),
    Column("lock_due", Boolean, nullable=False, server_default=sa.false()),
    Column("second_factor_failures", Integer, nullable=False, server_default="0"),
    Column("pause_boot", Text),
    Column("pause_ends_at", Double),
)
passkeys = Table(
    "passkeys",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("user", Text, nullable=False),
    Column("site", Text, nullable=False),
    Column("credential_id", LargeBinary, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    Column("used_time", Double),
    Column("backed_up", Boolean, nullable=False),
    sa.UniqueConstraint("user", "credential_id"),
    sa.Index("ix_passkeys_site", "user", "site"),
)
audit = Table(
    "audit",
    metadata,
    Column("id", Integer, primary_key=True),
    Column("time", Double, nullable=False),
    Column("user", Text, nullable=False, index=True),
    Column("event", Text, nullable=False),
    Column("detail", Text, nullable=False),
    Column("service", Text),
    Column("device", Text),
    Column("reason", Text),
    Column("reason_code", Text),
)
# Alembic's own, so that opening a store which is up to date need not import it.
version = Table(
    "alembic_version",
    sa.MetaData(),
    Column("version_num", sa.String(32)),
    sa.PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


def engine_for(connect: Callable[[], sqlite3.Connection]) -> sa.Engine:
    """Taking the write lock at once makes read-then-write safe between processes."""
    engine = sa.create_engine(
        "sqlite://", creator=connect, poolclass=sa.NullPool, hide_parameters=True
    )
    sa.event.listen(engine, "begin", lambda c: c.exec_driver_sql("BEGIN IMMEDIATE"))
    return engine
