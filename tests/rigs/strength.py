"""Stands in for the broker that reads a link's strength from the adapter."""

import socket
import threading
from contextlib import contextmanager, suppress

from heartauthd.brokers import serving


@contextmanager
def broker(home, answer):
    home.mkdir(exist_ok=True)
    with socket.socket(socket.AF_UNIX) as listening:
        listening.bind(str(home / "strength.sock"))
        listening.listen()

        def serve():
            with suppress(OSError):
                serving.serve(listening, answer)

        threading.Thread(target=serve, daemon=True).start()
        try:
            yield
        finally:
            listening.shutdown(socket.SHUT_RDWR)


@contextmanager
def strength_of(band, home):
    ended = threading.Event()

    def answer(question):
        if not question.startswith("strength "):
            return ""
        if band.strength_dbm == "no answer":
            ended.wait()
        return str(band.strength_dbm)

    with broker(home, answer):
        try:
            yield
        finally:
            ended.set()
