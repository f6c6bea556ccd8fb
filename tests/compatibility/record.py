"""Records what a release offers and stores, for later ones to be tested against.

    git archive COMMIT | tar -x -C FOLDER; cd FOLDER; python THIS_FILE OUTPUT

It imports nothing of today's code. Everyone in the store is simulated.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ENROLMENTS = (
    ("alice", "--source", "sim:alice", "--channel", "ecg", "--duration", "20"),
    ("alice", "--source", "sim:alice", "--start", "100", "--duration", "12", "--add"),
    ("bob", "--source", "sim:bob", "--duration", "60"),
    ("carol", "--source", "sim:carol", "--channel", "ecg", "--duration", "30", "--method", "acdct"),
)
REQUESTS = (
    {"op": "hello"},
    {"op": "list"},
    {"op": "list", "user": "bob"},
    {"op": "status", "user": "alice"},
    {"op": "status", "user": "nobody"},
    {"op": "log", "user": "alice", "count": 1},
    {"op": "pause", "user": "bob", "paused": True},
    *({"op": "pam", "action": a, "user": "alice", "parent": "1"} for a in ("unlock", "require")),
    {"op": "signal", "user": "alice"},
    {"op": "verify", "order": {"user": "nobody", "level": "strict"}, "live": {}},
    {"op": "verify", "order": {"user": "alice"}},
    {"op": "enroll", "order": {"user": "alice"}, "live": {}},
    {"op": "enroll", "order": {"user": "dave", "mode": "new", "draw": False}},
    {"op": "rehearse", "user": "alice"},
    {"op": "identify", "level": "strict"},
    {"op": "remove", "user": "carol", "slot": "ecg"},
    {"op": "hello", "v": 2},
)


def first_reply(path, request):
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(str(path))
        connection.sendall(json.dumps({"v": 1} | request).encode() + b"\n")
        line = connection.makefile().readline()
    return line if request["op"] == "pam" else json.loads(line)


def record(output, home):
    environment = os.environ | {
        "HEARTAUTH_HOME": str(home),
        "DBUS_SYSTEM_BUS_ADDRESS": f"unix:path={home}/no-bus",
    }

    def heartauth(*words):
        command = [sys.executable, "-m", "heartauthd.cli", *words]
        return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True).stdout

    for words in ENROLMENTS:
        assert heartauth("enroll", *words)
    verdicts = {
        f"{user} sim:{probe}": json.loads(
            heartauth("verify", user, "--source", f"sim:{probe}", "--json")
        )
        for user, probe in (
            ("alice", "alice"),
            ("alice", "bob"),
            ("bob", "bob"),
            ("carol", "carol"),
        )
    }
    path = home / "heartauthd.sock"
    with subprocess.Popen(
        [sys.executable, "-m", "heartauthd.daemon.main"], env=environment
    ) as daemon:
        while not path.exists():
            time.sleep(0.1)
        first_reply(path, {"op": "pause", "user": "alice", "paused": True})
        first_reply(path, {"op": "log"})
        for name in ("heartauth.db", "heartauth.key"):
            shutil.copyfile(home / name, output / name)
        exchanges = [[request, first_reply(path, request)] for request in REQUESTS]
        daemon.terminate()
    for name, rows in (("socket", exchanges), ("verdicts", verdicts.items())):
        (output / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    shutil.copyfile("systemd/heartauthd.service", output / "heartauthd.service")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(Path(sys.argv[1]), Path(folder))
