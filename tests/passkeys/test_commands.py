"""Listing, erasing and moving passkeys, by the commands and without a daemon."""

import os
import pty
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
from fido2.webauthn import AttestedCredentialData

from heartauthd.common.errors import BadInput
from heartauthd.store import export_contents
from heartauthd.store.export_file import ExportFile
from tests.passkeys.rigs import Key

ENROL = ("enroll", "alice", "--source", "sim:alice", "--channel", "ecg", "--duration", 12)
FIXTURE = Path(__file__).parents[1] / "store/version-2.heartauth"
# What example.com was given when the passkey in that file was made.
REGISTERED = (
    "7c3cb5c854804547861b36aa5198b0c50010c7f56ba620d7cae04bc2ce8595b0d32ca50102032620"
    "0121582060b8ddfe692c2cb0f5077939f19a8a253271ae953db24c6f12fb37ddab92852d22582076"
    "b5144f3d66b9ac198f48250479c54eab418c4d5299dd42f5f391407621714e"
)


@pytest.fixture
def key(heartauth):
    with closing(Key(heartauth.home)) as key:
        yield key


@pytest.fixture
def sealed(tmp_path):
    (tmp_path / "passphrase").write_text("grüne Äpfel\n")
    return "--passphrase-file", tmp_path / "passphrase"


def accounts(heartauth):
    return sorted(each["account"] for each in heartauth.json("passkeys", "list", "alice"))


def typing(heartauth, keys, *command, code=0):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, keys)
    try:
        return heartauth(*command, stdin=terminal, code=code)
    finally:
        os.close(keyboard), os.close(terminal)


def test_list_shows_each_as_text_and_remove_erases_one(heartauth, site):
    assert "no passkeys" in heartauth("passkeys", "list", "alice").stderr
    site.register("work"), site.register("home\x1b[2J")
    site.sign_in(site.credentials[:1])
    _, home, work = heartauth("passkeys", "list", "alice").stdout.splitlines()
    assert home.split()[1:] == ["example.com", r"home\x1b[2J", "never", "no"]
    assert "never" not in work

    remove = ("passkeys", "remove", "alice")
    assert "no passkey for" in heartauth(*remove, "example.org", "--yes", code=2).stderr
    assert "several" in heartauth(*remove, "example.com", "--yes", code=2).stderr
    assert "--yes" in heartauth(*remove, home.split()[0], code=6).stderr
    heartauth(*remove, home.split()[0], "--yes")
    assert accounts(heartauth) == ["work"]
    heartauth(*remove, " https://Example.com/login", "--account", "work", "--yes")
    assert accounts(heartauth) == []


def test_they_outlast_enrolments_and_go_with_their_person_only_after_a_yes(heartauth, site):
    site.register()
    heartauth(*ENROL), heartauth(*ENROL, "--replace")
    heartauth("remove", "alice", "--device", "ecg", "--yes"), heartauth(*ENROL)
    kept = heartauth("remove", "alice", code=6)
    assert "example.com" in kept.stdout and "--yes" in kept.stderr
    assert not heartauth.json("list") and site.sign_in()
    assert "are kept" in typing(heartauth, b"y\n\n", "remove", "alice").stdout
    assert "Erased 1 passkey" in heartauth("remove", "alice", "--yes").stdout
    assert accounts(heartauth) == []
    heartauth("remove", "alice", "--yes", code=4)


def test_an_export_carries_them_and_only_then_are_they_backed_up(heartauth, site, sealed, tmp_path):
    def sign_in():
        (answer,) = site.sign_in(
            site.credentials[:1], extensions={"prf": {"eval": {"first": b"a"}}}
        )
        is_backed_up = answer.response.authenticator_data.is_backed_up()
        return is_backed_up, answer.client_extension_results.prf.results.first

    site.register(extensions={"prf": {}}), heartauth(*ENROL)
    heartauth("export", "alice", tmp_path / "file", code=2)  # It fails at the passphrase.
    is_backed_up, secret = sign_in()
    assert not is_backed_up
    assert "1 passkey" in heartauth("export", "alice", tmp_path / "file", *sealed).stdout
    assert (tmp_path / "file").read_bytes()[16:18] == b"\0\2" and sign_in() == (True, secret)

    heartauth("remove", "alice", "--yes")
    assert not site.register("later").is_backed_up()
    importing = ("import", tmp_path / "file", *sealed)
    assert "exported for 'alice'" in heartauth(*importing, code=2).stderr
    assert not heartauth.json("list") and not heartauth.json("passkeys", "list")
    heartauth(*importing, "alice")
    assert sign_in() == (True, secret)
    heartauth(*importing, "alice", "--replace")
    assert accounts(heartauth) == ["alice", "later"]


def test_the_second_formats_file_keeps_opening_beside_an_enrolment(heartauth, site, sealed):
    heartauth(*ENROL)
    before = heartauth.json("list")
    assert "--only-passkeys" in heartauth("import", FIXTURE, "alice", *sealed, code=2).stderr
    heartauth("import", FIXTURE, "alice", *sealed, "--only-passkeys")
    site.credentials.append(AttestedCredentialData(bytes.fromhex(REGISTERED)))
    assert site.sign_in() and heartauth.json("list") == before


def test_a_passkey_that_could_never_sign_is_not_imported():
    contents = msgspec.msgpack.decode(ExportFile.read(FIXTURE).open("grüne Äpfel"))
    (passkey,) = contents["passkeys"]
    for change in ({"private_key": bytes(32)}, {"algorithm": -257}, {"site": ""}):
        with pytest.raises(BadInput, match="damaged"):
            altered = contents | {"passkeys": [passkey | change]}
            export_contents.passkeys_in(msgspec.msgpack.encode(altered))
