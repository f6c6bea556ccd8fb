"""Stands in for the broker that reads a link's strength from the adapter."""

import socket
import threading
from contextlib import contextmanager, suppress

from heartauthd.brokers import serving


@contextmanager
def strength_of(band, home):
    home.mkdir(exist_ok=True)
    ended = threading.Event()
    with socket.socket(socket.AF_UNIX) as listening:
        listening.bind(str(home / "strength.sock"))
        listening.listen()

        def answer(_question):
            if band.strength_dbm == "no answer":
                ended.wait()
            return str(band.strength_dbm)

        def serve():
            with suppress(OSError):
                serving.serve(listening, answer)

        threading.Thread(target=serve, daemon=True).start()
        try:
            yield
        finally:
            ended.set()
            listening.shutdown(socket.SHUT_RDWR)
