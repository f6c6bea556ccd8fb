"""An answer that nobody waits for any more is not recorded as an unlock."""

import json
import signal
import socket

import pytest

from tests.daemon.conftest import USER
from tests.rigs.programs import eventually


def asking(desk, action, service):
    connection = desk.heartauth.connect()
    request = {"v": 1, "op": "pam", "action": action, "user": USER, "service": service}
    connection.sendall(json.dumps(request).encode() + b"\n")
    return connection


def decisions(desk):
    trail = desk.heartauth.ask(op="log", count=2000)["data"]
    asked = (entry for entry in trail if entry["event"].startswith(("unlock", "require")))
    return [(entry["event"], entry["reason_code"]) for entry in asked]


@pytest.mark.parametrize("action", ["unlock", "require"])
def test_a_caller_that_has_gone_is_granted_nothing(strap_desk, action):
    """Its session has gone with it, so even a remote one would pass for a lock screen."""
    desk = strap_desk
    eventually(lambda: desk.status()["trusted"])
    desk.daemon.send_signal(signal.SIGSTOP)
    asking(desk, action, "swaylock").close()
    desk.daemon.send_signal(signal.SIGCONT)
    assert eventually(lambda: decisions(desk)) == [(f"{action}-refused", "gave-up")]

    def passes_with_only_its_sending_side_closed():
        with asking(desk, action, "swaylock") as connection:
            connection.shutdown(socket.SHUT_WR)
            return connection.makefile().readline().startswith("0")

    eventually(passes_with_only_its_sending_side_closed)


def test_a_prompt_that_was_cancelled_takes_no_tap(strap_desk):
    desk = strap_desk
    eventually(lambda: desk.status()["trusted"])
    desk.heartauth.configure("[pam]\ntap_wait_s = 15")
    desk.heartauth("reload")
    with asking(desk, "unlock", "sudo") as connection, connection.makefile() as answers:
        assert answers.readline().startswith("? double-tap")
    desk.band.double_tap()
    assert eventually(lambda: decisions(desk)) == [("unlock-refused", "gave-up")]
