"""The daemon's side of systemd: socket activation, readiness and the watchdog."""

import os
import socket
from contextlib import suppress

from heartauthd.brokers.serving import activated_socket as activated_socket


def notify(message: str) -> None:
    """sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.setblocking(False)
            connection.sendto(
                message.encode(), "\0" + address[1:] if address[0] == "@" else address
            )
