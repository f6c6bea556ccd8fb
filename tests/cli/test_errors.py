"""How any command fails: for another user, and on a fault that nobody foresaw."""

import re
import subprocess
import sys

import pytest

from heartauthd.cli import terminal
from tests.rigs.programs import PROGRAMS

BROKEN = """
import pathlib
from heartauthd.cli import app
from heartauthd.frontend import opening
opening.backend = lambda: {}
app.main()
"""


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("pathlib.Path('/no/such').stat()", "No such file or directory: '/no/such'"),
        ("next(iter(()))", "StopIteration"),
    ],
)
def test_an_unexpected_fault_names_its_file_and_its_place(fault, said):
    command = [sys.executable, "-P", "-c", BROKEN.format(fault), "list"]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert ran.returncode == 5 and "Traceback" not in ran.stderr
    assert said in ran.stderr and "cli/enrolment.py, line" in ran.stderr
    assert "Error(" not in ran.stderr


@pytest.mark.parametrize(
    ("advice", "named"),
    [
        ("`sudo heartauth start`, or `heartauth resume`", "start 'a b'`, or .*resume 'a b'`"),
        ("`sudo heartauth enroll --add`", "enroll 'a b' --add`"),
        ("Wear it, and run `sudo heartauth start`.", "It is a b who must wear it"),
        ("`sudo heartauth enroll carol --add`", "enroll carol --add`"),
        ("`sudo heartauth setup` lets heartauth start", "setup` lets heartauth start$"),
    ],
)
def test_advice_for_another_user_names_them_where_it_is_needed(advice, named):
    assert re.search(named, terminal.naming("a b", advice))


def test_an_administrator_is_never_told_to_enrol_themselves_for_another(
    heartauth, bluez, as_root, monkeypatch
):
    monkeypatch.setenv("SUDO_USER", "admin")
    assert "`sudo heartauth start`" in heartauth("verify", code=4).stderr
    assert "`sudo heartauth start nobody`" in heartauth("verify", "nobody", code=4).stderr
    assert "`sudo heartauth start nobody`" in heartauth("doctor", "nobody", code=5).stdout
    heartauth.start_daemon()
    heartauth("enroll", "nobody", "--source", "sim:alice", "--channel", "ecg")
    assert "`heartauth resume nobody`" in heartauth("pause", "nobody").stdout
    assert "`heartauth resume nobody`" in heartauth("status", "nobody").stdout


@pytest.mark.parametrize("closing", ["<&-", ">&-", "2>&-"])
def test_a_closed_standard_stream_is_taken_as_an_empty_one(heartauth, closing):
    command = f"{PROGRAMS}/heartauth enroll alice --source sim:alice --signal ecg {closing}"
    process = heartauth.start("-c", command, program="/bin/bash")
    said, _ = process.communicate()
    assert process.returncode == 0 and "usable" not in said and heartauth.json("list")
