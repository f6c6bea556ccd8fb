"""Entries for systemd's journal. The tests stand in for it with sockets of their own."""

import logging
import os
import socket
import tempfile
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from heartauthd.daemon import journal
from heartauthd.daemon.trail import record_in_journal


class Journal:
    def __init__(self, path):
        self.path, self.native = path, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.native.bind(path)
        self.plain, self.theirs = socket.socketpair()
        self.stderr = self.theirs.makefile("w")
        self.native.setblocking(False)
        self.plain.setblocking(False)

    def entry(self):
        data, fields = self.native.recv(2**20), []
        while data:
            line, _, data = data.partition(b"\n")
            name, is_short, value = line.partition(b"=")
            if not is_short:
                end = 8 + int.from_bytes(data[:8], "little")
                value, data = data[8:end], data[end + 1 :]
            fields.append((name.decode(), value.decode()))
        assert len(dict(fields)) == len(fields)
        return dict(fields)

    def text(self):
        with suppress(BlockingIOError):
            return self.plain.recv(2**22).decode()
        return ""


@pytest.fixture
def listening(monkeypatch, caplog):
    with tempfile.TemporaryDirectory() as folder:
        made = Journal(f"{folder}/journal")
        found = os.fstat(made.stderr.fileno())
        monkeypatch.setenv("JOURNAL_STREAM", f"{found.st_dev}:{found.st_ino}")
        logger = logging.getLogger("heartauthd")
        caplog.set_level(logging.INFO, logger.name)
        monkeypatch.setattr(logger, "handlers", [journal.handler_for(made.stderr, made.path)])
        monkeypatch.setattr(logger, "propagate", False)
        with made.native, made.plain, made.theirs, made.stderr:
            yield made


def test_an_entry_arrives_once_with_its_fields_and_the_released_message(listening):
    fields = {"service": "sudo", "device": None, "reason": "no double tap", "reason_code": "no-tap"}
    record_in_journal("alice", "unlock-refused", "sudo: no double tap", **fields)
    assert listening.entry() == {
        "MESSAGE": "'alice': unlock-refused: sudo: no double tap",
        "PRIORITY": "5",
        "SYSLOG_IDENTIFIER": "heartauthd",
        "SYSLOG_FACILITY": "3",
        "HEARTAUTH_USER": "alice",
        "HEARTAUTH_EVENT": "unlock-refused",
        "HEARTAUTH_SERVICE": "sudo",
        "HEARTAUTH_REASON": "no double tap",
        "HEARTAUTH_REASON_CODE": "no-tap",
    }
    assert listening.text() == ""


@settings(max_examples=30, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.text().map(lambda text: f"{text}\nHEARTAUTH_DEVICE=forged\n"))
def test_no_text_can_forge_a_field(listening, text):
    record_in_journal(text, "unlock", text, service=text)
    entry = listening.entry()
    assert "HEARTAUTH_DEVICE" not in entry and entry["HEARTAUTH_USER"] == text
    assert entry["HEARTAUTH_SERVICE"].isprintable()


def test_a_journal_that_hangs_holds_nothing_up_and_hears_what_it_missed(listening):
    log = logging.getLogger("heartauthd.test")
    listening.theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    for number in range(1500):
        log.info("%d", number)
    arrived = []
    with suppress(BlockingIOError):
        while True:
            arrived.append(listening.entry()["MESSAGE"])
    arrived += (as_text := listening.text().split())
    assert as_text and arrived == [str(number) for number in range(len(arrived))]
    log.error("again")
    assert listening.entry()["MESSAGE"].startswith(f"{1500 - len(arrived)} log entries were lost")
    assert listening.entry().items() >= {"MESSAGE": "again", "PRIORITY": "3"}.items()


def test_a_redirected_stderr_is_not_the_journal(listening, tmp_path):
    with (tmp_path / "log").open("w") as file:
        assert type(journal.handler_for(file, listening.path)) is logging.StreamHandler
