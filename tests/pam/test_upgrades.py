"""What an upgrade, of heartauth or of Python, does to a login: real libpam and the real helper."""

import shutil
import socket
import threading
from contextlib import closing, suppress

import pytest

from heartauthd.common import edits
from heartauthd.install.installation import Installation
from heartauthd.pam import files as pam_files
from tests.pam.distributions import stacks
from tests.pam.test_files import lay_out
from tests.rigs.accounts import Accounts
from tests.rigs.programs import HELPER

MARK = " # added by heartauth"
CALL = "/etc/bin/heartauth-pam --socket /etc/daemon.sock"


def old_line(flags="", helper=CALL):
    return f"auth sufficient pam_exec.so quiet seteuid stdout {helper} {flags}unlock{MARK}\n"


@pytest.fixture
def accounts(tmp_path, as_root):
    root = lay_out(tmp_path / "root", stacks("debian", reader=False))
    with closing(Accounts(root, tmp_path / "etc")) as made:
        (made.etc / "bin").mkdir()
        shutil.copy(HELPER, made.etc / "bin/heartauth-pam")
        yield made


@pytest.fixture
def daemon_says(accounts, monkeypatch):
    """Starts a stand-in for the daemon, which gives everyone the same answer."""
    monkeypatch.chdir(accounts.etc)  # A socket's path has room for about 100 characters.

    def serve(answer):
        with suppress(OSError):
            while True:
                with listener.accept()[0] as connection:
                    connection.recv(4096)
                    connection.sendall(answer)

    def start(answer):
        listener.bind("daemon.sock")
        listener.listen()
        threading.Thread(target=serve, args=[answer], daemon=True).start()

    with socket.socket(socket.AF_UNIX) as listener:
        yield start
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("flags", ["", "--own-key ", "--on-enter "])
def test_an_earlier_releases_line_unlocks_nothing_until_it_is_renewed(
    tmp_path, accounts, daemon_says, flags
):
    daemon_says(b"0 unlocked\n")
    root = lay_out(tmp_path / "root", {"etc/pam.d/mylock": f"{old_line(flags)}@include login\n"})
    refused = accounts.log_in("mylock", "")
    assert not refused.granted and "sudo heartauth setup" in refused.said
    assert accounts.log_in("mylock", "secret").granted
    edits.apply(pam_files.renewing(root, CALL)[0])
    renewed = accounts.log_in("mylock", "")
    assert renewed.granted and renewed.prompted


def test_a_hand_written_line_is_left_alone_and_still_unlocks(tmp_path, accounts, daemon_says):
    daemon_says(b"0 unlocked\n")
    by_hand = old_line().replace(MARK, "") + "@include login\n"
    root = lay_out(tmp_path / "root", {"etc/pam.d/mylock": by_hand})
    assert pam_files.renewing(root, CALL) == ([], [])
    assert accounts.log_in("mylock", "").granted


@pytest.mark.parametrize(("prompts", "passes"), [(2, True), (3, False)])
def test_the_daemon_may_speak_twice_before_it_answers(
    tmp_path, accounts, daemon_says, prompts, passes
):
    daemon_says(b"? wait\n" * prompts + b"0 present\n")
    edits.apply(pam_files.enabling(tmp_path / "root", "login", CALL, "require")[0])
    result = accounts.log_in("login", "secret")
    assert (result.granted, result.said.count("wait")) == (passes, 2)


def test_once_python_is_gone_a_second_factor_fails_closed(tmp_path, accounts):
    edits.apply(pam_files.enabling(tmp_path / "root", "login", CALL, "require")[0])
    (accounts.etc / "bin/python").symlink_to("/usr/bin/python3.10")
    (accounts.etc / "python-version").write_text("3.10\n")
    result = accounts.log_in("login", "secret")
    assert not result.granted and "heartauth repair" in result.said


def test_setup_renews_every_service_with_its_options(heartauth, tmp_path, as_root):
    helper = "/opt/old/heartauth-pam"
    old, auth = old_line(helper=helper), "@include common-auth\n"
    required = f"auth required pam_exec.so {helper} --enrolled-only require{MARK}\n"
    services = {
        "kde": old + auth,
        "desk": required + auth,
        "kde-fingerprint": old + auth,
        "token": f"{old}{auth}auth required pam_u2f.so\n",
    }
    files = {f"etc/pam.d/{name}": text for name, text in services.items()}
    root = lay_out(tmp_path, stacks("debian", reader=False) | files)

    def finding():
        findings = heartauth.json("doctor", "--root", root, code=5)
        return next(each for each in findings if each["check"] == "PAM")

    assert "desk, kde" in finding()["detail"] and "heartauth setup" in finding()["fix"]
    said = heartauth("setup", "--root", root).stderr
    assert "taken out of kde-fingerprint" in said and "taken out of token" in said
    enabled = pam_files.enabled_services(root)
    assert {name: pam_files.choices_in(words) for name, words in enabled.items()} == {
        "desk": ("require", False, True),
        "kde": ("unlock", True, False),
    }
    assert all(str(Installation.running().helper) in words for words in enabled.values())
    assert finding()["ok"]
