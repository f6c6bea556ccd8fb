"""What each earlier release offered, stored and installed still works."""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from heartauthd.common.locations import Home
from heartauthd.ipc.client import daemon_runs
from heartauthd.store.accounts import Accounts
from heartauthd.store.database import Database
from heartauthd.trust import reasons
from tests.compatibility.record import first_reply
from tests.rigs.programs import eventually

RELEASES = [Path(__file__).with_name(c) for c in ("eab6e9f", "79bd628", "18ba68f", "3e167ff")]
FIRST, LATEST = RELEASES[0], RELEASES[-1]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def recorded(release, name):
    return [json.loads(line) for line in (release / f"{name}.jsonl").read_text().splitlines()]


@pytest.fixture
def stored(heartauth, release):
    heartauth.home.mkdir(0o700)
    for name in ("heartauth.db", "heartauth.key"):
        shutil.copy(release / name, heartauth.home)
    return heartauth


def verdicts(stored, release):
    """Each as it is now, and as it was but for the prose about error rates."""
    for case, then in recorded(release, "verdicts"):
        user, source = case.split()
        now = stored.json("verify", user, "--source", source, code=None)
        yield now, then | {"worth": now["worth"]}


def test_its_store_gives_the_same_decisions(stored, release):
    for now, then in verdicts(stored, release):
        assert now["decision"] == then["decision"] and now.keys() >= then.keys()
    stored("enroll", "alice", "--add", "--source", "sim:alice", "--start", 200, "--duration", 12)
    assert stored.json("list", "alice")[0]["sittings"] == 3
    assert stored.json("passkeys", "list", "alice") == []


@pytest.mark.parametrize("release", [FIRST])
def test_a_background_model_of_its_making_gives_the_same_scores(stored, release):
    (stored.home / "backgrounds").mkdir()
    shutil.copy(release / "beats-ecg.npz", stored.home / "backgrounds")
    for now, then in verdicts(stored, release):
        if then["method"] != "beats":  # The model is for that method.
            continue
        assert now["score"] == pytest.approx(then["score"], abs=0.01)
        assert covers(now, then | {"score": now["score"]})


BAND = "A0:9E:1A:00:00:01"
# An event and a detail that a release wrote, and then its service, device and reason.
OLD_ENTRIES = [
    ("paused", "by uid 0, for 86400 s", None, None, None),
    ("enrolled", f"H10 {BAND} (add)", None, BAND, None),
    ("enrolled", "sim:bob (new)", None, None, None),
    ("removed", BAND, None, BAND, None),
    ("locked", f"{BAND}: a: b", None, BAND, "a: b"),
    ("unlock", "sudo: yes", "sudo", None, "yes"),
    ("unlock-refused", ": no", None, None, "no"),
    ("unlock", "session c1: the wearer is back", None, None, "the wearer is back"),
    ("lock", "asked 2 session(s) to lock", None, None, None),
    ("lock-failed", "a: b", None, None, "a: b"),
]


@pytest.mark.parametrize("release", RELEASES[:3])
def test_its_log_opens_whole_and_gains_fields(stored, release):
    home, insert = Home.at(stored.home), "INSERT INTO audit (time, user, event, detail) VALUES "
    with closing(sqlite3.connect(home.database)) as database, database:
        database.executemany(insert + "(1, 'bob', ?, ?)", [old[:2] for old in OLD_ENTRIES])
        database.execute(insert + "(1, 'garbled', 'worn', CAST(x'ff3a20fe' AS TEXT))")
    accounts = Accounts(Database(home))
    assert [(e.event, e.detail) for e in accounts.trail("alice", 50)] == [("paused", "by uid 0")]
    assert [
        (e.event, e.detail, e.service, e.device, e.reason) for e in accounts.trail("bob", 50)
    ] == OLD_ENTRIES


def test_every_reason_keeps_a_code_of_its_own():
    kinds = (reasons.Ending, reasons.Away, reasons.Purpose, reasons.Why)
    found = [reasons.code_of(reason) for kind in kinds for reason in kind]
    found += [reasons.code_of(reasons.Overdue(3600)), "low-battery", "unpaired"]
    assert len(found) == len(set(found))
    assert set(Path(__file__).with_name("reason-codes.txt").read_text().split()) <= set(found)


def covers(now, then):
    """Fields may have been added, and sentences for people may have been reworded."""
    if isinstance(then, dict):
        sentences = [key for key in ("reason", "detail", "cause", "remedy") if then.get(key)]
        then = then | {key: now.get(key) or "a sentence" for key in sentences}
        return all(key in now and covers(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(covers, now, then))
    return now == then


def unit_command(release, key):
    line = re.search(rf"^{key}=(.*)", (release / "heartauthd.service").read_text(), re.M)[1]
    return [sys.executable, *line.split()[1:4]]


@pytest.mark.parametrize("release", [LATEST])
def test_its_unit_starts_a_daemon_that_answers_its_requests_alike(stored, release, as_root):
    environment = os.environ | {"HEARTAUTH_HOME": str(stored.home)}
    with subprocess.Popen(unit_command(release, "ExecStart"), env=environment) as daemon:
        try:
            eventually(lambda: daemon.poll() is not None or daemon_runs(stored.socket))
            for request, then in recorded(release, "socket"):
                assert covers(now := first_reply(stored.socket, request), then), (request, now)
        finally:
            daemon.terminate()


@pytest.mark.parametrize("release", [LATEST])
def test_its_unit_locks_after_the_daemon_has_stopped(logind, release, tmp_path):
    logind.open_session("c1", "alice")
    (guarded := tmp_path / "guarded.json").write_text('["alice"]')
    subprocess.run(
        [*unit_command(release, "ExecStopPost"), guarded], stdin=subprocess.DEVNULL, check=True
    )
    assert logind.locked == ["c1"] and not guarded.exists()
