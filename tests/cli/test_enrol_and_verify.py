import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from heartauthd import __version__, api
from heartauthd.matching.catalogue import METHODS
from tests.rigs.wearers import Wearer

ECG = ("--source", "sim:alice", "--channel", "ecg")


def test_a_seated_wrist_and_the_exit_codes(heartauth, corpora, tmp_path):
    def score(person):
        source = corpora / f"wrist-days/{person}-stress.zip"
        return heartauth.json("verify", "alice", "--source", source, "--start", 900, code=None)[
            "score"
        ]

    heartauth(
        "enroll", "alice", "--source", corpora / "wrist-days/S02-stress.zip", "--duration", 600
    )
    assert score("S02") > max(map(score, ("S01", "S04", "S05")))
    covered = heartauth.json(
        "verify", "alice", "--source", corpora / "no-pulse/covered-sensor.zip", code=3
    )
    assert (covered["decision"], covered["score"]) == ("undecided", None)
    heartauth("enroll", "bob", "--source", corpora / "no-pulse/covered-sensor.zip", code=3)
    (tmp_path / "junk.csv").write_bytes(np.random.default_rng(0).bytes(5000))
    heartauth("verify", "alice", "--source", tmp_path / "junk.csv", code=2)
    heartauth("verify", "bob", "--source", "sim:bob", code=4)


def test_ecg_enrols_from_20_s_and_matches_through_another_sensors_faults(
    heartauth, corpora, tmp_path
):
    heartauth("enroll", "alice", "--source", corpora / "mit-bih/100.hea", "--duration", 20)
    heart = Wearer.recorded(corpora / "mit-bih/100.hea", 170, 40).heart_at(
        130
    )  # It has an early beat.
    hum = 0.5 * np.sin(2 * np.pi * 50 * np.arange(len(heart)) / 130)
    np.savetxt(tmp_path / "strap.csv", 3000 - heart + hum, header="ecg", comments="")
    assert (
        heartauth.json("verify", "alice", "--source", tmp_path / "strap.csv", "--rate", 130)[
            "seconds"
        ]
        < 20
    )


@pytest.mark.parametrize("method", ["beats", "acdct"])
def test_a_simulated_wrist_is_labelled_and_told_from_a_stranger(heartauth, method):
    assert "simulated" in heartauth("enroll", "--source", "sim:alice", "--method", method).stdout
    assert heartauth.json("verify", "--source", "sim:alice")["simulated"]
    assert "simulated" in heartauth("verify", "--source", "sim:bob", code=1).stdout


def test_add_replace_identify_and_remove(heartauth, tmp_path):
    name = "Zoë'; DROP TABLE enrolments; [red] $x^$"
    heartauth("enroll", name, *ECG, "--plot", tmp_path / "enrol.png")
    assert "--add" in heartauth("enroll", name, *ECG, code=2).stderr
    assert heartauth.json("enroll", name, "--add", *ECG, "--start", 500)["sittings"] == 2
    heartauth("verify", name, *ECG, "--plot", tmp_path / "verify.svg")
    assert (tmp_path / "enrol.png").read_bytes().startswith(b"\x89PNG")
    assert "template" in (tmp_path / "verify.svg").read_text()
    heartauth("enroll", "--source", "sim:bob", "--channel", "ecg", env={"SUDO_USER": "bob"})
    assert heartauth("identify", "sim:alice").stdout == f"{name}\n"
    assert heartauth("identify", "sim:mallory", code=1).stdout == "unknown\n"
    assert heartauth.json("enroll", name, "--replace", *ECG)["sittings"] == 1
    assert name in heartauth("list").stdout
    heartauth("remove", name)
    heartauth("remove", name, code=4)
    assert len(heartauth.json("list")) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--add", "--replace"), "exclude each other"),
        (("--source", "ble:nonsense"), "not a Bluetooth address"),
        (("--source", "sim:"), "needs a name"),
        (("--source", "/no/such/file"), "does not exist"),
        (("--source", "sim:a", "--method", "magic"), "Known: beats"),
        (("--source", "sim:a", "--method", "gmm-hmm"), "needs ECG"),
        (("--source", "sim:a", "--profile", "magic"), "Known: angel"),
        (("--source", "sim:a", "--duration", "nan"), "above 0"),
        (("--source", "sim:a", "--plot", "beats.exe"), ".png"),
        (("a\x1b[2Jb", "--source", "sim:a"), "control characters"),
    ],
)
def test_bad_usage_names_its_cause_and_stores_nothing(heartauth, arguments, message):
    result = heartauth("enroll", *arguments, code=2)
    assert message in result.stderr and not result.stdout
    assert not heartauth.home.exists()


def test_a_terminal_gets_a_bar_and_a_pipe_gets_plain_lines(heartauth):
    piped = heartauth("enroll", "alice", *ECG).stderr
    assert "usable" in piped and "\x1b" not in piped
    screen, terminal = pty.openpty()
    process = heartauth.start("enroll", "bob", *ECG, stderr=terminal, env={"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError), os.fdopen(screen, "rb", 0) as file:
        while part := file.read(4096):
            shown += part
    assert process.wait() == 0
    assert "━" in shown.decode() and "bpm" in shown.decode()


def test_help_imports_nothing_heavy_and_completion_works(heartauth):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "heartauthd.cli", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numpy", "bleak", "sqlalchemy"}
    assert heartauth("--version").stdout == f"heartauth {__version__}\n"
    completing = {
        "_HEARTAUTH_COMPLETE": "complete_bash",
        "COMP_WORDS": "heartauth enr",
        "COMP_CWORD": "1",
    }
    assert heartauth(env=completing).stdout.split() == ["enroll"]


def test_every_method_has_a_measured_error_rate(heartauth):
    listed = heartauth.json("methods")
    assert {row["method"] for row in listed} == set(METHODS)
    assert all(0 <= row["eer"]["other-day"] < 0.7 for row in listed)


def test_delineate_prints_the_eleven_points_and_draws_them(heartauth, tmp_path):
    beats = heartauth.json(
        "delineate", "sim:alice", "--start", 5, "--plot", tmp_path / "points.png"
    )["beats"]
    assert list(beats[3]) == [
        "p_on",
        "p_peak",
        "p_off",
        "q_on",
        "q_peak",
        "r_peak",
        "s_peak",
        "s_off",
        "t_on",
        "t_peak",
        "t_off",
    ]
    assert list(beats[3].values()) == sorted(beats[3].values()) and beats[0]["r_peak"] > 5
    assert (tmp_path / "points.png").stat().st_size > 10_000


@pytest.mark.parametrize("with_daemon", [False, True])
def test_only_saying_so_adds_a_real_strangers_signal(heartauth, corpora, monkeypatch, with_daemon):
    def add(record, *flags, **options):
        source = ("--source", corpora / f"mit-bih/{record}.hea", "--duration", 20)
        return heartauth("enroll", "alice", "--add", *source, *flags, **options).stderr

    if with_daemon:
        heartauth.start_daemon()
    assert "warning" not in add(100) + add(100)
    assert "--allow-stranger" in add(103, code=6) and "someone else's" in add(103, "--yes", code=6)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"\n")
    assert "[y/N]" in add(103, stdin=terminal, code=6)
    os.write(keyboard, b"y\n")
    assert "[y/N]" not in add(103, "--yes", stdin=terminal, code=6)
    for end in (keyboard, terminal):
        os.close(end)
    monkeypatch.setenv("HEARTAUTH_HOME", str(heartauth.home))
    stranger = api.open_source(corpora / "mit-bih/103.hea", duration_s=20)
    with pytest.raises(api.Refused, match="someone else's"):
        api.enrol("alice", stranger, mode="add")  # It sends neither `answers` nor `judges`.
    assert heartauth.json("list")[0]["sittings"] == 2

    if with_daemon:
        assert "someone else's" in add(103, "--allow-stranger")
        assert heartauth.json("log")[-1]["event"] == "stranger"
    else:
        assert api.enrol("alice", stranger, mode="add", allow_stranger=True).warning
    assert heartauth.json("list")[0]["sittings"] == 3
