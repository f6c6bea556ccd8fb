"""When SELinux is a reason not to ask for a stream. tests/system has the real kernel."""

import asyncio
import errno
import hashlib
import os
import re
from pathlib import Path

import pytest

from heartauthd.bluetooth import access
from heartauthd.bluetooth.link import Target, open_link
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common.errors import Unavailable
from heartauthd.common.locations import shipped
from heartauthd.install import selinux
from tests.pam.test_files import lay_out
from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer

MODULE = (shipped("systemd") / "heartauth.cil").read_text()
FD, SOCKET = 9, 24
CLASSES = {
    "class/fd/index": f"{FD}",
    "class/fd/perms/use": "1",
    "class/unix_stream_socket/index": f"{SOCKET}",
    "class/unix_stream_socket/perms/read": "2",
    "class/unix_stream_socket/perms/write": "3",
}
LEAST = {("bus", FD): 0b1, ("bus", SOCKET): 0b110, ("own", FD): 0b1, ("own", SOCKET): 0b110}


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "_SELINUX", lay_out(tmp_path, CLASSES | {"enforce": "1"}))
    monkeypatch.setattr(access, "_own_context", lambda: "own")
    return tmp_path


@pytest.fixture
def refusal(kernel, monkeypatch):
    def under(changes, permissive=(), bluetoothd="bluez"):
        def decision(question):
            receiver, maker, kind = question.split()
            assert maker == bluetoothd
            allowed = (LEAST | changes)[receiver, int(kind)]
            return f"{allowed:x} ffffffff 0 ffffffff 7 {receiver in permissive:x}".split()

        monkeypatch.setattr(access, "_decision", decision)
        contexts = ["bus", bluetoothd]
        monkeypatch.setattr(access, "_contexts", lambda *_: asyncio.sleep(0, contexts))
        try:
            return asyncio.run(access.check_selinux())
        except Unavailable as error:
            return str(error)

    return under


@pytest.mark.parametrize("lack", [(FD, 0), (SOCKET, 0b010), (SOCKET, 0b101)])
def test_each_permission_that_is_lacking_is_a_refusal_with_its_remedy(refusal, lack):
    kind, allowed = lack
    assert re.search("would end the Bluetooth.*heartauth setup", refusal({("bus", kind): allowed}))
    assert "run as own" in refusal({("own", kind): allowed})


def test_where_streaming_would_work_it_does_not_refuse(refusal, kernel):
    assert refusal({}) is None
    assert refusal({("bus", SOCKET): 0}, permissive=["bus"]) is None
    assert refusal({("own", FD): 0}, bluetoothd="own") is None
    (kernel / "enforce").write_text("0")
    assert refusal({("bus", SOCKET): 0}) is None
    (kernel / "enforce").unlink()
    assert refusal({("bus", SOCKET): 0}) is None


def test_nor_when_there_is_no_bus(kernel):
    assert asyncio.run(access.check_selinux()) is None


def test_nor_when_the_bus_knows_no_contexts(kernel, bluez):
    assert asyncio.run(access.check_selinux()) is None


@pytest.mark.parametrize(("answer", "old"), [(errno.EINVAL, True), (errno.EACCES, False)])
def test_an_earlier_module_is_to_be_replaced_but_still_lets_logins_through(
    tmp_path, monkeypatch, answer, old
):
    def refuse(*_, **__):
        raise OSError(answer, os.strerror(answer))

    root = lay_out(tmp_path, {"sys/fs/selinux/enforce": "1", "sys/fs/selinux/context": ""})
    monkeypatch.setattr(os, "getxattr", lambda *_: b"system_u:object_r:heartauth_runtime_t:s0\0")
    assert not selinux.is_missing(root, root)
    assert selinux.EDITION in (root / "sys/fs/selinux/context").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refuse)
        assert selinux.is_missing(root, root) == old
        selinux.check(root, root)
        if old:
            with pytest.raises(Unavailable, match="another release"):
                selinux.check_edition(root, root)


def test_doctor_does_not_blame_the_module_while_there_is_no_socket(heartauth, tmp_path):
    root = lay_out(tmp_path, {"sys/fs/selinux/enforce": "1"})
    found = {each["check"]: each for each in heartauth.json("doctor", "--root", root, code=5)}
    assert not found["daemon"]["ok"] and "cannot be checked" in found["SELinux"]["detail"]
    heartauth.start_daemon()
    assert "module is not loaded" in heartauth("doctor", "--root", root, code=5).stdout


def test_the_edition_changes_with_the_rules():
    """If this fails, raise the edition in the module and in selinux.py, and then note it here."""
    rules = " ".join(re.sub(";.*", "", MODULE).split())
    edition = selinux.EDITION.decode().strip(":")
    assert f"(typealias {edition})" in rules
    digest = hashlib.sha256(rules.encode()).hexdigest()[:12]
    assert (edition, digest) == ("heartauth_edition_2_t", "bcf396a428a2")


async def test_a_refusal_comes_before_any_pairing(bluez, monkeypatch):
    async def refuse():
        raise Unavailable("SELinux")

    monkeypatch.setattr(access, "check_selinux", refuse)
    band = bluez.bring(H10(Wearer.simulated("alice", duration_s=10)))
    with pytest.raises(Unavailable, match="SELinux"):
        async with open_link(Target(address=band.address, may_pair=True), Catalogue.load(None)):
            pass
    assert not band.pairings
