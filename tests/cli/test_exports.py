"""Other programs' files, as a new user tries them."""

import numpy as np

from tests.recordings.layouts import BORN, LAYOUTS, NAME, Signal
from tests.rigs.wearers import Wearer


def saved(folder, layout, rate_hz, start_s=0):
    heart = Wearer.simulated("alice", start_s=start_s, duration_s=31).heart_at(rate_hz)
    return LAYOUTS[layout](folder, Signal((1000 * heart[: 30 * rate_hz]).astype(int), rate_hz))[0]


def test_a_watch_export_enrols_says_what_was_read_and_keeps_no_name(heartauth, tmp_path):
    said = heartauth("enroll", "alice", "--source", saved(tmp_path, "Apple Health in German", 512))
    assert "Read table.txt: column 1 (i) as ECG, 512 Hz, µV, 30 s.\n" in said.stderr
    everything = said.stdout + said.stderr + heartauth("list", "--json").stdout
    assert NAME.lower() not in everything.lower() and f".{BORN}" not in said.stderr

    heartauth("verify", "alice", "--source", saved(tmp_path, "EDF+", 250, 100))
    logged = saved(tmp_path, "brackets", 250, 200)
    assert "--signal" in heartauth("verify", "alice", "--source", logged, code=2).stderr
    assert heartauth.json("verify", "alice", "--source", logged, "--signal", "ecg")["score"]
    assert (
        "Read"
        not in heartauth("verify", "alice", "--source", saved(tmp_path, "our own", 130)).stderr
    )


def test_a_file_is_never_blamed_on_its_wearer(heartauth, tmp_path):
    np.savetxt(path := tmp_path / "noise.txt", np.random.default_rng(0).normal(size=5000))
    said = heartauth(
        "enroll", "a", "--source", path, "--signal", "ecg", "--rate", 250, code=3
    ).stderr
    assert "--rate" in said and not any(word in said.lower() for word in ("still", "snug"))
    path.write_text("time,ecg\n" + "".join(f'{n / 100},""\n' for n in range(5000)))
    assert "holds no numbers" in heartauth("enroll", "a", "--source", path, code=2).stderr


def test_two_plausible_clocks_are_a_question_that_time_answers(heartauth, tmp_path):
    heart = Wearer.simulated("alice", duration_s=31).heart_at(250)[:7500]
    np.savetxt(path := tmp_path / "log.txt", np.c_[np.arange(7500) * 6, heart, np.arange(7500) * 4])
    flags = ("--source", path, "--signal", "ecg")
    assert "--time" in heartauth("enroll", "alice", *flags, code=2).stderr
    assert "250 Hz" in heartauth("enroll", "alice", *flags, "--time", 3).stderr
    assert "250 Hz" in heartauth("verify", "alice", *flags, "--time", 3).stderr
