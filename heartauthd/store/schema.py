"""A new database. A test holds it equal to what the migrations build, and to `tables`."""

REVISION = "0001"
STATEMENTS = (
    """CREATE TABLE alembic_version (
        version_num VARCHAR(32) NOT NULL,
        CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num))""",
    "CREATE TABLE key_check (id INTEGER NOT NULL, sealed BLOB NOT NULL, PRIMARY KEY (id))",
    """CREATE TABLE enrolments (
        id INTEGER NOT NULL, user TEXT NOT NULL, slot TEXT NOT NULL,
        description BLOB NOT NULL, template BLOB NOT NULL,
        PRIMARY KEY (id), UNIQUE (user, slot))""",
    """CREATE TABLE sittings (
        id INTEGER NOT NULL, enrolment_id INTEGER NOT NULL,
        learned BOOLEAN NOT NULL, windows BLOB NOT NULL,
        PRIMARY KEY (id),
        FOREIGN KEY(enrolment_id) REFERENCES enrolments (id) ON DELETE CASCADE)""",
    """CREATE TABLE accounts (
        user TEXT NOT NULL, failures INTEGER NOT NULL, password_time DOUBLE,
        paused BOOLEAN NOT NULL,
        PRIMARY KEY (user))""",
    """CREATE TABLE audit (
        id INTEGER NOT NULL, time DOUBLE NOT NULL, user TEXT NOT NULL,
        event TEXT NOT NULL, detail TEXT NOT NULL,
        PRIMARY KEY (id))""",
    "CREATE INDEX ix_audit_user ON audit (user)",
)
