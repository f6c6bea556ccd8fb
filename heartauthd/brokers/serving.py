"""A service's side of systemd, and a broker's side of its socket: one line each way."""

import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress

_FIRST_DESCRIPTOR = 3
_MAX_BYTES = 2**16
_PATIENCE_S = 2.0


def activated_socket() -> socket.socket | None:
    """The one that systemd passed."""
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or os.environ.get("LISTEN_FDS") != "1":
        return None
    os.set_inheritable(_FIRST_DESCRIPTOR, False)
    return socket.socket(fileno=_FIRST_DESCRIPTOR)


def notify(message: str) -> None:
    """sd_notify(3). It never waits."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # The abstract namespace.
        address = "\0" + address[1:]
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
        connection.sendto(message.encode(), socket.MSG_DONTWAIT, address)


def listener(path: str | None) -> socket.socket:
    if path is None:
        return activated_socket() or sys.exit("Start it through its socket unit, or give --socket.")
    made = socket.socket(socket.AF_UNIX)
    os.umask(0o177)
    made.bind(path)
    made.listen()
    return made


def serve(listening: socket.socket, answer: Callable[[str], str]) -> None:
    """A question that cannot be answered gets no line at all."""
    while True:
        connection, _ = listening.accept()
        with connection, suppress(OSError, ValueError), connection.makefile("rb") as lines:
            connection.settimeout(_PATIENCE_S)
            question = lines.readline(_MAX_BYTES).decode().removesuffix("\n")
            connection.sendall(f"{answer(question)}\n".encode())
