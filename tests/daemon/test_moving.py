"""A strap's enrolment goes out of a daemon and back in, as it would on another machine."""

import json
import os
import pty
import pwd

from tests.daemon.conftest import USER
from tests.rigs.polar import H10
from tests.rigs.programs import eventually
from tests.rigs.wearers import Wearer


def test_an_import_earns_nothing_until_root_pairs_it(strap_desk, bluez, tmp_path):
    desk, heartauth, band = strap_desk, strap_desk.heartauth, strap_desk.band
    file, uid = tmp_path / "export", pwd.getpwnam(USER).pw_uid
    (passphrase := tmp_path / "passphrase").write_text("correct horse\n")
    sealed = ("--passphrase-file", passphrase)
    desk.wait_for("trusted")

    assert "--passphrase-file" in heartauth("export", USER, file, code=2).stderr
    assert "sudo heartauth start" in heartauth("export", "bob", file, *sealed, code=4).stderr
    heartauth("export", USER, file, *sealed)
    assert (file.stat().st_mode & 0o777, file.stat().st_uid) == (0o600, uid)
    for folder in (heartauth.home.parent, heartauth.home):
        folder.chmod(0o755)
    for request in ({"op": "export"}, {"op": "import", "size": 1}):
        assert heartauth.ask(uid, user=USER, **request)["data"]["code"] == 6
    with heartauth.connect() as connection:
        connection.sendall(b'{"v": 1, "op": "import", "user": "bob", "size": 1}\n"AAAA"\n')
        assert json.loads(connection.makefile().readlines()[-1])["data"]["code"] == 2
    assert "--replace" in heartauth("import", file, *sealed, code=2).stderr
    assert desk.status()["trusted"]

    assert "not paired" in heartauth("import", file, *sealed, "--replace").stdout
    assert desk.logind.locked
    assert desk.login(USER, "secret") and not desk.unlocks() and not band.bonded
    device = desk.device()
    assert not (device["connected"] or device["bonded"]) and "start" in device["remedy"]
    assert "enroll --add" in heartauth("status").stdout
    assert heartauth.json("verify", "--source", "sim:alice")["decision"] == "match"

    band.speed = 15
    band.wear(Wearer.simulated("mallory"))
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"\n")
    assert "[y/N]" in heartauth("enroll", "--add", stdin=terminal, code=6).stderr
    for end in (keyboard, terminal):
        os.close(end)
    assert heartauth.json("list")[0]["imported"]
    band.wear(Wearer.simulated("alice", start_s=2000, duration_s=3000))
    paired = heartauth.json("enroll", "--add", "--source", f"ble:{band.address}", "--yes")
    assert (paired["bonded"], paired["sittings"], paired["warning"]) == (True, 1, "")
    assert eventually(desk.unlocks) and {"exported", "imported"} <= set(desk.events())

    for_another = heartauth("import", file, "no-such", *sealed)
    assert "no account named" in for_another.stderr and "enroll no-such --add" in for_another.stdout
    refused = heartauth("enroll", "no-such", "--add", code=6).stderr
    assert "no account named" in refused and "bound to another user" in refused

    new = bluez.bring(H10(Wearer.simulated("alice"), "A0:9E:1A:00:00:02"))
    order, live = {"user": USER, "mode": "replace"}, {"address": new.address}
    assert heartauth.ask(op="enroll", order=order, live=live)["type"] == "result"
    assert new.bonded and not band.bonded
