"""The daemon's socket and its side of systemd."""

import json
import os
import pwd
import re
import shutil
import socket
import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heartauthd.common.errors import BadInput
from heartauthd.daemon.server import listener as server
from heartauthd.daemon.server.table import TABLE, Who
from heartauthd.ipc import protocol
from tests.rigs.polar import H10
from tests.rigs.programs import PROGRAMS, eventually
from tests.rigs.wearers import Wearer

NOBODY = pwd.getpwnam("nobody").pw_uid
MANUAL = (Path(__file__).parents[2] / "docs/socket.md").read_text()


@pytest.fixture
def daemon(heartauth):
    process = heartauth.start_daemon()
    for folder in (heartauth.home, heartauth.home.parent):
        folder.chmod(0o711)
    return process


def test_commands_go_through_the_daemon_and_a_recording_changes_no_trust(heartauth, daemon):
    heartauth("enroll", "alice", "--source", "sim:alice", "--channel", "ecg")
    heartauth("verify", "alice", "--source", "sim:alice")
    heartauth("verify", "alice", "--source", "sim:mallory", code=1)
    assert heartauth("identify", "sim:alice").stdout == "alice\n"
    assert (
        "trusted" in heartauth("monitor", "alice", "--source", "sim:alice", "--duration", 20).stdout
    )
    status = heartauth.json("status", "alice")
    assert (status["trusted"], status["failures"]) == (False, 0)
    assert [entry["event"] for entry in heartauth.json("log")] == ["enrolled"]
    heartauth("remove", "alice")
    assert heartauth.json("log") == [] and "removed" in heartauth.daemon_log()
    heartauth("status", "alice", code=4)
    assert heartauth.json("status", "--all") == []


def test_an_administrator_sees_every_user_and_narrows_the_log(heartauth):
    for command in ("status", "log", "pause", "resume"):
        assert "sudo heartauth start" in heartauth(command, code=None).stderr
    heartauth.home.mkdir(exist_ok=True)
    for name in ("heartauth.db", "heartauth.key"):
        shutil.copy(Path(__file__).parents[1] / "compatibility/18ba68f" / name, heartauth.home)
    with closing(sqlite3.connect(heartauth.home / "heartauth.db")) as database, database:
        database.execute("UPDATE enrolments SET description = x'00' WHERE user = 'alice'")
        database.execute("UPDATE audit SET time = 1000")
    heartauth.start_daemon()

    alice, bob, *_ = heartauth.json("status", "--all")
    assert "damaged" in alice["fault"] and bob == heartauth.json("status", "bob")
    assert "damaged" in heartauth("status", "alice", code=5).stderr
    _, alice, bob, *_ = heartauth("status", "--all").stdout.splitlines()
    assert "damaged" in alice and bob.split()[:3] == ["bob", "no", "off"]
    for wrong in ("bob", "--follow"):
        heartauth("status", "--all", wrong, code=2)

    for paused in [True, False] * 30:
        heartauth.ask(op="pause", user="bob", paused=paused, for_s=5400)
    assert len(heartauth.json("log")) == 50 and len(heartauth.json("log", "--since", "2h")) == 60
    both = ("--event", "paused", "--event", "lock")
    assert len(heartauth.json("log", *both, "--since", "1970-01-01T00:00Z")) == 31
    cut = heartauth("log", "--since", "2h", *both, "--count", 2)
    assert cut.stdout.count("paused for 1 hour 30 minutes by ") == 2 and "latest 2" in cut.stderr
    assert "unlock-refused" in heartauth("log", "--event", "refused", code=2).stderr
    assert "future" in heartauth("log", "--since", "2999-01-01", code=2).stderr


def test_users_may_ask_only_about_themselves(heartauth, daemon, as_root):
    for user in ("alice", "nobody"):
        heartauth("enroll", user, "--source", f"sim:{user}", "--channel", "ecg")
    assert [row["user"] for row in heartauth.ask(NOBODY, op="list")["data"]] == ["nobody"]
    assert {row["user"] for row in heartauth.ask(NOBODY, op="log")["data"]} == {"nobody"}
    assert heartauth.ask(NOBODY, op="hello")["data"]["users"] == ["nobody"]
    assert heartauth.ask(4_000_000, op="hello")["data"]["users"] == []
    # Each request, about another user where it names one, and then about the caller.
    others = {"user": "alice", "order": {"user": "alice"}, "paused": True}
    fields = others | {"size": 1, "number": 1, "text": "", "ids": []}
    own = fields | {"user": "nobody", "order": {"user": "nobody"}}
    ops = {kind.__struct_config__.tag for kind in protocol.Request.__subclasses__()}
    for op in ops - {"hello", "pam"}:
        assert heartauth.ask(NOBODY, op=op, **fields)["data"]["code"] == 6, op
    for op in re.findall(r"`(\S+)` \(root\)", MANUAL):
        assert "needs root" in heartauth.ask(NOBODY, op=op, **own)["data"]["cause"]
    with heartauth.connect(NOBODY) as connection:
        connection.sendall(b'{"v":1,"op":"pam","action":"require","user":"alice"}\n')
        assert connection.recv(100) == b"6 you may only ask about yourself\n"


def test_every_request_is_in_the_table_and_in_the_manual():
    assert set(TABLE) == set(protocol.Request.__subclasses__())
    for kind, row in TABLE.items():
        mark = " (root)" if row.who is Who.ROOT else ""
        assert f"| `{kind.__struct_config__.tag}`{mark} |" in MANUAL


def test_a_client_that_stops_sending_gets_its_answer_and_one_that_leaves_ends_its_job(strap_desk):
    def send(op, **fields):
        connection = strap_desk.heartauth.connect(NOBODY)
        connection.sendall(json.dumps({"v": 1, "op": op, "live": {}, **fields}).encode() + b"\n")
        connection.shutdown(socket.SHUT_WR)
        return connection

    def starts_a_signal():
        with send("signal", user="nobody") as connection, connection.makefile() as replies:
            return json.loads(replies.readline())["type"] == "event"

    for folder in (strap_desk.heartauth.home, strap_desk.heartauth.home.parent):
        folder.chmod(0o711)
    strap_desk.band.speed = 15
    with send("verify", order={"user": "nobody"}) as connection, connection.makefile() as replies:
        answers = [reply for reply in map(json.loads, replies) if reply["type"] != "progress"]
    assert [answer["data"]["decision"] for answer in answers] == ["match"]
    for _ in range(3):  # One more than a user may run at once.
        eventually(starts_a_signal)


def test_only_root_vouches(armband_desk):
    heartauth = armband_desk.heartauth
    for folder in (heartauth.home, heartauth.home.parent):
        folder.chmod(0o711)
    armband_desk.wait_for("worn")
    for uid, answer in ((NOBODY, b"6"), (0, b"0")):
        with heartauth.connect(uid) as connection:
            connection.sendall(b'{"v":1,"op":"pam","action":"vouch","user":"nobody"}\n')
            assert connection.recv(100)[:1] == answer


def test_one_user_cannot_starve_another(heartauth, daemon, as_root):
    with ExitStack() as stack:
        idle = [
            stack.enter_context(heartauth.connect(NOBODY))
            for _ in range(server.MAX_FOR_A_USER + 20)
        ]
        assert heartauth.ask(op="hello")["data"]["protocol"] == 1
        causes = [json.loads(connection.recv(1000))["data"]["cause"] for connection in idle]
    assert causes.count("too many connections") == 20
    assert causes.count("no whole line within 5 s") == server.MAX_FOR_A_USER


@pytest.mark.parametrize(
    "line",
    [
        b"\xff\n",
        b'{"v":2,"op":"hello"}\n',
        b'{"v":1,"op":"x"}\n',
        b'{"v":1,"op":"pam","action":"unlock","user":"root","uid":"\\n"}\n',
        b"[" * 30_000 + b"\n",
        b"x" * 70_000,
    ],
)
def test_a_bad_request_gets_an_error_and_the_daemon_goes_on(heartauth, daemon, line):
    with heartauth.connect() as connection:
        connection.sendall(line)
        assert json.loads(connection.recv(1000))["data"]["code"] == 2
    assert heartauth.ask(op="hello")["type"] == "result"


values = st.recursive(
    st.none() | st.integers() | st.floats() | st.text(),
    lambda inner: st.dictionaries(
        st.sampled_from(["user", "address", "level", "timeout_s"]), inner
    ),
)


@given(
    st.sampled_from(["pam", "verify", "enroll", "log", "signal"]),
    st.dictionaries(st.sampled_from(["user", "order", "live", "count", "action"]), values),
)
def test_any_request_is_understood_or_refused(op, fields):
    with suppress(BadInput):
        request = protocol.parse_request(json.dumps({"v": 1, "op": op, **fields}).encode())
        assert protocol.parse_request(protocol.line(request)) == request


def test_a_second_daemon_and_a_bad_configuration_are_refused(heartauth, daemon):
    assert "already serves" in heartauth(program="heartauthd", code=5).stderr
    heartauth.configure("[lock]\nuser = []")
    assert "unknown field `user`" in heartauth(program="heartauthd", code=2).stderr


def test_socket_activation_readiness_and_the_watchdog(heartauth):
    heartauth.home.mkdir()
    with (
        socket.socket(socket.AF_UNIX) as listener,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        listener.bind(str(heartauth.socket))
        listener.listen()
        systemd.bind(str(heartauth.home / "notify"))
        systemd.settimeout(60)
        script = f'LISTEN_PID=$$ LISTEN_FDS=1 exec "$0" 3<&{listener.fileno()}'
        process = heartauth.start(
            "-c",
            script,
            PROGRAMS / "heartauthd",
            program="/bin/bash",
            pass_fds=[listener.fileno()],
            env={"NOTIFY_SOCKET": systemd.getsockname()},
        )
        assert heartauth.ask(op="hello")["type"] == "result"
        assert [systemd.recv(100) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert os.fstat(listener.fileno()).st_ino == Path(f"/proc/{process.pid}/fd/3").stat().st_ino


def test_the_daemon_does_not_import_pytorch_unasked(desk):
    pytest.importorskip("torch")
    desk = desk(H10(Wearer.simulated("alice")), method="ffnn")
    desk.band.speed = 30
    desk.let_pass(60)
    assert not desk.unlocks()  # Nor does an uncalibrated method grant a login.
    desk.vouch()
    desk.let_pass(150)  # Long enough for the template to be offered some signal.
    assert "libtorch" not in Path(f"/proc/{desk.daemon.pid}/maps").read_text()
