import random
import re
import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import Home, shipped
from heartauthd.common.status import AuditEntry
from heartauthd.common.vocabulary import SavedState
from heartauthd.store import accounts
from heartauthd.store.database import Database, migrate
from heartauthd.store.enrolments import Enrolments
from heartauthd.store.schema import REVISION, engine_for, metadata
from tests.rigs.programs import Heartauth

ALICE = ("--source", "sim:alice", "--channel", "ecg")
BOB = ("--source", "sim:bob", "--channel", "ecg")


@pytest.fixture(scope="session")
def enrolled(tmp_path_factory):
    Heartauth(folder := tmp_path_factory.mktemp("store") / "home")("enroll", "alice", *ALICE)
    return folder


@pytest.fixture
def home(heartauth, enrolled):
    shutil.copytree(enrolled, heartauth.home)
    return Home.at(heartauth.home)


def execute(home, statement):
    with closing(sqlite3.connect(home.database)) as connection, connection:
        return connection.execute(statement).fetchall()


def garble(home, text):
    home.database.write_bytes(home.database.read_bytes().replace(text, text[:-8] + b"\xff" * 8))


def test_the_migrations_build_the_schema_that_the_code_expects(tmp_path):
    with Database(Home.at(tmp_path)).begin() as (connection, _):
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    assert ScriptDirectory(shipped("migrations")).get_current_head() == REVISION

    def schema(home):
        statements = execute(home, "SELECT sql FROM sqlite_master WHERE sql IS NOT NULL")
        return sorted("".join(statement.split()) for (statement,) in statements)

    (migrated := Home.at(tmp_path / "migrated")).data.mkdir()
    migrate(engine_for(lambda: sqlite3.connect(migrated.database, isolation_level=None)))
    assert schema(migrated) == schema(Home.at(tmp_path))


def test_it_is_private_sealed_to_its_user_and_really_erased(heartauth, home):
    assert [path.stat().st_mode & 0o777 for path in (home.data, home.database, home.key)] == [
        0o700,
        0o600,
        0o600,
    ]
    ((sealed,),) = execute(home, "SELECT windows FROM sittings")
    assert b"sim:alice" not in home.database.read_bytes()
    pieces = [sealed[at : at + 16] for at in range(0, len(sealed) - 16, 500)]
    assert sum(piece in home.database.read_bytes() for piece in pieces) > len(pieces) / 2

    execute(home, "UPDATE enrolments SET user = 'mallory'")
    assert "fails its seal" in heartauth("verify", "mallory", *ALICE, code=5).stderr
    heartauth("remove", "mallory")
    assert not any(piece in file.read_bytes() for file in home.data.iterdir() for piece in pieces)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda home: home.database.write_bytes(b"junk" * 5000), "damaged"),
        (lambda home: home.database.write_bytes(home.database.read_bytes()[:30_000]), "damaged"),
        (lambda home: home.database.write_bytes(b""), "it is empty"),
        (lambda home: home.database.write_bytes(b"S"), "it is empty"),
        (lambda home: home.database.unlink(), "heartauth.db is missing"),
        (lambda home: garble(home, b"CREATE TABLE audit"), "damaged"),
        (lambda home: execute(home, "DELETE FROM key_check"), "does not open"),
        (lambda home: execute(home, "UPDATE key_check SET sealed = 'text'"), "does not open"),
        (lambda home: execute(home, "DELETE FROM alembic_version"), "which schema"),
        (lambda home: home.key.unlink(), "is missing"),
        (lambda home: home.key.write_bytes(bytes(32)), "does not open"),
        (
            lambda home: execute(home, "UPDATE alembic_version SET version_num = '9999'"),
            "newer schema",
        ),
    ],
)
def test_a_store_that_cannot_be_read_is_named_and_left_untouched(heartauth, home, harm, message):
    harm(home)
    before = {file: file.read_bytes() for file in home.data.iterdir()}
    for command in (("list",), ("enroll", "bob", *BOB)):
        assert message in heartauth(*command, code=5).stderr
    assert {file: file.read_bytes() for file in home.data.iterdir()} == before


def test_no_damage_escapes_as_anything_but_a_clear_error(home):
    store = accounts.Accounts(Database(home))
    store.save("alice", SavedState(3, 1e9, True, 2e9))
    store.record(AuditEntry(1e9, "alice", "unlock", "swaylock"))
    whole, rng, refused = home.database.read_bytes(), random.Random(0), 0
    # The schema, and the rows of the small tables. Sealed data is checked by its seal.
    places = [at for at in range(12 * 4096) if whole[at] and whole[at - 8 : at + 8].isascii()]
    for at in rng.sample(places, 150) + [m.start() + 1 for m in re.finditer(b"alice", whole)]:
        home.database.write_bytes(whole[:at] + bytes([rng.randrange(128, 256)]) + whole[at + 1 :])
        enrolments, store = Enrolments(database := Database(home)), accounts.Accounts(database)
        refused += 1
        with suppress(Unavailable):
            for description in (
                d for user in enrolments.users() for d in enrolments.describe(user)
            ):
                enrolments.load(description.user, description.slot)
            assert isinstance(store.saved_state("alice").failures, int)
            store.trail(None, 10)
            refused -= 1
    assert refused > 50


def test_a_cell_of_the_wrong_type_is_damage(home):
    execute(home, "INSERT INTO accounts (user, failures, paused) VALUES ('alice', 'x', 0)")
    with pytest.raises(Unavailable, match="damaged"):
        accounts.Accounts(Database(home)).saved_state("alice")


@pytest.mark.parametrize("got_to", ["the file", "the tables", "the key"])
def test_a_first_start_that_was_cut_short_is_finished(tmp_path, got_to):
    with Database(home := Home.at(tmp_path)).begin() as (connection, _):
        connection.exec_driver_sql("DELETE FROM key_check")
    if got_to != "the key":
        home.key.unlink()
    if got_to == "the file":
        home.database.write_bytes(b"")
    assert accounts.Accounts(Database(home)).saved_state("alice") == SavedState()


def test_a_key_that_is_a_credential_may_come_before_its_database_but_not_outlive_it(tmp_path):
    (tmp_path / "heartauth.key").write_bytes(bytes(32))
    home = Home(tmp_path / "data", tmp_path, tmp_path / "socket", credentials=tmp_path)
    accounts.Accounts(Database(home)).save("alice", SavedState())
    home.database.write_bytes(b"")
    with pytest.raises(Unavailable, match="it is empty"):
        Enrolments(Database(home)).users()


def test_a_full_disk_leaves_the_earlier_template_whole(heartauth, home):
    size = home.database.stat().st_size

    def limit():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    failed = heartauth(
        "enroll", "alice", "--replace", *BOB, "--duration", 400, code=5, preexec_fn=limit
    )
    assert "free disk space" in failed.stderr
    heartauth("verify", "alice", *ALICE)


def test_a_kill_inside_the_transaction_leaves_the_earlier_template_whole(heartauth, home):
    # A tiny cache makes SQLite write to the file before the commit, where the process dies.
    script = """if True:
        import os
        from heartauthd.store.database import Database, migrate
        from heartauthd.cli.app import main
        connect = Database._connect
        def doomed(database):
            connection = connect(database)
            connection.execute("PRAGMA cache_size = 1")
            def die(statement):
                if statement == "COMMIT" and connection.total_changes:
                    os.kill(os.getpid(), 9)
            connection.set_trace_callback(die)
            return connection
        Database._connect = doomed
        main()
    """
    before = home.database.read_bytes()
    killed = subprocess.run(
        [sys.executable, "-c", script, "enroll", "alice", "--replace", *BOB],
        env={"HEARTAUTH_HOME": str(home.data)},
    )
    assert killed.returncode == -signal.SIGKILL
    assert home.database.read_bytes() != before
    heartauth("verify", "alice", *ALICE)


def test_commands_at_once_on_a_new_store_are_safe(heartauth):
    running = [heartauth.start("enroll", user, *ALICE) for user in ("a", "b", "c", "c")]
    assert sorted(process.wait(120) for process in running) == [0, 0, 0, 2]
    assert [row["user"] for row in heartauth.json("list")] == ["a", "b", "c"]


def test_the_audit_trail_is_bounded_for_each_user(tmp_path, monkeypatch):
    monkeypatch.setattr(accounts, "MAX_AUDIT_ENTRIES", 5)
    store = accounts.Accounts(Database(Home.at(tmp_path)))
    for time, user in enumerate(["alice"] + ["mallory"] * 8):
        store.record(AuditEntry(time, user, "unlock", ""))
    assert [entry.time for entry in store.trail(None, 100)] == [0, 4, 5, 6, 7, 8]
