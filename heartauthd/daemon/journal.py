"""Sends the daemon's log to systemd's journal, with fields that `journalctl` can filter by.

The protocol is one datagram for each entry: https://systemd.io/JOURNAL_NATIVE_PROTOCOL/
libsystemd waits while the journal is busy, which the daemon may not. So does logging-journald's
handler, and its transport alone would replace only `_datagram`.
"""

import logging
import os
import select
import socket
import sys
import syslog
from collections.abc import Mapping
from contextlib import suppress
from typing import TextIO

SOCKET = "/run/systemd/journal/socket"
# The attribute of a log record, given with `extra`, that holds further fields.
FIELDS = "journal_fields"
_PRIORITIES = {
    logging.CRITICAL: syslog.LOG_CRIT,
    logging.ERROR: syslog.LOG_ERR,
    logging.WARNING: syslog.LOG_WARNING,
    logging.INFO: syslog.LOG_INFO,
}


class JournalHandler(logging.StreamHandler[TextIO]):
    """It never waits, since a journal that hangs must not delay a lock. An entry that the socket
    does not take goes to `stream` as plain text. If that is full too, the entry is only counted."""

    def __init__(self, stream: TextIO, path: str = SOCKET) -> None:
        super().__init__(stream)
        self._path = path
        self._lost = 0

    def emit(self, record: logging.LogRecord) -> None:
        if self._lost:
            text = f"{self._lost} log entries were lost, because the journal was not reading"
            if self._deliver(logging.LogRecord(__name__, logging.WARNING, "", 0, text, (), None)):
                self._lost = 0
        try:
            if not self._deliver(record):
                self._lost += 1
        except Exception:  # As in every handler: a faulty message must not reach its caller.
            self.handleError(record)

    def _deliver(self, record: logging.LogRecord) -> bool:
        fields = {
            "MESSAGE": self.format(record),
            "PRIORITY": _PRIORITIES.get(record.levelno, syslog.LOG_DEBUG),
            "SYSLOG_IDENTIFIER": "heartauthd",
            "SYSLOG_FACILITY": syslog.LOG_DAEMON >> 3,
            **getattr(record, FIELDS, {}),
        }
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal:
            journal.sendto(_datagram(fields), socket.MSG_DONTWAIT, self._path)
            return True
        if has_room := bool(select.select([], [self.stream], [], 0)[1]):
            super().emit(record)
        return has_room


def _datagram(fields: Mapping[str, object]) -> bytes:
    """A value with a newline goes by its length, so that it cannot start a field of its own."""
    lines = []
    for name, text in fields.items():
        value = str(text).encode(errors="backslashreplace")
        joint = b"\n" + len(value).to_bytes(8, "little") if b"\n" in value else b"="
        lines.append(name.encode() + joint + value + b"\n")
    return b"".join(lines)


def handler_for(stream: TextIO, path: str = SOCKET) -> logging.Handler:
    """JOURNAL_STREAM is inherited even where stderr has been redirected, so they are compared."""
    with suppress(OSError, ValueError, AttributeError):  # A closed stderr is None.
        found = os.fstat(stream.fileno())
        if os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}":
            return JournalHandler(stream, path)
    return logging.StreamHandler(stream)


def start_logging() -> None:
    handlers = [handler_for(sys.stderr)]
    logging.basicConfig(
        level=logging.WARNING, format="%(levelname)s: %(message)s", handlers=handlers
    )
    logging.getLogger("heartauthd").setLevel(logging.INFO)
